package render

import (
	"maps"
	"slices"
	"strings"

	"github.com/compose-spec/compose-go/v2/types"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/contract"
)

// newPeer returns what the agent and the sidecars share: they start under
// Postern's init, on internal networks, and resolve names over their links.
func newPeer(cfg *config.Config, opts Options, link contract.Link, image Image, grants contract.Grants, limits config.Resources) types.ServiceConfig {
	if opts.MaxCPUs > 0 {
		limits.CPUs = min(limits.CPUs, float64(opts.MaxCPUs))
	}
	service := newService(link.Peer, image, grants, limits)
	service.Labels = labels(cfg, opts)
	service.Volumes = []types.ServiceVolumeConfig{readOnlyVolume(sharedVolume, contract.SharedDir)}
	service.Networks = attachments(cfg, link.Peer)
	service.DNS = types.StringList{link.GatewayAddr().String()}
	service.DependsOn = types.DependsOnConfig{Gateway: {Condition: types.ServiceConditionStarted, Required: true}}
	return service
}

// addVolumes declares a service's own volumes, and returns their mounts.
func (p *Project) addVolumes(cfg *config.Config, opts Options, prefix string, targets map[string]string) (mounts []types.ServiceVolumeConfig) {
	for _, name := range slices.Sorted(maps.Keys(targets)) {
		p.Volumes[prefix+name] = types.VolumeConfig{Labels: labels(cfg, opts)}
		mounts = append(mounts, volume(prefix+name, targets[name]))
	}
	return mounts
}

// setEnvironment lets own override the CA and proxy variables.
func setEnvironment(service *types.ServiceConfig, opts Options, trust bool, own map[string]string) {
	env := service.Environment
	if trust {
		for name, value := range contract.TrustEnv(contract.SystemBundle) {
			env[name] = &value
		}
	}
	if opts.BlankProxies {
		for _, name := range []string{"HTTP_PROXY", "HTTPS_PROXY", "FTP_PROXY", "ALL_PROXY", "NO_PROXY"} {
			env[name], env[strings.ToLower(name)] = new(""), new("")
		}
	}
	for name, value := range own {
		env[name] = &value
	}
}
