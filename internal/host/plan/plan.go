// Package plan turns a configuration into a description of a sandbox, and refuses one that
// would be unsafe. It contacts no engine, changes nothing and never sees a secret's value.
package plan

import (
	"fmt"
	"net/netip"
	"regexp"
	"strings"
	"time"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/contract"
)

// The containers that are Postern's own. The others are named after their sidecars.
const (
	Gateway = "gateway"
	Agent   = contract.AgentPeer
	Dind    = contract.DindPeer
)

// The volumes that are Postern's own.
const (
	// StateVolume holds the CA's key, the record and the stored secrets.
	StateVolume = "state"
	// LoginsVolume belongs to the project, and is in the gateway of each of its tasks.
	LoginsVolume = "logins"
	// WorkspaceVolume holds the private copy.
	WorkspaceVolume    = "workspace"
	sharedVolume       = "shared"
	homeVolume         = "home"
	dockerDataVolume   = "dind.data"
	daemonKeysVolume   = "dind.keys"
	dockerClientVolume = "dind.client"
)

// PlainWorkspace is the workspace of a plain Compose project, beside its Compose file.
const PlainWorkspace = "./workspace"

// ID identifies a sandbox. Task is "" for a project's default task.
type ID struct{ Project, Task string }

// taskSeparator occurs in no project's name, so a task's name is never a project's.
const taskSeparator = "--"

// composePrefix starts the name of every sandbox's Compose project.
const composePrefix = "postern-"

// A task's name has no "_", which joins a sandbox's name to that of a volume or network.
var taskName = regexp.MustCompile(`^[a-z0-9]+(-[a-z0-9]+)*$`)

// ParseTask checks the name of a task. "default" names the default task.
func ParseTask(name string) (string, error) {
	if name == "" || name == "default" {
		return "", nil
	}
	if !taskName.MatchString(name) || len(name) > 40 {
		return "", fmt.Errorf("%q cannot name a task: use at most 40 lower-case letters and digits, with single - between them", name)
	}
	return name, nil
}

// ParseID is the inverse of Name.
func ParseID(name string) ID {
	project, task, _ := strings.Cut(name, taskSeparator)
	return ID{project, task}
}

// ParseComposeProject is the inverse of ComposeProject.
func ParseComposeProject(name string) (ID, bool) {
	rest, ok := strings.CutPrefix(name, composePrefix)
	return ParseID(rest), ok
}

// Name is the sandbox's name. The default task has the project's.
func (id ID) Name() string {
	if id.Task == "" {
		return id.Project
	}
	return id.Project + taskSeparator + id.Task
}

// ComposeProject is the name of the sandbox's Compose project.
func (id ID) ComposeProject() string { return composePrefix + id.Name() }

// VolumeOwner returns the sandbox that a volume is named after.
func (id ID) VolumeOwner(volume string) ID {
	if volume == LoginsVolume {
		return ID{Project: id.Project}
	}
	return id
}

// VolumeName is the engine's name for a volume.
func (id ID) VolumeName(volume string) string {
	return id.VolumeOwner(volume).ComposeProject() + "_" + volume
}

// NetworkName is the engine's name for a network.
func (id ID) NetworkName(network Network) string {
	if network.External != "" {
		return network.External
	}
	return id.ComposeProject() + "_" + network.Name
}

// Sandbox is all that a sandbox consists of.
type Sandbox struct {
	ID
	// Containers are in the order in which they start: the gateway, the sidecars, the agent.
	Containers []Container
	Networks   []Network
	Volumes    []string
	// Overrides describes each mount that is marked unsafe, for the user to see.
	Overrides []Override
}

// Container describes one container. Each starts as contract.ContainerUser, with no
// capability but those of Privileges. It has no field for a device or a namespace of the host.
type Container struct {
	Name       string
	Image      Image
	Privileges contract.Privileges
	// Unconfined turns off seccomp, AppArmor and no-new-privileges, for the Docker sidecar.
	Unconfined bool
	Entrypoint []string
	// Ready is a command that succeeds once the container serves, which may take ReadyTimeout.
	Ready        []string
	ReadyTimeout time.Duration
	// Restart is set for a service, which starts again when it ends. A job runs once.
	Restart    bool
	WorkingDir string
	ReadOnly   bool
	Limits     config.Resources

	Env map[string]string
	// Imports maps a variable to the variable of Compose's own environment that fills it.
	Imports map[string]string
	// Secrets names those whose placeholders are in Env.
	Secrets []string

	Mounts   []Mount
	Networks []Attachment
	// DNS is the container's resolver. Only the gateway has none, and uses the engine's.
	DNS netip.Addr
	// Hosts holds entries for /etc/hosts, as "NAME:ADDRESS".
	Hosts []string
	Ports []Port
}

// Image is what a container runs.
type Image struct {
	Name string
	// Build lets plain Compose build the image when the engine lacks it.
	Build *Build
}

// Build says how to build an image.
type Build struct {
	Context    string            `yaml:"context"`
	Dockerfile string            `yaml:"dockerfile,omitempty"`
	Target     string            `yaml:"target,omitempty"`
	Args       map[string]string `yaml:"args,omitempty"`
}

// MountKind says what a Mount's source is.
type MountKind string

// The kinds of Mount.
const (
	// Volume is one of the sandbox's volumes.
	Volume MountKind = "volume"
	// Bind is a path on the host, free of symbolic links.
	Bind MountKind = "bind"
	// Subpath is a file or folder of the private copy, relative to its root.
	Subpath MountKind = "subpath"
)

// Mount is one of a container's mounts.
type Mount struct {
	Kind           MountKind
	Source, Target string
	ReadOnly       bool
	// NoCopy keeps the image's files out of a new volume.
	NoCopy bool
}

// Port leads from the host's loopback to a port of the gateway.
type Port struct{ Host, Gateway uint16 }

// Container returns the one with this name, or the zero Container.
func (s *Sandbox) Container(name string) Container {
	for _, c := range s.Containers {
		if c.Name == name {
			return c
		}
	}
	return Container{}
}

// Sidecars returns the containers other than the gateway and the agent.
func (s *Sandbox) Sidecars() []Container { return s.Containers[1 : len(s.Containers)-1] }

// SecurityOptions returns the container's, as Docker spells them. The Docker sidecar's
// engine must mount, and give its own containers their profiles. With no-new-privileges,
// which every process inherits, sudo would fail in those.
func (c Container) SecurityOptions() []string {
	if c.Unconfined {
		return []string{"apparmor:unconfined", "seccomp:unconfined"}
	}
	return []string{"no-new-privileges:true"}
}
