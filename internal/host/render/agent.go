package render

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"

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
	service := newPeer(cfg, opts, agentLink(cfg), opts.AgentImage, contract.AgentGrants(), cfg.Agent.Limits)
	service.Entrypoint = types.ShellCommand{contract.SharedBinary, "init"}
	service.HealthCheck = healthCheck(contract.SharedBinary, "ready")
	service.WorkingDir = contract.Workspace
	service.ReadOnly = cfg.Agent.ReadOnly
	service.Volumes = slices.Concat(append(service.Volumes, volume(homeVolume, contract.Home)), binds,
		p.addVolumes(cfg, opts, Agent+"-", cfg.Agent.Volumes))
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
		Command: cfg.Agent.Workload(),
		Idle:    opts.Idle || cfg.Agent.Interactive,
		Ports:   agentPorts(cfg),
		Guards:  p.Guards,
		Files:   cfg.Agent.Files,
		Git:     cfg.Agent.Git,
		Volumes: slices.Sorted(maps.Values(cfg.Agent.Volumes)),
		Docker:  cfg.Docker.Enabled,
	})
	if err != nil {
		return fmt.Errorf("encoding the agent's settings: %w", err)
	}
	env := service.Environment
	setEnvironment(service, opts, true, cfg.Agent.Env)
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
