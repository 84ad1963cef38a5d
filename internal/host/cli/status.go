package cli

import (
	"context"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/postern-sandbox/postern/internal/host/stack"
)

func (a *app) statusCommand() *cobra.Command {
	var asJSON bool
	command := &cobra.Command{
		Use:   "status",
		Short: "Show whether the sandbox is online",
		Long: `Show the sandbox's containers and ports, and its state: online, offline (something
runs, but the agent has no way out) or stopped. The exit status is 0 for all three.`,
		Example: `  postern status
  postern status --json | jq -r .state`,
		Args: cobra.NoArgs,
		RunE: action(func(ctx context.Context, _ []string) error {
			sandbox, err := a.openSandbox()
			if err != nil {
				return err
			}
			status, err := sandbox.Status(ctx)
			if err != nil {
				return err
			}
			return a.report(statusReport(status), asJSON)
		}),
	}
	jsonFlag(command, &asJSON)
	return command
}

type statusReport stack.Status

func (s statusReport) String() string {
	if s.State == stack.Stopped {
		return fmt.Sprintf("Sandbox %s is stopped. Start it with `postern up`.", s.Name)
	}
	lines := []string{fmt.Sprintf("Sandbox %s is %s", s.Name, s.State)}
	if s.Reason != "" {
		lines[0] += ": " + s.Reason
	}
	if s.Paused {
		lines = append(lines, "  Its traffic is paused until `postern resume`")
	}
	if s.Pending > 0 {
		lines = append(lines, fmt.Sprintf("  Waiting for approval: %d; see `postern pending`", s.Pending))
	}
	for _, service := range s.Services {
		line := fmt.Sprintf("  %-8s %-10s %.12s", service.Name, service.State, service.Container)
		if service.Ready != nil && !*service.Ready {
			line += "  not ready"
		}
		if service.Restarts > 0 {
			line += fmt.Sprintf("  restarts: %d", service.Restarts)
		}
		lines = append(lines, strings.TrimRight(line, " "))
	}
	if len(s.Ports) > 0 {
		lines = append(lines, "  ports    "+strings.Join(s.Ports, ", "))
	}
	return strings.Join(lines, "\n")
}
