// Package render turns a configuration into a Compose project. It contacts no
// engine and never sees a secret's value; the same inputs give the same bytes.
package render

import (
	"github.com/compose-spec/compose-go/v2/types"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/host/workspace"
)

// The services of a project.
const (
	Gateway = "gateway"
	Agent   = "agent"
	Dind    = contract.DindPeer
)

// OwnerLabel is on a sandbox's containers, networks and volumes, and holds the
// folder of its configuration.
const OwnerLabel = "postern.owner"

// ProjectName is the Compose project of the sandbox called name.
func ProjectName(name string) string { return "postern-" + name }

// Image is what a service runs.
type Image struct {
	Name string
	// Build lets Compose build the image when the engine lacks it.
	Build *types.BuildConfig
}

// Identity is the author of the agent's commits.
type Identity struct {
	Name, Email string
}

// Options holds what a project takes from outside the configuration.
type Options struct {
	GatewayImage, AgentImage Image
	// SidecarImages holds one for each sidecar, Dind included, by its name.
	SidecarImages map[string]Image
	// Plain makes a project that starts without Postern: the gateway finds its
	// configuration and secrets in its environment. Otherwise it waits for `gateway load`.
	Plain bool
	// Portable makes a plain project that names nothing of this machine, for a
	// file that is committed beside the configuration.
	Portable bool
	// User is the workload's identity. When nil it is the workspace's owner.
	User *contract.User
	// Idle starts no workload.
	Idle bool
	// Git is the workload's git identity. A plain project takes a missing part
	// from GIT_AUTHOR_NAME or GIT_AUTHOR_EMAIL when it starts.
	Git Identity
	// MaxCPUs caps limits.cpus, as the engine refuses more than it has; 0 is no cap.
	MaxCPUs int
	// BlankProxies empties the proxy variables that Compose would otherwise fill
	// from Docker's own configuration. They may hold a password, and lead nowhere.
	BlankProxies bool
	// Protected lists what no mount may expose.
	Protected []Protected
	// AnchorDir, if set, is where read-only files of the workspace are mounted from.
	AnchorDir string
}

// Project is a Compose project whose strings are all literal: YAML escapes them.
type Project struct {
	types.Project
	// Overrides describes each mount that is marked unsafe, for the user to see.
	Overrides []Override
	// Guards are the hidden, read-only and pinned paths among the agent's mounts.
	Guards []contract.Guard
	// GuardedSidecars names those that have such paths too.
	GuardedSidecars []string
	// Anchors must exist before the project starts.
	Anchors workspace.Anchors
	// imports lists the only values that Compose is to take from its environment.
	imports []envImport
}

// envImport gives a service's variable the value of one of Compose's own.
type envImport struct {
	service, name, from string
}

// New renders the project of cfg. What would be unsafe is refused with a *config.Error.
func New(cfg *config.Config, opts Options) (*Project, error) {
	p := &Project{Project: types.Project{
		Name:     ProjectName(cfg.Name),
		Services: types.Services{},
		Networks: networks(cfg, opts),
		Volumes:  types.Volumes{},
	}}
	for _, name := range []string{StateVolume, sharedVolume, homeVolume} {
		p.Volumes[name] = types.VolumeConfig{Labels: labels(cfg, opts)}
	}
	if err := p.addGateway(cfg, opts); err != nil {
		return nil, err
	}
	if err := p.addAgent(cfg, opts); err != nil {
		return nil, err
	}
	if cfg.Docker.Enabled {
		if err := p.addDind(cfg, opts); err != nil {
			return nil, err
		}
	}
	for _, name := range cfg.ServiceNames() {
		if err := p.addSidecar(cfg, opts, name); err != nil {
			return nil, err
		}
	}
	if err := p.validate(cfg, opts.Protected); err != nil {
		return nil, err
	}
	// Last, so that an anchor is judged as the file that it stands for.
	if err := p.anchorFiles(cfg, opts.AnchorDir); err != nil {
		return nil, err
	}
	return p, nil
}

func labels(cfg *config.Config, opts Options) types.Labels {
	if opts.Portable {
		return nil
	}
	return types.Labels{OwnerLabel: cfg.Dir}
}
