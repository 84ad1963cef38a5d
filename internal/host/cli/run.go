package cli

import (
	"cmp"
	"context"
	"errors"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/postern-sandbox/postern/internal/host/sandbox"
	"github.com/postern-sandbox/postern/internal/host/workcopy"
)

type runOptions struct {
	apply, remove, force bool
}

func (a *app) runCommand() *cobra.Command {
	var opts runOptions
	command := &cobra.Command{
		Use:   "run [-- COMMAND [ARG...]]",
		Short: "Start the sandbox, and run the agent on this terminal",
		Long: `Start the sandbox as "up" does, then run the agent here instead of in the
background: agent.command, else the image's command, else a shell. With COMMAND,
run that as "exec" does.

Your latest changes go into the agent's copy first, and its work is summed up at the end.

The exit status is the command's. The sandbox stays up until "postern down",
unless --rm is given.`,
		Example: `  postern run
  postern run -- make test
  postern run --task fix-login --apply --rm -- claude -p "Fix the login"`,
		RunE: action(func(ctx context.Context, args []string) error { return a.run(ctx, args, opts) }),
	}
	command.Flags().SetInterspersed(false)
	command.Flags().BoolVar(&opts.apply, "apply", false, "apply the agent's work if the command succeeds; it asks only about a risk")
	command.Flags().BoolVar(&opts.remove, "rm", false, "remove the sandbox afterwards, as \"down --volumes\" does, unless other work runs in it")
	command.Flags().BoolVar(&opts.force, "force", false, "with --rm, delete the private copy even if its unapplied work cannot be saved")
	rebuildFlag(command)
	return command
}

func (a *app) run(ctx context.Context, args []string, opts runOptions) (err error) {
	launcher, err := a.openLauncher(ctx)
	if err != nil {
		return err
	}
	removal := &removal{app: a, sandbox: launcher, force: opts.force}
	defer func() { err = removal.finish(ctx, err) }()
	// A failure of `up`, such as a typo in the file, must not cost the user a sandbox that was there before.
	if opts.remove {
		launcher.OnNew = removal.arm
	}
	workload := sandbox.KeepWorkload
	if len(args) == 0 {
		workload = sandbox.HoldWorkload
	}
	earlier, err := launcher.Copy()
	hadCopy := err == nil && earlier.Exists()
	if err := launcher.Up(ctx, workload); err != nil {
		return err
	}
	if opts.remove {
		if err := removal.arm(); err != nil {
			return err
		}
	}
	process := sandbox.Process{Args: args, Main: len(args) == 0}
	private, err := launcher.CopyWithSecrets(ctx)
	if errors.Is(err, sandbox.ErrShared) && !opts.apply {
		return a.execute(ctx, launcher.Sandbox, process)
	}
	if err == nil && hadCopy {
		err = a.syncFirst(ctx, private)
	}
	if err != nil {
		return err
	}
	ended := a.execute(ctx, launcher.Sandbox, process)
	status, ran := errors.AsType[exitStatus](ended)
	if !ran {
		return ended
	}
	// A Ctrl-C so far was the command's.
	afterwards, stop := signal.NotifyContext(context.WithoutCancel(ctx), os.Interrupt, syscall.SIGTERM)
	defer stop()
	if opts.apply && status == 0 {
		err := a.apply(afterwards, private, workcopy.ApplyOptions{}, false)
		if err != nil && opts.remove { // said now, as its advice is void once the sandbox has gone
			a.say("postern: %v", err)
			return errors.New("the agent's work was not applied: git takes it from where it is saved, as in `git restore --source REF PATH`")
		}
		return cmp.Or(err, ended)
	}
	if !opts.remove { // the removal says where the work is
		a.summarize(afterwards, private)
	}
	return ended
}

// syncFirst goes on if the two sides cannot be merged, since the agent is the one to mend that.
func (a *app) syncFirst(ctx context.Context, private *workcopy.Copy) error {
	synced, err := private.Sync(ctx, false)
	switch {
	case errors.As(err, new(*workcopy.Conflict)), errors.As(err, new(workcopy.Diverged)):
		a.say("Warning: the agent's copy lacks your latest changes: %v", err)
		return nil
	case err == nil && synced.Files > 0:
		a.say("%s", synced)
	}
	return err
}

// summarize says what the agent has done. The exit status stays the command's.
func (a *app) summarize(ctx context.Context, private *workcopy.Copy) {
	switch changes, err := private.Changes(ctx); {
	case err != nil:
		a.say("Warning: %v", err)
	case changes.Empty():
		a.sayNoWork(nil)
	default:
		a.say(private.ForTask("The agent's work waits in its copy: %s\n  `postern diff` shows it, and `postern apply` brings it into your folder"), changes)
	}
}
