package stack

import (
	"context"
	"net"
	"slices"

	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/host/render"
)

// The states of a sandbox.
const (
	// Online: the agent runs and reaches the gateway.
	Online = "online"
	// Offline: something runs, but the agent has no way out.
	Offline = "offline"
	// Stopped: nothing runs.
	Stopped = "stopped"
)

// Status describes a sandbox.
type Status struct {
	Name    string `json:"name"`
	Project string `json:"project"`
	State   string `json:"state"`
	// Reason says why the sandbox is Offline.
	Reason string `json:"reason,omitempty"`
	Paused bool   `json:"paused,omitempty"`
	// Pending counts the questions that wait for approval.
	Pending  int             `json:"pending,omitempty"`
	Services []ServiceStatus `json:"services"`
	// Ports are the addresses on this machine that lead to the agent.
	Ports []string `json:"ports,omitempty"`
}

// ServiceStatus describes one container.
type ServiceStatus struct {
	Name string `json:"name"`
	// State is Docker's word for it, such as "running", or "absent".
	State     string `json:"state"`
	Container string `json:"container,omitempty"`
	Restarts  int    `json:"restarts"`
	// Ready is set for a running sidecar.
	Ready *bool `json:"ready,omitempty"`
}

// Status looks at the containers, and asks the agent whether it reaches the gateway.
func (s *Sandbox) Status(ctx context.Context) (Status, error) {
	found, err := s.inventory(ctx)
	if err != nil {
		return Status{}, err
	}
	status := Status{Name: s.cfg.Name, Project: s.project(), State: Stopped}
	own := []string{render.Gateway, render.Agent}
	sidecars := slices.Compact(slices.Sorted(slices.Values(append(sidecarNames(s.cfg), sidecarsIn(found)...))))
	for _, name := range slices.Concat(own, sidecars) {
		container := found.Container(name)
		service := ServiceStatus{Name: name, State: "absent", Container: container.ID, Restarts: container.RestartCount}
		if container.ID != "" {
			service.State = container.State.Status
		}
		if isActive(container) {
			status.State = Offline
		}
		if isSidecar := !slices.Contains(own, name); isSidecar && container.Running() {
			_, err := s.docker.Output(ctx, readyCommand(container)...)
			service.Ready = new(err == nil)
		} else if !isSidecar && !container.Running() && status.Reason == "" {
			status.Reason = "the " + name + " is not running"
		}
		status.Services = append(status.Services, service)
	}
	for _, bindings := range found.Container(render.Gateway).NetworkSettings.Ports {
		for _, binding := range bindings {
			status.Ports = append(status.Ports, net.JoinHostPort(binding.HostIP, binding.HostPort))
		}
	}
	slices.Sort(status.Ports)

	switch {
	case status.State == Stopped:
		status.Reason = ""
	case status.Reason == "":
		if _, err := s.docker.Output(ctx, "exec", found.Container(render.Agent).ID, contract.SharedBinary, "ready"); err != nil {
			status.Reason = printable([]byte(err.Error()))
		} else {
			status.State = Online
		}
	}
	if found.Container(render.Gateway).Running() {
		gateway := s.Control()
		defer gateway.Close()
		state, _ := gateway.State(ctx) // Reason tells of a gateway that does not answer
		status.Paused, status.Pending = state.Paused, len(state.Pending)
	}
	return status, ctx.Err()
}
