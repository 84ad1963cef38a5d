// Package agent is all that runs in the agent's container and in sidecars: the init, which raises
// the link to the gateway and starts the workload without privileges, and the
// commands that the host runs beside it.
package agent

import "slices"

// Handles reports whether verb is one of Main's commands.
func Handles(verb string) bool {
	return slices.Contains([]string{"init", "enter", "signal", "ready", "state", "prepare-image", "sidecar", "dind", "channel", "expose", "self-check", "workspace", "lfs"}, verb)
}
