package cli

import (
	"context"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/postern-sandbox/postern/internal/host/sandbox"
)

func (a *app) statusCommand() *cobra.Command {
	var asJSON bool
	command := &cobra.Command{
		Use:   "status",
		Short: "Show whether the sandbox is online",
		Long: `Show the sandbox's containers and ports, and its state: online, offline (something
runs, but the agent has no way out) or stopped. The exit status is 0 for all three.
It also says how the agent's command ended, and whether the gateway's rules differ
from those in the configuration.`,
		Example: `  postern status
  postern status --json | jq -r .state`,
		Args: cobra.NoArgs,
		RunE: actionOn(a.openSandbox, func(ctx context.Context, s *sandbox.Sandbox, _ []string) error {
			status, err := s.Status(ctx)
			if err != nil {
				return err
			}
			return a.report(statusReport(status), asJSON)
		}),
	}
	jsonFlag(command, &asJSON)
	return command
}

type statusReport sandbox.Status

func (s statusReport) String() string {
	lines := []string{fmt.Sprintf("Sandbox %s is %s", s.Name, s.State)}
	add := func(format string, args ...any) {
		lines = append(lines, strings.TrimRight("  "+fmt.Sprintf(format, args...), " "))
	}
	if s.State == sandbox.Stopped && s.Task == "" {
		lines[0] += ". Start it with `postern up`."
	} else if s.State == sandbox.Stopped {
		lines[0] += ". Start it with `postern up --task " + s.Task + "`."
	} else if s.Reason != "" {
		lines[0] += ": " + s.Reason
	}
	if s.Command != nil && s.Command.Running {
		add("The agent's command is running")
	} else if s.Command != nil {
		add("The agent's command has ended with status %d", *s.Command.ExitStatus)
	}
	if s.Paused {
		add("Its traffic is paused until `postern resume`")
	}
	if s.RulesDiffer {
		add("The gateway's rules differ from those in the configuration; `postern reload` gives it those")
	}
	if s.Pending > 0 {
		add("Waiting for approval: %d; see `postern pending`", s.Pending)
	}
	if s.Sessions > 0 {
		add("Live sessions: %d", s.Sessions)
	}
	for _, service := range s.Services {
		if s.State != sandbox.Stopped {
			add("%s", describeService(service))
		}
	}
	if len(s.Forwards) > 0 {
		add("ports    %s", joinForwards(s.Forwards))
	}
	for _, note := range s.Notes {
		add("%s", note)
	}
	return strings.Join(lines, "\n")
}

func describeService(service sandbox.ServiceStatus) string {
	line := fmt.Sprintf("%-8s %-10s %.12s", service.Name, service.State, service.Container)
	if service.Ready != nil && !*service.Ready {
		line += "  not ready"
	}
	if service.Restarts > 0 {
		line += fmt.Sprintf("  restarts: %d", service.Restarts)
	}
	return line
}
