package contract

import "strings"

// SelfCheck is what the agent's container looks like from inside. Each list holds faults.
type SelfCheck struct {
	Routes, Privileges, Trust, Docker []string
}

// SelfTest is what a container with no network could do of the gateway's and the init's work.
// Each text but BackEnd is an error, or "".
type SelfTest struct {
	VXLAN, IPTables, NFTables string
	BackEnd                   string
}

// ProcessStatus holds the lines of /proc/PID/status.
type ProcessStatus map[string]string

// ParseStatus reads that file's text.
func ParseStatus(text string) ProcessStatus {
	status := ProcessStatus{}
	for line := range strings.Lines(text) {
		name, value, _ := strings.Cut(line, ":")
		status[name] = strings.TrimSpace(value)
	}
	return status
}

// Privileged reports whether the process holds a capability, or could gain one.
func (s ProcessStatus) Privileged() bool {
	return s["NoNewPrivs"] != "1" || strings.Trim(s["CapPrm"]+s["CapEff"]+s["CapAmb"], "0") != ""
}
