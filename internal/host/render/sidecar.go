package render

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"

	"github.com/compose-spec/compose-go/v2/types"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/host/workspace"
)

func (p *Project) addSidecar(cfg *config.Config, opts Options, name string) error {
	sidecar, link := cfg.Services[name], sidecarLink(cfg, name)
	binds, err := p.sidecarBinds(cfg, opts, name)
	if err != nil {
		return err
	}
	service := newPeer(cfg, opts, link, opts.SidecarImages[name], contract.SidecarGrants(sidecar.ReadOnly), sidecar.Limits)
	service.Entrypoint = types.ShellCommand{contract.SharedBinary, "sidecar", "init"}
	// This also displaces the image's own check, which would run with the init's capabilities.
	service.HealthCheck = healthCheck(contract.SharedBinary, "sidecar", "ready")
	service.HealthCheck.StartPeriod = new(types.Duration(sidecar.ReadyTimeout))
	service.ReadOnly = sidecar.ReadOnly
	service.Volumes = slices.Concat(service.Volumes, p.addVolumes(cfg, opts, "sidecar."+name+".", sidecar.Volumes), binds)

	spec, err := json.Marshal(sidecarSpec(sidecar, link, opts))
	if err != nil {
		return fmt.Errorf("encoding the settings of %s: %w", name, err)
	}
	setEnvironment(&service, opts, sidecar.Egress, sidecar.Env)
	for _, secret := range sidecar.Secrets {
		service.Environment[secret] = new(cfg.Secrets[secret].Placeholder)
	}
	service.Environment[contract.SidecarSpecVar] = new(string(spec))
	p.Services[name] = service

	if opts.Plain { // otherwise `up` does the waiting, and docker-compose 1.29 would wait while it only creates
		p.Services[Agent].DependsOn[name] = types.ServiceDependency{Condition: types.ServiceConditionHealthy, Required: true}
	}
	return nil
}

func sidecarSpec(sidecar config.Service, link contract.Link, opts Options) contract.SidecarSpec {
	spec := contract.SidecarSpec{
		Link: link, User: sidecar.User, Home: sidecar.Env["HOME"],
		Entrypoint: sidecar.Entrypoint, Command: sidecar.Command, Ready: sidecar.Ready,
		Volumes: slices.Sorted(maps.Values(sidecar.Volumes)),
	}
	// As root, a sidecar could leave set-user-ID programs of root's on the host.
	writable := slices.IndexFunc(sidecar.Mounts, func(m config.Mount) bool { return !m.ReadOnly })
	switch {
	case writable < 0 || spec.User != "":
	case opts.User != nil:
		spec.User = fmt.Sprint(opts.User.UID, ":", opts.User.GID)
	default:
		spec.OwnerOf = sidecar.Mounts[writable].Target
	}
	return spec
}

// sidecarBinds returns the mounts, under the guards that the agent has over the same files.
func (p *Project) sidecarBinds(cfg *config.Config, opts Options, name string) ([]types.ServiceVolumeConfig, error) {
	var binds []types.ServiceVolumeConfig
	for i, mount := range cfg.Services[name].Mounts {
		source, err := resolveSource(cfg, fmt.Sprintf("%s.mounts[%d]", configKey(name), i), mount.Source)
		if err != nil {
			return nil, err
		}
		binds = append(binds, bind(source, mount.Target, mount.ReadOnly))
	}
	if opts.Portable {
		if err := makeRelative(binds, cfg.Dir); err != nil {
			return nil, err
		}
	}
	guards, err := workspace.SidecarGuards(cfg, name, !opts.Portable)
	if err != nil {
		return nil, err
	}
	if len(guards) > 0 {
		p.GuardedSidecars = append(p.GuardedSidecars, name)
	}
	return layGuards(cfg, opts, binds, guards)
}
