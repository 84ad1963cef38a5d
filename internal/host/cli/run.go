package cli

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/postern-sandbox/postern/internal/host/sandbox"
)

type runOptions struct {
	remove, force bool
}

func (a *app) runCommand() *cobra.Command {
	var opts runOptions
	command := &cobra.Command{
		Use:   "run [-- COMMAND [ARG...]]",
		Short: "Start the sandbox, and run the agent on this terminal",
		Long: `Start the sandbox as "up" does, then run the agent here instead of in the
background: agent.command, else the image's command, else a shell. With COMMAND,
run that as "exec" does.

The exit status is the command's. The sandbox stays up until "postern down",
unless --rm is given.`,
		Example: `  postern run
  postern run -- make test
  postern run --task fix-login --rm -- claude -p "Fix the login"`,
		RunE: action(func(ctx context.Context, args []string) error { return a.run(ctx, args, opts) }),
	}
	command.Flags().SetInterspersed(false)
	command.Flags().BoolVar(&opts.remove, "rm", false, "remove the sandbox afterwards, as \"down --volumes\" does, however the command ends")
	command.Flags().BoolVar(&opts.force, "force", false, "with --rm, delete the private copy even if its unapplied work cannot be saved")
	rebuildFlag(command)
	return command
}

func (a *app) run(ctx context.Context, args []string, opts runOptions) (err error) {
	launcher, err := a.openLauncher(ctx)
	if err != nil {
		return err
	}
	removal := &removal{app: a, sandbox: launcher.Sandbox, force: opts.force}
	defer func() { err = removal.finish(ctx, err) }()
	// A failure of `up`, such as a typo in the file, must not cost the user a sandbox that was there before.
	if opts.remove {
		launcher.OnNew = removal.arm
	}
	workload := sandbox.KeepWorkload
	if len(args) == 0 {
		workload = sandbox.HoldWorkload
	}
	if err := launcher.Up(ctx, workload); err != nil {
		return err
	}
	if opts.remove {
		if err := removal.arm(); err != nil {
			return err
		}
	}
	return a.execute(ctx, launcher.Sandbox, sandbox.Process{Args: args, Main: len(args) == 0})
}
