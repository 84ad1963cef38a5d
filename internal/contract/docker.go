package contract

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"path"
	"regexp"
	"strings"
)

// AgentPeer names the agent: its service and its link.
const AgentPeer = "agent"

// DindPeer names the Docker sidecar: its service, its link, and the Docker API's host in the agent.
const DindPeer = "dind"

// DindLink is the index of the Docker sidecar's link.
const DindLink = 1

// DindLink returns the Docker sidecar's link, if the sandbox has one.
func (s GatewaySpec) DindLink() (Link, bool) {
	for _, l := range s.Links {
		if l.Index == DindLink {
			return l, true
		}
	}
	return Link{}, false
}

// DindSpecVar holds a DindSpec as JSON.
const DindSpecVar = "POSTERN_DIND"

// Ports of the Docker plugin.
const (
	// DockerAPIPort is the Docker API, at the gateway's end of the agent's link.
	DockerAPIPort = 2375
	// No container may publish a port from FirstReservedPort to LastReservedPort.
	// The links, the inits and the daemon listen there.
	FirstReservedPort, LastReservedPort = 61000, 61999
)

// Paths of the Docker plugin.
const (
	// DaemonKeysDir is a volume that the gateway writes and the Docker sidecar reads.
	DaemonKeysDir = "/.postern-dind"
	// DaemonIdentity holds the daemon's certificate and key, and DaemonClient the
	// certificate of the one client that it serves.
	DaemonIdentity, DaemonClient = DaemonKeysDir + "/daemon.pem", DaemonKeysDir + "/client.crt"
	// DockerDataDir is the Docker sidecar's volume.
	DockerDataDir = "/var/lib/docker"
	// DockerClientDir is a volume where the Docker sidecar puts its docker command for
	// the agent. The command looks for its plugins under this very path.
	DockerClientDir = "/usr/local/libexec/docker"
	// DockerClientExport is where the sidecar mounts that volume.
	DockerClientExport = "/.postern-client"
	// PinDir holds the sources of the containers' binds, in the Docker sidecar.
	PinDir = RunDir + "/binds"
)

// DindSpec configures the Docker sidecar's init.
type DindSpec struct {
	Link Link `json:"link"`
	// User owns the folders that a bind creates. When nil it is the workspace's owner.
	User *User `json:"user,omitempty"`
	// RefuseOldEngine is set where nobody has been asked about one, as under plain Compose.
	RefuseOldEngine bool `json:"refuse_old_engine,omitempty"`
}

// ParseDindSpec reads the value of DindSpecVar.
func ParseDindSpec(text string) (DindSpec, error) {
	var spec DindSpec
	err := json.Unmarshal([]byte(text), &spec)
	if err == nil {
		err = spec.Link.validate()
	}
	if err != nil {
		return DindSpec{}, specError(DindSpecVar, err)
	}
	return spec, nil
}

// Bind is a path of the workspace that a container mounts.
//
// The daemon follows a bind's path anew at every start, and the agent could by
// then have put a link there. So the daemon is given Pinned, a path that only the
// sidecar can write, where the sidecar mounts what it has safely opened.
type Bind struct {
	// Source is clean, and is Workspace or lies under it.
	Source string `json:"source"`
	// Create makes a missing source a folder, as `-v` does and `--mount` does not.
	Create bool `json:"create,omitempty"`
}

// InWorkspace reports whether name is a clean path that is Workspace or lies under it.
func InWorkspace(name string) bool {
	return name == path.Clean(name) && strings.HasPrefix(name+"/", Workspace+"/")
}

// Pinned returns the daemon's name for the source: a folder of its own, and then Source.
func (b Bind) Pinned() string {
	flag := "m"
	if b.Create {
		flag = "v"
	}
	return fmt.Sprintf("%s/%s%.16x%s", PinDir, flag, sha256.Sum256([]byte(b.Source)), b.Source)
}

// PinPrefix matches what Pinned puts before Source.
var PinPrefix = regexp.MustCompile(regexp.QuoteMeta(PinDir) + `/([mv])[0-9a-f]{32}`)

// ParsePinned is the inverse of Pinned.
func ParsePinned(name string) (Bind, bool) {
	match := PinPrefix.FindStringSubmatch(name)
	if match == nil {
		return Bind{}, false
	}
	bind := Bind{Source: strings.TrimPrefix(name, match[0]), Create: match[1] == "v"}
	return bind, InWorkspace(bind.Source) && bind.Pinned() == name
}

// PinResult answers the gateway's call to the Docker sidecar with a Bind.
type PinResult struct {
	Error PinError `json:"error,omitempty"`
}

// PinError says why a bind's source cannot be mounted.
type PinError string

func (e PinError) Error() string { return string(e) }

// PortFaults answers the gateway's call to the agent with the published ports.
// It says why any of them could not be opened.
type PortFaults map[uint16]string
