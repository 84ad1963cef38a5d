package render

import (
	"encoding/json"
	"fmt"
	"slices"
	"time"

	"github.com/compose-spec/compose-go/v2/types"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/contract"
)

// The volumes of the Docker plugin.
const (
	dockerDataVolume   = "dind.data"
	daemonKeysVolume   = "dind.keys"
	dockerClientVolume = "dind.client"
)

// DindReadyTimeout bounds the engine's start, which includes that of containers with a restart policy.
const DindReadyTimeout = 2 * time.Minute

// dindSecurity lets the engine mount, and give its own containers their profiles.
// With no-new-privileges, which every process inherits, sudo would fail in those.
var dindSecurity = []string{"apparmor:unconfined", "seccomp:unconfined"}

func dindLink(cfg *config.Config) contract.Link {
	return contract.Link{Peer: Dind, Index: contract.DindLink, Block: cfg.Network.LinkBlock}
}

// addDind must come after the gateway and the agent, and completes both.
func (p *Project) addDind(cfg *config.Config, opts Options) error {
	service := newPeer(cfg, opts, dindLink(cfg), opts.SidecarImages[Dind], contract.DindGrants(), cfg.Docker.Limits)
	service.SecurityOpt = dindSecurity
	service.Entrypoint = types.ShellCommand{contract.SharedBinary, "dind", "init"}
	service.HealthCheck = healthCheck(contract.SharedBinary, "dind", "ready")
	service.HealthCheck.StartPeriod = new(types.Duration(DindReadyTimeout))

	for _, name := range []string{dockerDataVolume, daemonKeysVolume, dockerClientVolume} {
		p.Volumes[name] = types.VolumeConfig{Labels: labels(cfg, opts)}
	}
	gateway, agent := p.Services[Gateway], p.Services[Agent]
	service.Volumes = slices.Concat(service.Volumes, []types.ServiceVolumeConfig{
		volume(dockerDataVolume, contract.DockerDataDir),
		volume(dockerClientVolume, contract.DockerClientExport),
		readOnlyVolume(daemonKeysVolume, contract.DaemonKeysDir),
	}, workspaceView(agent))
	gateway.Volumes = append(gateway.Volumes, volume(daemonKeysVolume, contract.DaemonKeysDir))
	agent.Volumes = append(agent.Volumes, readOnlyVolume(dockerClientVolume, contract.DockerClientDir))
	agent.ExtraHosts = dockerHost(cfg)
	if opts.Plain {
		agent.DependsOn[Dind] = types.ServiceDependency{Condition: types.ServiceConditionHealthy, Required: true}
	}

	guards := slices.DeleteFunc(slices.Clone(p.Guards), func(g contract.Guard) bool { return !contract.InWorkspace(g.Target) })
	if len(guards) > 0 {
		p.GuardedSidecars = append(p.GuardedSidecars, Dind)
	}
	service.Volumes = append(service.Volumes, haltVolume(guards)...)
	spec, err := json.Marshal(contract.DindSpec{Link: dindLink(cfg), User: opts.User, Guards: guards})
	if err != nil {
		return fmt.Errorf("encoding the settings of %s: %w", Dind, err)
	}
	setEnvironment(&service, opts, false, map[string]string{contract.DindSpecVar: string(spec)})
	p.Services[Gateway], p.Services[Agent], p.Services[Dind] = gateway, agent, service
	return nil
}

// workspaceView returns the mounts that make the workspace what the agent sees.
func workspaceView(agent types.ServiceConfig) []types.ServiceVolumeConfig {
	return slices.DeleteFunc(slices.Clone(agent.Volumes), func(m types.ServiceVolumeConfig) bool { return !contract.InWorkspace(m.Target) })
}

// dockerHost leads the name in DOCKER_HOST to the gateway.
func dockerHost(cfg *config.Config) types.HostsList {
	if !cfg.Docker.Enabled {
		return nil
	}
	return types.HostsList{Dind: {agentLink(cfg).GatewayAddr().String()}}
}
