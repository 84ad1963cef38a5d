package contract

import (
	"encoding/json"
	"slices"
)

// SidecarSpecVar holds a SidecarSpec as JSON.
const SidecarSpecVar = "POSTERN_SIDECAR"

// The indexes of the sidecars' links.
const (
	FirstSidecarLink = DindLink + 1
	// NoLink is the index of a sidecar that has no way out. Its init answers DNS
	// queries itself, at the address that the gateway would have.
	NoLink = 127
)

// SidecarSpec configures a sidecar's init.
type SidecarSpec struct {
	Link Link `json:"link"`
	// User is "USER[:GROUP]". Without it the workload runs as the owner of the path
	// OwnerOf, and without that as the image's user.
	User    string `json:"user,omitempty"`
	OwnerOf string `json:"owner_of,omitempty"`
	// Home replaces the home folder of the user's account.
	Home string `json:"home,omitempty"`
	// Entrypoint, unless nil, replaces the image's entrypoint and command.
	Entrypoint []string `json:"entrypoint,omitzero"`
	Command    []string `json:"command,omitempty"`
	Ready      []string `json:"ready,omitempty"`
	// Volumes are where new volumes are mounted, which the workload is to own.
	Volumes []string `json:"volumes,omitempty"`
}

// Egress reports whether the sidecar has a link to the gateway.
func (s SidecarSpec) Egress() bool { return s.Link.Index != NoLink }

// ParseSidecarSpec reads the value of SidecarSpecVar.
func ParseSidecarSpec(text string) (SidecarSpec, error) {
	var spec SidecarSpec
	err := json.Unmarshal([]byte(text), &spec)
	if err == nil {
		err = spec.Link.validate()
	}
	if err != nil {
		return SidecarSpec{}, specError(SidecarSpecVar, err)
	}
	return spec, nil
}

// SidecarRootCapabilities returns, by name and number, all that a sidecar's
// workload holds while it is root: what a stock entrypoint needs to hand a data
// folder to its user and become that user. None of them can touch the network's set-up.
func SidecarRootCapabilities() map[string]uint {
	return map[string]uint{
		"CHOWN": 0, "DAC_OVERRIDE": 1, "FOWNER": 3, "KILL": 5, "SETGID": 6, "SETUID": 7,
		"SETPCAP":          8,  // setpriv empties the bounding set
		"NET_BIND_SERVICE": 10, // a program with this file capability does not start without it
	}
}

// SidecarPrivileges returns what a sidecar's container needs. NET_ADMIN is the init's alone.
func SidecarPrivileges(readOnly bool) Privileges {
	privileges := Privileges{
		Capabilities: []string{"NET_ADMIN"},
		Sysctls:      map[string]string{"net.ipv4.ip_forward": "0"},
		Tmpfs:        []string{runDirTmpfs},
	}
	for name := range SidecarRootCapabilities() {
		privileges.Capabilities = append(privileges.Capabilities, name)
	}
	slices.Sort(privileges.Capabilities)
	if readOnly { // otherwise the image's own folders under /run stay
		privileges.Tmpfs = AgentPrivileges().Tmpfs
	}
	return privileges
}
