package cli

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/postern-sandbox/postern/internal/host/sandbox"
)

func (a *app) execCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "exec [-- COMMAND [ARG...]]",
		Short: "Run a command in the running sandbox",
		Long: `Run COMMAND, or a shell, in /workspace of the running sandbox, as the agent's user.

Input, output, signals and the exit status are those of a local command. It gets
a terminal when standard input, output and error all are one.`,
		Example: `  postern exec
  postern exec -- git status
  postern exec -- wc -l < notes.txt`,
		RunE: actionOn(a.openSandbox, func(ctx context.Context, s *sandbox.Sandbox, args []string) error {
			return a.execute(ctx, s, sandbox.Process{Args: args})
		}),
	}
	command.Flags().SetInterspersed(false) // flags after COMMAND are its own
	return command
}

// execute runs process on this command's streams, and ends with its status.
func (a *app) execute(ctx context.Context, s *sandbox.Sandbox, process sandbox.Process) error {
	process.Stdin, process.Stdout, process.Stderr = a.stdin, a.stdout, a.stderr
	status, err := s.Exec(ctx, process)
	if err != nil {
		return err
	}
	return exitStatus(status)
}
