package render

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"

	"github.com/compose-spec/compose-go/v2/types"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/host/workspace"
)

const workspaceKey = "agent.workspace"

var (
	// ownTargets are Postern's mounts and files, which no other mount may cover.
	ownTargets = []string{contract.SystemBundle, "/tmp", "/dev", "/var/run", "/etc/passwd", "/etc/group", "/etc/resolv.conf"}
	// sealedTargets also admit no mount inside them.
	sealedTargets = []string{contract.SharedDir, contract.SharedDir + "-image", contract.HaltDir,
		contract.RunDir, "/var" + contract.RunDir, "/proc", "/sys"}
)

// declared is a mount that the configuration asks for. A volume has no Source.
type declared struct {
	config.Mount
	service, key string
}

func declaredMounts(cfg *config.Config) []declared {
	list := []declared{{config.Mount{Source: cfg.Agent.Workspace, Target: contract.Workspace}, Agent, workspaceKey}}
	add := func(service string, mounts []config.Mount, volumes map[string]string) {
		for i, mount := range mounts {
			list = append(list, declared{mount, service, fmt.Sprintf("%s.mounts[%d]", configKey(service), i)})
		}
		for _, name := range slices.Sorted(maps.Keys(volumes)) {
			list = append(list, declared{config.Mount{Target: volumes[name]}, service, configKey(service) + ".volumes." + name})
		}
	}
	add(Agent, cfg.Agent.Mounts, cfg.Agent.Volumes)
	for _, name := range cfg.ServiceNames() {
		add(name, cfg.Services[name].Mounts, cfg.Services[name].Volumes)
	}
	return list
}

// isMask reports whether mount makes its target look empty.
func isMask(mount types.ServiceVolumeConfig) bool {
	return mount.ReadOnly && (mount.Type == types.VolumeTypeTmpfs || mount.Type == types.VolumeTypeBind && mount.Source == os.DevNull)
}

// mounts admits only volumes of the service's own, masks, and binds that show
// nothing but what a declared mount does. Those are judged by declaredMount.
// The Docker sidecar has the workspace exactly as the agent has it.
func (v *validator) mounts(service types.ServiceConfig) bool {
	return !slices.ContainsFunc(service.Volumes, func(mount types.ServiceVolumeConfig) bool {
		switch {
		case !setsOnly(mount, "Type", "Source", "Target", "ReadOnly", "Volume"), mount.Volume != nil && !setsOnly(*mount.Volume, "NoCopy"):
			return true
		case service.Name == Dind && contract.InWorkspace(mount.Target):
			return !reflect.DeepEqual(workspaceView(service), workspaceView(v.project.Services[Agent]))
		case mount.Type == types.VolumeTypeVolume:
			return !v.mayUseVolume(service.Name, mount)
		default:
			return !isMask(mount) && (mount.Type != types.VolumeTypeBind || !v.isDeclared(service.Name, mount))
		}
	})
}

func (v *validator) mayUseVolume(service string, mount types.ServiceVolumeConfig) bool {
	switch mount.Source {
	case "": // anonymous, and so the container's own
		return mount.Target == contract.HaltDir
	case StateVolume:
		return service == Gateway
	case sharedVolume:
		return service == Gateway || mount.ReadOnly && mount.Target == contract.SharedDir
	case daemonKeysVolume:
		return service == Gateway || service == Dind && mount.ReadOnly
	case dockerClientVolume:
		return service == Dind || service == Agent && mount.ReadOnly
	}
	for name, other := range v.project.Services {
		isCopy := name == Dind && service == Agent && contract.InWorkspace(mount.Target)
		if name != service && !isCopy && slices.ContainsFunc(other.Volumes, func(m types.ServiceVolumeConfig) bool { return m.Source == mount.Source }) {
			return false
		}
	}
	_, exists := v.project.Volumes[mount.Source]
	return exists
}

// isDeclared reports whether a bind is a declared one, or a part of one in its own place.
func (v *validator) isDeclared(service string, mount types.ServiceVolumeConfig) bool {
	source := mount.Source
	if !filepath.IsAbs(source) {
		source = filepath.Join(resolve(v.cfg.Dir), source)
	}
	return slices.ContainsFunc(v.declared, func(d declared) bool {
		relative, inside := workspace.Locate(resolve(source), d.Source)
		return inside && d.service == service && filepath.Join(d.Target, relative) == mount.Target && (mount.ReadOnly || !d.ReadOnly)
	})
}

// declaredMount judges both ends of a mount. Only its source can be marked unsafe.
func (v *validator) declaredMount(d declared) {
	if d.key != workspaceKey {
		v.target(d)
	}
	if d.Source == "" {
		return
	}
	risk, fix := v.risk(d)
	switch {
	case d.Unsafe:
		v.override(d, risk)
	case risk != "" && d.key == workspaceKey:
		v.refuse(d.key, "mounting %s would %s; %s", d.Source, risk, fix)
	case risk != "":
		v.refuse(d.key, "mounting %s would %s; %s (or accept the risk with the mount's flag `unsafe`, in postern.yaml)", d.Source, risk, fix)
	}
}

// Override is a mount that is marked unsafe. Risk is "" if none is known.
type Override struct{ Text, Risk string }

// OpensEngine reports whether the mount shows a container engine's socket.
func (o Override) OpensEngine() bool { return strings.Contains(o.Risk, EngineSocket) }

func (v *validator) override(d declared, risk string) {
	text := fmt.Sprintf("%q is mounted at %q with the flag `unsafe`", d.Source, d.Target)
	if risk != "" {
		text += ", and can " + risk
	}
	v.project.Overrides = append(v.project.Overrides, Override{v.cfg.Errorf(d.key, "%s", text).Error(), risk})
}

// target judges where a mount appears in its container.
func (v *validator) target(d declared) {
	own := slices.Concat(sealedTargets, ownTargets)
	if d.service == Agent {
		own = append(own, contract.Workspace, contract.Home)
	}
	for _, path := range own {
		if within(path, d.Target) || within(d.Target, path) && slices.Contains(sealedTargets, path) {
			v.refuse(d.key, "a mount at %s would cover or change %s, which Postern provides; choose a target such as /mnt/data", d.Target, path)
			return
		}
	}
	count := 0
	for _, mount := range v.project.Services[d.service].Volumes {
		if isMask(mount) && within(d.Target, mount.Target) {
			v.refuse(d.key, "a mount at %s overlaps %s, which agent.hide covers; choose another target", d.Target, mount.Target)
			return
		}
		if mount.Target == d.Target {
			count++
		}
	}
	if count > 1 {
		v.refuse(d.key, "something else is mounted at %s too; choose another target", d.Target)
	}
}
