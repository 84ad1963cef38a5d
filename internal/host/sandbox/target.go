package sandbox

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/moby/moby/api/types/network"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/host/engine"
	"github.com/postern-sandbox/postern/internal/host/image"
	"github.com/postern-sandbox/postern/internal/host/plan"
)

// The labels by which `up` knows whether what exists is what it wants.
const (
	// settingsLabel is a digest of the definition of a container or network.
	settingsLabel = "postern.settings"
	// imagesLabel holds the IDs of the images that a container's programs came from.
	imagesLabel = "postern.images"
	// idleLabel says whether the agent was started without a command.
	idleLabel = "postern.idle"
	// linkBlockLabel holds the block that the gateway's links were made in.
	linkBlockLabel = "postern.link-block"
)

// target is a plan, with the labels that its containers are to have.
type target struct {
	*plan.Sandbox
	labels map[string]map[string]string
	// idle is set if a new agent starts no command.
	idle bool
	opts plan.Options
}

func newTarget(cfg *config.Config, opts plan.Options) (target, error) {
	t := target{labels: map[string]map[string]string{}, opts: opts, idle: opts.Idle || cfg.Agent.Interactive || !plan.HasWorkload(cfg)}
	var err error
	if t.Sandbox, err = plan.New(cfg, opts); err != nil {
		return t, err
	}
	// Whether the command is started is no setting: keeps weighs that apart.
	settings := t.Sandbox
	if opts.Idle {
		opts.Idle = false
		if settings, err = plan.New(cfg, opts); err != nil {
			return t, err
		}
	}
	for _, c := range settings.Containers {
		definition := struct {
			Container plan.Container
			Networks  []plan.Network
			Image     image.Spec
		}{Container: c, Image: imageSpec(cfg, c.Name)}
		if c.Name == plan.Gateway {
			definition.Container.Limits.Memory = 0 // raiseMemory changes it in place
		}
		for _, attachment := range c.Networks {
			definition.Networks = append(definition.Networks, settings.Network(attachment.Network))
		}
		t.labels[c.Name] = map[string]string{settingsLabel: digest(definition)}
	}
	t.labels[plan.Gateway][linkBlockLabel] = cfg.Network.LinkBlock.String()
	t.labels[plan.Agent][idleLabel] = strconv.FormatBool(t.idle)
	return t, nil
}

func digest(definition any) string {
	text, _ := json.Marshal(definition) // plain data always encodes
	return fmt.Sprintf("%x", sha256.Sum256(text))
}

// setImages records the images' IDs and volumes. Every init comes from the gateway's image.
func (t target) setImages(images image.Images) {
	t.labels[plan.Gateway][imagesLabel] = images.Gateway
	t.labels[plan.Agent][imagesLabel] = images.Gateway + " " + images.Agent
	for name, id := range images.Sidecars {
		t.labels[name][imagesLabel] = images.Gateway + " " + id
		t.KeepImageVolumes(name, images.Volumes[name])
	}
}

// agrees reports whether c has the planned value of a label. Before setImages any image agrees.
func (t target) agrees(c engine.Container, label string) bool {
	labels, isPlanned := t.labels[c.Service()]
	wanted, isKnown := labels[label]
	return isPlanned && (!isKnown || c.Label(label) == wanted)
}

// runsCommand reports whether agent was started with its command.
func startedWithCommand(agent engine.Container) bool { return agent.Label(idleLabel) == "false" }

// startsIdle reports whether a new agent is to start without its command.
func (p planned) startsIdle(cfg *config.Config) bool {
	agent := p.found.Container(plan.Agent)
	switch {
	case p.workload != KeepWorkload:
		return p.workload == HoldWorkload
	case agent.ID == "":
		return len(cfg.Agent.Command) == 0 // a stock image's command is an interpreter, which would end at once
	}
	goesOn := cfg.Agent.Restart || agent.Running() && p.agent.ExitStatus == nil
	return !startedWithCommand(agent) || !goesOn
}

// keeps reports whether a container runs as planned. One that does not run is
// never kept: its creation may have been interrupted, or its networks pruned.
func (p planned) keeps(c engine.Container) bool {
	if !c.Running() || !p.agrees(c, settingsLabel) || !p.agrees(c, imagesLabel) {
		return false
	}
	if c.Service() != plan.Agent || p.workload == KeepWorkload {
		return true
	}
	nothingToRun := p.agent.ExitStatus != nil || p.agent.NoCommand
	return nothingToRun || p.agrees(c, idleLabel)
}

// changes is what `up` must do to the containers and networks.
type changes struct {
	remove engine.Inventory
	// create names containers.
	create   []string
	networks []plan.Network
}

func (p planned) changes() (c changes) {
	c.remove.Containers = slices.DeleteFunc(slices.Clone(p.found.Containers), p.keeps)
	for _, wanted := range p.Containers {
		if !p.keeps(p.found.Container(wanted.Name)) {
			c.create = append(c.create, wanted.Name)
		}
	}
	c.remove.Networks = slices.Clone(p.found.Networks)
	for _, wanted := range p.Networks {
		at := slices.IndexFunc(c.remove.Networks, func(n network.Inspect) bool { return n.Labels[settingsLabel] == digest(wanted) })
		if at >= 0 {
			c.remove.Networks = slices.Delete(c.remove.Networks, at, at+1)
		} else if wanted.External == "" {
			c.networks = append(c.networks, wanted)
		}
	}
	return c
}

// replaces reports whether a running container makes way for a new one.
func (c changes) replaces(name string) bool {
	return c.remove.Container(name).Running() && slices.Contains(c.create, name)
}

// describe lists what `up` would do, for a dry run.
func (p planned) describe() (lines []string) {
	add := func(format string, args ...any) { lines = append(lines, fmt.Sprintf(format, args...)) }
	for _, wanted := range p.Containers {
		if strings.HasSuffix(p.labels[wanted.Name][imagesLabel], image.Unbuilt) {
			add("build the %s's image", wanted.Name)
		}
	}
	if len(lines) == 0 {
		add("build no image")
	}
	for _, name := range p.Volumes {
		if _, exists := p.found.Volume(name); exists || name == plan.LoginsVolume {
			continue
		}
		add("create the volume %s", p.VolumeName(name))
		if name == plan.WorkspaceVolume {
			add("copy your folder into it")
		}
	}
	c := p.changes()
	for _, old := range c.remove.Containers {
		if !slices.Contains(c.create, old.Service()) {
			add("remove the container %s", old.Name[1:])
		}
	}
	for _, old := range c.remove.Networks {
		add("remove the network %s", old.Name)
	}
	for _, network := range c.networks {
		add("create the network %s", p.NetworkName(network))
	}
	for _, wanted := range p.Containers {
		switch name := wanted.Name; {
		case c.replaces(name) && name == plan.Agent && p.agent.Sessions > 0:
			add("ask, and then replace the agent, which ends its live sessions")
		case c.replaces(name):
			add("replace the %s", name)
		case slices.Contains(c.create, name):
			add("start the %s", name)
		default:
			add("keep the %s", name)
		}
	}
	add("give the gateway the policy and the secrets")
	return lines
}

// sidecarNames returns the containers other than the gateway and the agent.
func sidecarNames(cfg *config.Config) []string {
	if cfg.Docker.Enabled {
		return append(cfg.ServiceNames(), plan.Dind)
	}
	return cfg.ServiceNames()
}

func sidecarSpecs(cfg *config.Config) (specs []image.Spec) {
	for _, name := range sidecarNames(cfg) {
		specs = append(specs, image.SidecarSpec(cfg, name))
	}
	return specs
}

// imageSpec describes a container's image. Nothing configures the gateway's.
func imageSpec(cfg *config.Config, container string) image.Spec {
	switch container {
	case plan.Gateway:
		return image.Spec{}
	case plan.Agent:
		return image.SpecOf(cfg)
	}
	return image.SidecarSpec(cfg, container)
}

// imageNames names the project's images, by their containers.
func imageNames(cfg *config.Config) map[string]plan.Image {
	images := map[string]plan.Image{plan.Gateway: {Name: image.GatewayName(cfg.Name)}, plan.Agent: {Name: image.AgentName(cfg.Name)}}
	for _, name := range sidecarNames(cfg) {
		images[name] = plan.Image{Name: image.SidecarName(cfg.Name, name)}
	}
	return images
}
