package render

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/compose-spec/compose-go/v2/types"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/contract"
)

func (p *Project) addAgent(cfg *config.Config, opts Options) error {
	binds, err := hostMounts(cfg, opts)
	if err != nil {
		return err
	}
	if binds, p.Guards, err = withGuards(cfg, opts, binds); err != nil {
		return err
	}
	limits := cfg.Agent.Limits
	if opts.MaxCPUs > 0 {
		limits.CPUs = min(limits.CPUs, float64(opts.MaxCPUs))
	}
	shared := volume(sharedVolume, contract.SharedDir)
	shared.ReadOnly = true
	shared.Volume = &types.ServiceVolumeVolume{NoCopy: true} // the agent's image must not supply the init

	service := newService(Agent, opts.AgentImage, contract.AgentGrants(), limits)
	service.Labels = labels(cfg, opts)
	service.Entrypoint = types.ShellCommand{contract.SharedBinary, "init"}
	service.HealthCheck = healthCheck(contract.SharedBinary, "ready")
	service.WorkingDir = contract.Workspace
	service.ReadOnly = cfg.Agent.ReadOnly
	service.Volumes = append([]types.ServiceVolumeConfig{shared, volume(homeVolume, contract.Home)}, binds...)
	for _, name := range slices.Sorted(maps.Keys(cfg.Agent.Volumes)) {
		p.Volumes[Agent+"-"+name] = types.VolumeConfig{Labels: labels(cfg, opts)}
		service.Volumes = append(service.Volumes, volume(Agent+"-"+name, cfg.Agent.Volumes[name]))
	}
	service.Networks = map[string]*types.ServiceNetworkConfig{insideNetwork: {}}
	service.DNS = types.StringList{agentLink(cfg).GatewayAddr().String()}
	service.DependsOn = types.DependsOnConfig{Gateway: {Condition: types.ServiceConditionStarted, Required: true}}
	if err := p.setAgentEnvironment(&service, cfg, opts); err != nil {
		return err
	}
	p.Services[Agent] = service
	return nil
}

// setAgentEnvironment lets agent.env override the CA and proxy variables, and nothing else.
func (p *Project) setAgentEnvironment(service *types.ServiceConfig, cfg *config.Config, opts Options) error {
	spec, err := json.Marshal(contract.AgentSpec{
		Link:    agentLink(cfg),
		User:    opts.User,
		Command: cfg.Agent.Command,
		Idle:    opts.Idle,
		Ports:   agentPorts(cfg),
		Guards:  p.Guards,
		Files:   cfg.Agent.Files,
		Git:     cfg.Agent.Git,
		Volumes: slices.Sorted(maps.Values(cfg.Agent.Volumes)),
	})
	if err != nil {
		return fmt.Errorf("encoding the agent's settings: %w", err)
	}
	env := service.Environment
	for name, value := range contract.TrustEnv() {
		env[name] = &value
	}
	if opts.BlankProxies {
		for _, name := range []string{"HTTP_PROXY", "HTTPS_PROXY", "FTP_PROXY", "ALL_PROXY", "NO_PROXY"} {
			env[name], env[strings.ToLower(name)] = new(""), new("")
		}
	}
	for name, value := range cfg.Agent.Env {
		env[name] = &value
	}
	for name, secret := range cfg.Secrets {
		env[name] = &secret.Placeholder
	}
	env[contract.AgentSpecVar] = new(string(spec))
	for _, git := range []struct{ name, value, fallback string }{
		{contract.GitNameVar, opts.Git.Name, "GIT_AUTHOR_NAME"},
		{contract.GitEmailVar, opts.Git.Email, "GIT_AUTHOR_EMAIL"},
	} {
		_, isSecret := cfg.Secrets[git.fallback]
		if git.value != "" {
			env[git.name] = &git.value
		} else if opts.Plain && !isSecret {
			p.importVar(service, git.name, git.fallback)
		}
	}
	return nil
}
