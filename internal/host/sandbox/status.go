package sandbox

import (
	"context"
	"encoding/json"
	"fmt"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/moby/moby/api/types/network"
	"github.com/moby/moby/client"

	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/host/engine"
	"github.com/postern-sandbox/postern/internal/host/plan"
	"github.com/postern-sandbox/postern/internal/termtext"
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
	Name string `json:"name"`
	// Project is the Compose project.
	Project string `json:"project"`
	Task    string `json:"task,omitempty"`
	State   string `json:"state"`
	// Reason says why the sandbox is Offline.
	Reason string `json:"reason,omitempty"`
	Paused bool   `json:"paused,omitempty"`
	// Pending counts the questions that wait for approval.
	Pending int `json:"pending,omitempty"`
	// RulesDiffer is set if the gateway does not run on the configuration that is in the file.
	RulesDiffer bool `json:"rules_differ,omitempty"`
	// Sessions counts the live commands of `run` and `exec`.
	Sessions int `json:"sessions,omitempty"`
	// Command is set if the agent was started with its command.
	Command  *CommandStatus  `json:"command,omitempty"`
	Services []ServiceStatus `json:"services"`
	// Ports are the addresses on this machine that lead to the agent, and Forwards say where each leads.
	Ports    []string  `json:"ports,omitempty"`
	Forwards []Forward `json:"forwards,omitempty"`
	// Notes are for a person: about the configuration, and about other sandboxes.
	Notes []string `json:"notes,omitempty"`

	busy bool
}

// CommandStatus describes the agent's command.
type CommandStatus struct {
	Running bool `json:"running"`
	// ExitStatus is set once it has ended.
	ExitStatus *int `json:"exit_status,omitempty"`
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

// Forward leads from an address on this machine to a port of the agent.
type Forward struct {
	Host  string `json:"host"`
	Agent uint16 `json:"agent"`
}

func (f Forward) String() string { return fmt.Sprintf("%s->%d", f.Host, f.Agent) }

// Status looks at the containers, and asks the agent and the gateway how they are.
func (s *Sandbox) Status(ctx context.Context) (Status, error) {
	found, err := s.inventory(ctx)
	if err != nil {
		return Status{}, err
	}
	status := s.status(ctx, found)
	names := []string{plan.Gateway, plan.Agent}
	for _, name := range slices.Concat(names, s.sidecarsOf(found)) {
		c := found.Container(name)
		service := ServiceStatus{Name: name, State: c.Status(), Container: c.ID, Restarts: c.RestartCount}
		if c.Running() && !slices.Contains(names, name) {
			verb := "sidecar"
			if name == plan.Dind {
				verb = "dind"
			}
			_, err := s.docker.ExecOutput(ctx, c.ID, contract.SharedBinary, verb, "ready")
			service.Ready = new(err == nil)
		}
		status.Services = append(status.Services, service)
	}
	if s.isUnknownTask() && status.State == Stopped {
		status.Notes = append(status.Notes, "There is no task "+s.Task+" yet: `postern ls` lists those that exist")
	}
	if r := s.registration(); r.File != "" && r.Version == 0 && status.State != Stopped {
		status.Notes = append(status.Notes, "An earlier version started this sandbox, so its agent works in your folder itself: "+s.command("up")+" replaces it")
	}
	if s.cfgErr != nil {
		status.Notes = append(status.Notes, "The configuration cannot be read: "+s.cfgErr.Error())
	}
	status.Notes = append(status.Notes, s.othersRunning(ctx, status.State == Stopped)...)
	return status, ctx.Err()
}

// sidecarsOf names the sidecars that are configured or have a container.
func (s *Sandbox) sidecarsOf(found engine.Inventory) (names []string) {
	if s.cfg != nil {
		names = sidecarNames(s.cfg)
	}
	for _, c := range found.Containers {
		if name := c.Service(); name != "" && name != plan.Agent && name != plan.Gateway {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// status is Status without Services and Notes.
func (s *Sandbox) status(ctx context.Context, found engine.Inventory) Status {
	gateway, agent := found.Container(plan.Gateway), found.Container(plan.Agent)
	status := Status{Name: s.Name(), Project: s.ComposeProject(), Task: s.Task, State: Offline, Forwards: forwards(gateway)}
	for _, forward := range status.Forwards {
		status.Ports = append(status.Ports, forward.Host)
	}
	switch {
	case !slices.ContainsFunc(found.Containers, engine.Container.Active):
		status.State = Stopped
	case !gateway.Running():
		status.Reason = "the gateway is not running"
	case !agent.Running():
		status.Reason = "the agent is not running"
	default:
		if _, err := s.docker.ExecOutput(ctx, agent.ID, contract.SharedBinary, "ready"); err != nil {
			status.Reason = termtext.Escape(err.Error())
		} else {
			status.State = Online
		}
	}

	state := s.agentState(ctx, agent)
	if agent.Status() == "exited" && (startedWithCommand(agent) || agent.HostConfig.RestartPolicy.IsNone()) {
		status.Command = &CommandStatus{ExitStatus: &agent.State.ExitCode}
	} else if startedWithCommand(agent) && agent.Active() && !state.NoCommand {
		status.Command = &CommandStatus{Running: state.ExitStatus == nil, ExitStatus: state.ExitStatus}
	}
	status.Sessions, status.busy = state.Sessions, isBusy(agent, state)

	if gateway.Running() {
		client := s.controlOf(gateway.ID)
		defer client.Close()
		now, _ := client.State(ctx) // Reason tells of a gateway that does not answer
		status.Paused, status.Pending = now.Paused, len(now.Pending)
		if s.cfg != nil {
			status.RulesDiffer, _ = rulesDiffer(ctx, client, s.cfg)
		}
	}
	return status
}

// isBusy reports whether anything but Postern's own programs runs in the agent.
func isBusy(agent engine.Container, state contract.AgentState) bool {
	return commandRuns(agent, state) || state.Sessions+state.Processes > 0
}

func commandRuns(agent engine.Container, state contract.AgentState) bool {
	return agent.Active() && startedWithCommand(agent) && !state.NoCommand && state.ExitStatus == nil
}

// agentState asks a running agent. If it does not answer, as one of an earlier
// version cannot, it is taken to be busy, and each of its execs counts as a session.
func (s *Sandbox) agentState(ctx context.Context, agent engine.Container) (state contract.AgentState) {
	if !agent.Active() {
		return state
	}
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	output, err := s.docker.ExecOutput(ctx, agent.ID, contract.SharedBinary, "state", s.Session)
	if err == nil && json.Unmarshal([]byte(output), &state) == nil {
		return state
	}
	state.Processes = 1
	for _, id := range agent.ExecIDs {
		if exec, err := s.docker.API.ExecInspect(ctx, id, client.ExecInspectOptions{}); exec.Running || err != nil && !engine.IsNotFound(err) {
			state.Sessions++
		}
	}
	return state
}

// forwards returns the ports that a running gateway has published, in the order of agent.ports.
func forwards(gateway engine.Container) (all []Forward) {
	if !gateway.Running() {
		return nil
	}
	var spec contract.GatewaySpec
	for _, variable := range gateway.Config.Env {
		if text, ok := strings.CutPrefix(variable, contract.GatewaySpecVar+"="); ok {
			spec, _ = contract.ParseGatewaySpec(text) // a gateway with a bad one does not run
		}
	}
	for i, agentPort := range spec.Ports {
		port, _ := network.PortFrom(uint16(contract.FirstForwardPort+i), network.TCP)
		for _, binding := range gateway.NetworkSettings.Ports[port] {
			all = append(all, Forward{Host: net.JoinHostPort(binding.HostIP.String(), binding.HostPort), Agent: agentPort})
		}
	}
	return all
}
