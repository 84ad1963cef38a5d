package cli

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/postern-sandbox/postern/internal/host/stack"
)

func (a *app) runCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "run [-- COMMAND [ARG...]]",
		Short: "Start the sandbox, and run the agent on this terminal",
		Long: `Start the sandbox as "up" does, then run the agent here instead of in the
background: agent.command, else the image's command, else a shell. With COMMAND,
run that as "exec" does.

The exit status is the command's. The sandbox stays up until "postern down".`,
		Example: `  postern run
  postern run -- make test`,
		RunE: action(func(ctx context.Context, args []string) error {
			sandbox, err := a.openAccepted(ctx)
			if err != nil {
				return err
			}
			workload := stack.KeepWorkload
			if len(args) == 0 {
				workload = stack.HoldWorkload
			}
			if err := sandbox.Up(ctx, a.source, workload); err != nil {
				return err
			}
			defer sandbox.ReportGit(context.WithoutCancel(ctx)) // a Ctrl-C was the command's
			return a.execute(ctx, sandbox, stack.Process{Args: args, Main: len(args) == 0})
		}),
	}
	command.Flags().SetInterspersed(false)
	rebuildFlag(command)
	return command
}
