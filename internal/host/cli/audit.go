package cli

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/postern-sandbox/postern/internal/host/audit"
	"github.com/postern-sandbox/postern/internal/host/sandbox"
)

func (a *app) auditCommand() *cobra.Command {
	return a.checking(&cobra.Command{
		Use:   "audit",
		Short: "Check that the running sandbox is sealed",
		Long: `Check the running sandbox against Postern's promises, and print pass or fail for each.
It inspects the containers, and probes only those. To look for secrets it copies what
the agent can read to the gateway, and never a secret to the agent.`,
		Example: "  postern audit",
	}, func(ctx context.Context) (audit.Report, error) {
		s, err := a.openSandbox(ctx)
		if err != nil {
			return nil, err
		}
		return s.Audit(ctx)
	})
}

func (a *app) doctorCommand() *cobra.Command {
	return a.checking(&cobra.Command{
		Use:   "doctor",
		Short: "Check that this machine can run the sandbox",
		Long: `Check the engine, Compose, the kernel, addresses, ports and secrets, and give the fix
for each failure. It tries the kernel in a container with no network, for which it
builds the gateway's image if there is none. It runs no secret's command.`,
		Example: "  postern doctor",
	}, func(ctx context.Context) (audit.Report, error) {
		return sandbox.Doctor(ctx, a.selector(), a.host())
	})
}

// checking completes a command whose status is 1 if any of its checks fails.
func (a *app) checking(command *cobra.Command, run func(context.Context) (audit.Report, error)) *cobra.Command {
	var asJSON bool
	jsonFlag(command, &asJSON)
	command.Args = cobra.NoArgs
	command.RunE = action(func(ctx context.Context, _ []string) error {
		report, err := run(ctx)
		if err == nil {
			err = a.report(report, asJSON)
		}
		if err == nil && report.Failed() {
			return exitStatus(statusFailed)
		}
		return err
	})
	return command
}
