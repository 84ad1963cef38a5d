package stack

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strconv"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/host/engine"
	"github.com/postern-sandbox/postern/internal/host/image"
	"github.com/postern-sandbox/postern/internal/host/render"
)

// The labels by which `up` knows whether what exists is what it wants.
const (
	// settingsLabel is a digest of the definition of a container or network.
	settingsLabel = "postern.settings"
	// imagesLabel holds the IDs of the images that a container's programs came from.
	imagesLabel = "postern.images"
	// idleLabel says whether the agent was started without its workload.
	idleLabel = "postern.idle"
	// linkBlockLabel holds the block that the gateway's links were made in.
	linkBlockLabel = "postern.link-block"
)

// plan is the project that should be running.
type plan struct {
	*render.Project
}

// newPlan renders cfg and labels each part with a digest of its definition.
func newPlan(cfg *config.Config, opts render.Options) (plan, error) {
	opts.Idle = opts.Idle && hasWorkload(cfg)
	project, err := render.New(cfg, opts)
	if err != nil {
		return plan{}, err
	}
	for name, network := range project.Networks {
		if network.External {
			continue
		}
		if network.Labels[settingsLabel], err = digest([]any{name, network}); err != nil {
			return plan{}, fmt.Errorf("network %s: %w", name, err)
		}
	}
	project.Services[render.Gateway].Labels[linkBlockLabel] = cfg.Network.LinkBlock.String()
	project.Services[render.Agent].Labels[idleLabel] = strconv.FormatBool(opts.Idle)
	for name, service := range project.Services {
		definition := []any{service}
		for _, network := range slices.Sorted(maps.Keys(service.Networks)) {
			definition = append(definition, project.Networks[network])
		}
		if name == render.Agent {
			definition = append(definition, image.SpecOf(cfg))
		} else if name != render.Gateway {
			definition = append(definition, image.SidecarSpec(cfg, name))
		}
		if service.Labels[settingsLabel], err = digest(definition); err != nil {
			return plan{}, fmt.Errorf("service %s: %w", name, err)
		}
	}
	return plan{project}, nil
}

// hasWorkload reports whether the agent may have a command. Postern's own image brings none.
func hasWorkload(cfg *config.Config) bool {
	return len(cfg.Agent.Command) > 0 || image.SpecOf(cfg).OwnBase()
}

func digest(definition any) (string, error) {
	text, err := json.Marshal(definition)
	sum := sha256.Sum256(text)
	return hex.EncodeToString(sum[:]), err
}

// setImages records the images' IDs. Every init comes from the gateway's image.
func (p plan) setImages(images image.Images) {
	p.Services[render.Gateway].Labels[imagesLabel] = images.Gateway
	p.Services[render.Agent].Labels[imagesLabel] = images.Gateway + " " + images.Agent
	for name, id := range images.Sidecars {
		p.Services[name].Labels[imagesLabel] = images.Gateway + " " + id
	}
}

// keeps reports whether a container runs as planned. One that does not run is
// never kept: its creation may have been interrupted, or its networks pruned.
func (p plan) keeps(container engine.Container) bool {
	return container.Running() && p.agrees(container, settingsLabel) && p.agrees(container, imagesLabel)
}

func (p plan) agrees(container engine.Container, label string) bool {
	service, ok := p.Services[container.Service()]
	return ok && container.Config.Labels[label] == service.Labels[label]
}

// outdated returns what must go before the plan can be carried out.
func (p plan) outdated(found engine.Inventory) engine.Inventory {
	keepsNetwork := func(existing engine.Resource) bool {
		for _, network := range p.Networks {
			if !bool(network.External) && network.Labels[settingsLabel] == existing.Labels[settingsLabel] {
				return true
			}
		}
		return false
	}
	// Only the agent is asked about the guards, and one that came off there is off in a sidecar too.
	keeps := func(container engine.Container) bool {
		return p.keeps(container) && (p.keeps(found.Container(render.Agent)) || !slices.Contains(p.GuardedSidecars, container.Service()))
	}
	return engine.Inventory{
		Containers: slices.DeleteFunc(slices.Clone(found.Containers), keeps),
		Networks:   slices.DeleteFunc(slices.Clone(found.Networks), keepsNetwork),
	}
}

// isIdle reports whether the agent is running without its workload.
func isIdle(found engine.Inventory) bool {
	agent := found.Container(render.Agent)
	return agent.Running() && agent.Config.Labels[idleLabel] == "true"
}
