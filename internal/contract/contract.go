// Package contract holds what the host, the gateway and the agent's init must
// agree on: paths, variables, ports and the messages that pass between them.
package contract

import (
	"github.com/postern-sandbox/postern/internal/gatewayconf"
)

// Paths in the containers.
const (
	// ImageBinary is the postern binary in the gateway's image.
	ImageBinary = "/usr/local/bin/postern"
	// StateDir is the volume that only the gateway mounts.
	StateDir = "/var/lib/postern"
	// LoginsDir is the volume of OAuth logins, which all gateways of a project mount.
	// Without it a gateway keeps its logins in StateDir.
	LoginsDir = "/var/lib/postern-logins"
	// SharedDir is the volume that the gateway writes and the agent only reads.
	SharedDir = "/.postern"
	// SharedBinary is the agent's init, and the way into its container.
	SharedBinary = SharedDir + "/postern"
	// SharedBundle holds the public roots, the sandbox's CA and tls.extra_roots.
	SharedBundle = SharedDir + "/ca-bundle.pem"
	// AddedRootsLine parts the public roots in SharedBundle from the rest, which follow it.
	AddedRootsLine = "# Added by Postern\n"
	// RunDir is a tmpfs in both containers.
	RunDir = "/run/postern"
	// Workspace is where the agent finds the user's files.
	Workspace = "/workspace"
	// Home is the workload's home folder, a volume.
	Home = "/home/agent"
	// SystemBundle is the agent's full trust bundle, which the CA variables name.
	SystemBundle = "/etc/ssl/certs/ca-certificates.crt"
)

// GatewayUID is the user and group of the gateway once its network is set up.
const GatewayUID = 65532

// GatewayPeer is the peer of the events of the gateway's own calls.
const GatewayPeer = "gateway"

// Variables that configure the containers.
const (
	// GatewaySpecVar holds a GatewaySpec as JSON.
	GatewaySpecVar = "POSTERN_GATEWAY"
	// AgentSpecVar holds an AgentSpec as JSON.
	AgentSpecVar = "POSTERN_AGENT"
	// ConfigVarPrefix, followed by 0, 1, ..., holds the pieces of a gatewayconf.Config
	// as JSON. It is set under plain Compose only; otherwise the gateway waits for
	// a Setup on its control socket.
	ConfigVarPrefix = "POSTERN_CONFIG_"
	// SecretVarPrefix, followed by a secret's name, holds its value under plain Compose.
	SecretVarPrefix = "POSTERN_SECRET_"
	// SubpathsVar lists the mounts that show a part of the private copy, as a JSON object.
	// A key is a mount's target, and its value is the end of the source's path.
	SubpathsVar = "POSTERN_SUBPATHS"
	// GitNameVar and GitEmailVar give the workload's git identity.
	GitNameVar  = "POSTERN_GIT_NAME"
	GitEmailVar = "POSTERN_GIT_EMAIL"
)

// Setup is all that the gateway's data path runs on.
type Setup struct {
	Config gatewayconf.Config `json:"config"`
	// Secrets holds real values by name. Requests that need a missing one are refused.
	Secrets map[string]string `json:"secrets"`
	// RulesOnly has a running gateway take egress.default and the user's own rules from
	// Config, and keep all else that it has.
	RulesOnly bool `json:"rules_only,omitempty"`
}

// GatewaySpec is the part of the gateway's configuration that is fixed for the
// life of its container.
type GatewaySpec struct {
	Links []Link `json:"links"`
	// Ports are the agent's ports that the host may reach. The gateway listens for
	// Ports[i] on FirstForwardPort+i.
	Ports []uint16 `json:"ports,omitempty"`
}

// FirstForwardPort is the gateway's port that the first of agent.ports is published from.
const FirstForwardPort = 20000

// AgentSpec configures the agent's init.
type AgentSpec struct {
	Link Link `json:"link"`
	// User is the workload's identity. When nil it is the workspace's owner.
	User *User `json:"user,omitempty"`
	// Command replaces the image's command. The image's entrypoint stays.
	Command []string `json:"command,omitempty"`
	// Idle starts no workload, so that `postern run` can start it on a terminal.
	Idle bool `json:"idle,omitempty"`
	// Stay keeps the container running after the workload has ended.
	Stay bool `json:"stay,omitempty"`
	// Ports are the ports on localhost that the gateway may lead the host to.
	Ports []uint16 `json:"ports,omitempty"`
	// Files are written in the home folder, and Git in the system's git configuration.
	Files map[string]File `json:"files,omitempty"`
	Git   []GitSetting    `json:"git,omitempty"`
	// Volumes are the mount points of further volumes that belong to the workload.
	Volumes []string `json:"volumes,omitempty"`
	// Docker has the ports that containers publish opened on localhost.
	Docker bool `json:"docker,omitempty"`
}

// AgentState is what the agent's `state` verb prints.
type AgentState struct {
	// Sessions counts the commands of `postern run` and `postern exec` that still run.
	Sessions int `json:"sessions"`
	// Processes counts those that are not Postern's own.
	Processes int `json:"processes"`
	// NoCommand is set if neither the image nor the configuration gives the agent a command.
	NoCommand bool `json:"no_command,omitempty"`
	// ExitStatus is set once the workload has ended.
	ExitStatus *int `json:"exit_status,omitempty"`
}

// User is a numeric identity.
type User struct {
	UID int `json:"uid"`
	GID int `json:"gid"`
}
