package plan

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/contract"
)

// Options holds what a plan takes from outside the configuration.
type Options struct {
	Task string
	// HostPorts holds what a named task has in place of each of the host's ports in agent.ports.
	HostPorts map[uint16]uint16
	// Images holds each container's, by the container's name.
	Images map[string]Image
	// Plain plans a sandbox that starts without Postern. Its gateway finds the configuration
	// and the secrets in its environment, and its workspace is PlainWorkspace.
	Plain bool
	// User is the workload's identity. When nil it is the workspace's owner.
	User *contract.User
	// Idle starts no workload.
	Idle bool
	// Git is the workload's git identity. Plain Compose takes a missing part
	// from GIT_AUTHOR_NAME or GIT_AUTHOR_EMAIL.
	Git Identity
	// MaxCPUs caps limits.cpus, as the engine refuses more than it has; 0 is no cap.
	MaxCPUs int
	// BlankProxies empties the proxy variables that Compose would otherwise fill
	// from Docker's own configuration. They may hold a password, and lead nowhere.
	BlankProxies bool
	// Protected lists what no mount may expose.
	Protected []Protected
}

// Identity is the author of the agent's commits.
type Identity struct{ Name, Email string }

const (
	// startTimeout is how long the gateway and the agent may take to come online.
	startTimeout = time.Minute
	// dindTimeout includes the start of the engine's containers that have a restart policy.
	dindTimeout = 2 * time.Minute
	// chunkSize keeps a variable well under maxVariable.
	chunkSize = 32 << 10
)

// planner holds the inputs of New.
type planner struct {
	cfg *config.Config
	Options
}

// New plans the sandbox of cfg. What would be unsafe is refused with a *config.Error.
func New(cfg *config.Config, opts Options) (*Sandbox, error) {
	p := planner{cfg, opts}
	gateway, err := p.gateway()
	if err != nil {
		return nil, err
	}
	agent, err := p.agent()
	if err != nil {
		return nil, err
	}
	s := &Sandbox{ID: ID{cfg.Name, opts.Task}, Networks: networks(cfg), Containers: []Container{gateway}}
	for _, name := range cfg.ServiceNames() {
		sidecar, err := p.sidecar(name)
		if err != nil {
			return nil, err
		}
		s.Containers = append(s.Containers, sidecar)
	}
	if cfg.Docker.Enabled {
		s.Containers = append(s.Containers, p.dind(agent))
	}
	s.Containers = append(s.Containers, agent)

	for _, c := range s.Containers {
		s.listSubpaths(c)
		for _, mount := range c.Mounts {
			if mount.Kind == Volume && !slices.Contains(s.Volumes, mount.Source) {
				s.Volumes = append(s.Volumes, mount.Source)
			}
		}
	}
	s.Overrides, err = p.check(s)
	if err != nil {
		return nil, err
	}
	return s, nil
}

// HasWorkload reports whether the agent may have a command. Postern's own image brings none.
func HasWorkload(cfg *config.Config) bool {
	return len(cfg.Agent.Command) > 0 || cfg.Agent.Image != "" || cfg.Agent.Build != ""
}

func (p planner) gateway() (Container, error) {
	c := Container{
		Name: Gateway, Image: p.Images[Gateway], Privileges: contract.GatewayPrivileges(),
		Entrypoint: []string{contract.ImageBinary, "gateway", "run"},
		Ready:      []string{contract.ImageBinary, "gateway", "health"}, ReadyTimeout: startTimeout,
		Restart: true, ReadOnly: true,
		Limits:  config.Resources{Memory: config.Bytes(p.cfg.Egress.Limits.GatewayMemory()), PIDs: 512},
		Env:     map[string]string{contract.GatewaySpecVar: encode(contract.GatewaySpec{Links: links(p.cfg), Ports: agentPorts(p.cfg)})},
		Imports: map[string]string{},
		Mounts: []Mount{
			volume(StateVolume, contract.StateDir), volume(LoginsVolume, contract.LoginsDir), volume(sharedVolume, contract.SharedDir),
		},
		Networks: attachments(p.cfg, Gateway),
		Hosts:    []string{"host.docker.internal:host-gateway"},
		Ports:    publishedPorts(p.cfg, p.HostPorts),
	}
	if p.cfg.Docker.Enabled {
		c.Mounts = append(c.Mounts, volume(daemonKeysVolume, contract.DaemonKeysDir))
	}
	if !p.Plain {
		return c, nil
	}
	gateway, err := p.cfg.Gateway()
	for i, chunk := range chunks(encode(gateway), chunkSize) {
		c.Env[contract.ConfigVarPrefix+strconv.Itoa(i)] = chunk
	}
	for _, name := range p.cfg.ValueNames() {
		c.Imports[contract.SecretVarPrefix+name] = name
	}
	return c, err
}

// peer returns what the agent and the sidecars share: they start under Postern's
// init, on internal networks, and resolve names over their links. The verb is the init's.
func (p planner) peer(name string, privileges contract.Privileges, limits config.Resources, verb ...string) Container {
	if p.MaxCPUs > 0 {
		limits.CPUs = min(limits.CPUs, float64(p.MaxCPUs))
	}
	c := Container{
		Name: name, Image: p.Images[name], Privileges: privileges, Limits: limits, Restart: true,
		Entrypoint: slices.Concat([]string{contract.SharedBinary}, verb, []string{"init"}),
		Ready:      slices.Concat([]string{contract.SharedBinary}, verb, []string{"ready"}),
		Env:        map[string]string{}, Imports: map[string]string{},
		Mounts:   []Mount{readOnlyVolume(sharedVolume, contract.SharedDir)},
		Networks: attachments(p.cfg, name),
		DNS:      linkOf(p.cfg, name).GatewayAddr(),
	}
	if p.BlankProxies {
		for _, name := range []string{"HTTP_PROXY", "HTTPS_PROXY", "FTP_PROXY", "ALL_PROXY", "NO_PROXY"} {
			c.Env[name], c.Env[strings.ToLower(name)] = "", ""
		}
	}
	return c
}

// setEnvironment lets own override the CA and proxy variables, and nothing else.
func (p planner) setEnvironment(c *Container, hasEgress bool, own map[string]string, secrets []string) {
	if hasEgress {
		maps.Copy(c.Env, contract.TrustEnv(contract.SystemBundle))
	}
	maps.Copy(c.Env, own)
	c.Secrets = secrets
	for _, name := range secrets {
		c.Env[name] = p.cfg.Secrets[name].Placeholder
	}
}

func (p planner) agent() (Container, error) {
	agent := p.cfg.Agent
	c := p.peer(Agent, contract.AgentPrivileges(), agent.Limits)
	c.ReadyTimeout, c.WorkingDir, c.ReadOnly = startTimeout, contract.Workspace, agent.ReadOnly

	workspace, err := p.workspace()
	if err != nil {
		return c, err
	}
	mounts, err := p.configuredMounts(Agent, agent.Mounts)
	if err != nil {
		return c, err
	}
	c.Mounts = slices.Concat(c.Mounts, []Mount{volume(homeVolume, contract.Home), workspace}, mounts, ownVolumes("agent-", agent.Volumes))
	if p.cfg.Docker.Enabled {
		c.Mounts = append(c.Mounts, readOnlyVolume(dockerClientVolume, contract.DockerClientDir))
		c.Hosts = []string{Dind + ":" + c.DNS.String()} // the name in DOCKER_HOST leads to the gateway
	}

	spec := contract.AgentSpec{
		Link: linkOf(p.cfg, Agent), User: p.User, Command: agent.Workload(),
		Idle:  HasWorkload(p.cfg) && (p.Idle || agent.Interactive),
		Ports: agentPorts(p.cfg), Files: agent.Files, Git: agent.Git, Docker: p.cfg.Docker.Enabled,
		Volumes: slices.Sorted(maps.Values(agent.Volumes)),
	}
	if workspace.Kind == Volume {
		spec.Volumes = append(spec.Volumes, contract.Workspace)
	}
	if isJob := HasWorkload(p.cfg) && !spec.Idle && !agent.Restart; isJob {
		// Under Postern the container outlives its job, for the sake of sessions. Plain Compose shows its exit.
		c.Restart, spec.Stay = false, !p.Plain
	}
	p.setEnvironment(&c, true, agent.Env, p.cfg.SecretsOf(Agent))
	c.Env[contract.AgentSpecVar] = encode(spec)
	for _, git := range []struct{ name, value, fallback string }{
		{contract.GitNameVar, p.Git.Name, "GIT_AUTHOR_NAME"},
		{contract.GitEmailVar, p.Git.Email, "GIT_AUTHOR_EMAIL"},
	} {
		if git.value != "" {
			c.Env[git.name] = git.value
		} else if p.Plain && !slices.Contains(p.cfg.ValueNames(), git.fallback) {
			c.Imports[git.name] = git.fallback
		}
	}
	return c, nil
}

func (p planner) sidecar(name string) (Container, error) {
	sidecar := p.cfg.Services[name]
	c := p.peer(name, contract.SidecarPrivileges(sidecar.ReadOnly), sidecar.Limits, "sidecar")
	c.ReadyTimeout, c.ReadOnly = sidecar.ReadyTimeout, sidecar.ReadOnly
	mounts, err := p.configuredMounts(name, sidecar.Mounts)
	c.Mounts = slices.Concat(c.Mounts, ownVolumes("sidecar."+name+".", sidecar.Volumes), mounts)

	spec := contract.SidecarSpec{
		Link: linkOf(p.cfg, name), User: sidecar.User, Home: sidecar.Env["HOME"],
		Entrypoint: sidecar.Entrypoint, Command: sidecar.Command, Ready: sidecar.Ready,
		Volumes: slices.Sorted(maps.Values(sidecar.Volumes)),
	}
	// As root, a sidecar could leave root's set-user-ID programs on the host.
	writable := slices.IndexFunc(sidecar.Mounts, func(m config.Mount) bool { return !m.ReadOnly })
	switch {
	case writable < 0 || spec.User != "":
	case p.User != nil:
		spec.User = fmt.Sprint(p.User.UID, ":", p.User.GID)
	default:
		spec.OwnerOf = sidecar.Mounts[writable].Target
	}
	p.setEnvironment(&c, sidecar.Egress, sidecar.Env, sidecar.Secrets)
	c.Env[contract.SidecarSpecVar] = encode(spec)
	return c, err
}

// dind sees the workspace exactly as agent does.
func (p planner) dind(agent Container) Container {
	c := p.peer(Dind, contract.DindPrivileges(), p.cfg.Docker.Limits, "dind")
	c.Unconfined, c.ReadyTimeout = true, dindTimeout
	c.Mounts = slices.Concat(c.Mounts, []Mount{
		volume(dockerDataVolume, contract.DockerDataDir),
		volume(dockerClientVolume, contract.DockerClientExport),
		readOnlyVolume(daemonKeysVolume, contract.DaemonKeysDir),
	}, workspaceMounts(agent))
	c.Env[contract.DindSpecVar] = encode(contract.DindSpec{
		Link: linkOf(p.cfg, Dind), User: p.User, RefuseOldEngine: p.Plain && !p.cfg.Docker.AllowOldEngine,
	})
	return c
}

// encode returns a value of one of the contract's types as JSON.
func encode(value any) string {
	text, _ := json.Marshal(value) // these types always encode
	return string(text)
}

// chunks cuts valid UTF-8 between characters into pieces of at most size bytes.
func chunks(text string, size int) []string {
	var pieces []string
	for len(text) > size {
		cut := size
		for !utf8.RuneStart(text[cut]) {
			cut--
		}
		pieces, text = append(pieces, text[:cut]), text[cut:]
	}
	return append(pieces, text)
}
