package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/host/sandbox"
	"github.com/postern-sandbox/postern/internal/host/workcopy"
	"github.com/postern-sandbox/postern/internal/termtext"
)

// workCommands carry work between the user's folder and the private copy.
func (a *app) workCommands() []*cobra.Command {
	return []*cobra.Command{a.diffCommand(), a.applyCommand(), a.undoCommand(), a.syncCommand(), a.discardCommand(), a.cpCommand()}
}

// openCopy is for taking work out, which needs neither consent nor a valid configuration.
func (a *app) openCopy(ctx context.Context) (*workcopy.Copy, error) {
	s, err := a.openSandbox(ctx)
	if err != nil {
		return nil, err
	}
	return s.KeptCopy()
}

// openCopyWithSecrets is for putting files in, which are scanned for the secrets' values.
func (a *app) openCopyWithSecrets(ctx context.Context) (*workcopy.Copy, error) {
	launcher, err := a.openLauncher(ctx)
	if err != nil {
		return nil, err
	}
	return launcher.CopyWithSecrets(ctx)
}

// pathsIn spells the user's paths from folder. They start at the current folder if that lies in it.
func pathsIn(folder string, args []string) ([]string, error) {
	folder, _ = filepath.EvalSymlinks(folder) // the copy reports a folder that is gone
	here, _ := os.Getwd()
	here, _ = filepath.EvalSymlinks(here)
	if relative, err := filepath.Rel(folder, here); err != nil || !filepath.IsLocal(relative) {
		here = folder
	}
	var paths []string
	for _, arg := range args {
		full := filepath.Join(here, arg)
		if inSandbox, ok := strings.CutPrefix(path.Clean(arg)+"/", contract.Workspace+"/"); ok && !strings.HasPrefix(arg, folder) {
			full = filepath.Join(folder, inSandbox)
		} else if filepath.IsAbs(arg) {
			full = arg
		}
		relative, err := filepath.Rel(folder, full)
		if err != nil || !filepath.IsLocal(relative) || arg == "" {
			return nil, usageError{fmt.Errorf("%q is not a path in the workspace, %s", arg, folder)}
		}
		paths = append(paths, relative)
	}
	return paths, nil
}

func (a *app) diffCommand() *cobra.Command {
	var opts workcopy.DiffOptions
	command := &cobra.Command{
		Use:   "diff [--stat] [PATH...]",
		Short: "Show the agent's work that you do not have yet",
		Long: `List the agent's commits, and show what "postern apply" would change in your files.
The sandbox need not be running.`,
		Example: `  postern diff
  postern diff --stat
  postern diff src`,
		RunE: actionOn(a.openCopy, func(ctx context.Context, private *workcopy.Copy, args []string) (err error) {
			if opts.Paths, err = pathsIn(private.Folder, args); err != nil {
				return err
			}
			opts.Color = a.colours()
			changes, err := private.Diff(ctx, a.stdout, opts)
			if err == nil && changes.Empty() {
				a.sayNoWork(args)
			}
			return err
		}),
	}
	command.Flags().BoolVar(&opts.Stat, "stat", false, "count the changed lines of each file, and do not show them")
	command.ValidArgsFunction = cobra.FixedCompletions(nil, cobra.ShellCompDirectiveDefault)
	return command
}

func (a *app) sayNoWork(paths []string) {
	if len(paths) > 0 {
		a.say("The agent has no unapplied work in %s", strings.Join(paths, ", "))
	} else {
		a.say("The agent has no unapplied work")
	}
}

func (a *app) applyCommand() *cobra.Command {
	var opts workcopy.ApplyOptions
	command := &cobra.Command{
		Use:   "apply [PATH... | --branch NAME]",
		Short: "Bring the agent's work into your folder",
		Long: `List the agent's work, ask, and bring it into your folder. Commits keep their IDs,
and uncommitted changes stay uncommitted. If you have moved on, the two are merged.
With paths, only those files are brought, and no commit.

It is all or nothing: a conflict names its files and changes neither side.
"postern undo" takes it back.`,
		Example: `  postern apply
  postern apply src/login.go
  postern apply --branch agent/login`,
	}
	command.RunE = action(func(ctx context.Context, args []string) error {
		if command.Flags().Changed("branch") && (opts.Branch == "" || len(args) > 0) {
			return usageError{errors.New("--branch takes a name, and puts all the work there: give no paths with it")}
		}
		private, err := a.openCopy(ctx)
		if err != nil {
			return err
		}
		if opts.Paths, err = pathsIn(private.Folder, args); err != nil {
			return err
		}
		return a.apply(ctx, private, opts, true)
	})
	command.Flags().StringVar(&opts.Branch, "branch", "", "put the work on the new branch `NAME`, and touch no file")
	command.ValidArgsFunction = cobra.FixedCompletions(nil, cobra.ShellCompDirectiveDefault)
	return command
}

// apply shows what it is about to do. Unless alwaysAsk is set, it asks only about a risk.
func (a *app) apply(ctx context.Context, private *workcopy.Copy, opts workcopy.ApplyOptions, alwaysAsk bool) error {
	opts.Confirm = func(review workcopy.Review) error {
		fmt.Fprint(a.stderr, private.ForTask(review.Describe()))
		if !alwaysAsk && !review.Risky() {
			return nil
		}
		return a.confirm(ctx, "Apply this?")
	}
	review, err := private.Apply(ctx, opts)
	switch {
	case err != nil:
		return err
	case review.Empty():
		fmt.Fprint(a.stderr, private.ForTask(review.Describe()))
		a.sayNoWork(opts.Paths)
	case opts.Branch != "":
		a.say("The agent's work is on the branch %s", opts.Branch)
	default:
		a.say(private.ForTask("Applied: %s. `postern undo` takes that back"), review.Changes)
	}
	return nil
}

func (a *app) undoCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "undo",
		Short: "Take the last apply back",
		Long: `Take the last "postern apply" back, and keep what you have changed since. The work
can be applied again. Repeat it to take earlier ones back, up to ten.
The apply of a task is taken back with that task's --task.`,
		Example: "  postern undo",
		Args:    cobra.NoArgs,
		RunE: action(func(ctx context.Context, _ []string) error {
			private, err := sandbox.FindCopy(a.selector(), a.host())
			if err != nil {
				return err
			}
			undo := private.UndoIfLatest
			if a.task.given || a.sandboxName != "" {
				undo = private.Undo
			}
			undone, err := undo(ctx)
			if err != nil {
				return err
			}
			fmt.Fprint(a.stderr, workcopy.Review{Changes: workcopy.Changes{Files: undone.Files}}.Describe())
			a.say("Taken back: %s", undone.Changes)
			for _, note := range undone.Notes {
				a.say("%s", termtext.EscapeLines(note))
			}
			return nil
		}),
	}
}

func (a *app) syncCommand() *cobra.Command {
	var markers bool
	command := &cobra.Command{
		Use:   "sync [--conflicts]",
		Short: "Bring your later changes into the agent's copy",
		Long: `Merge your commits and uncommitted changes into the agent's copy. "postern run" does
this by itself. A conflict names its files, and changes neither side.`,
		Example: `  postern sync
  postern sync --conflicts`,
		Args: cobra.NoArgs,
		RunE: actionOn(a.openCopyWithSecrets, func(ctx context.Context, private *workcopy.Copy, _ []string) error {
			synced, err := private.Sync(ctx, markers)
			if err == nil {
				a.say("%s", synced)
			}
			return err
		}),
	}
	command.Flags().BoolVar(&markers, "conflicts", false, "leave conflict markers in the copy, for the agent to resolve")
	return command
}

func (a *app) discardCommand() *cobra.Command {
	var force bool
	command := &cobra.Command{
		Use:   "discard",
		Short: "Make the agent's copy like your folder again",
		Long: `Save the agent's unapplied work under refs/postern/ in your repository, and make its
copy like your folder again. Ignored files in the copy, such as build results, stay.`,
		Example: "  postern discard",
		Args:    cobra.NoArgs,
		RunE: actionOn(a.openCopyWithSecrets, func(ctx context.Context, private *workcopy.Copy, _ []string) error {
			err := private.Discard(ctx, force)
			if err == nil {
				a.say("The agent's copy is like your folder again")
			}
			return err
		}),
	}
	command.Flags().BoolVar(&force, "force", false, "if the work cannot be saved, delete all of the copy and make it anew")
	return command
}

func (a *app) cpCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "cp SOURCE TARGET",
		Short: "Copy files into or out of the sandbox",
		Long: `Copy a file or folder as "cp -r" does. A path in the sandbox starts with a colon, or
with "agent:", and is relative to /workspace. One outside /workspace needs a running sandbox.

What goes in is scanned for your secrets. What comes out has no device, no set-ID
bit, no .git, and no link that leads out of it. It never replaces your uncommitted
changes to a tracked file.`,
		Example: `  postern cp :dist .
  postern cp ~/Downloads/trace.log :tmp/
  postern cp agent:/tmp/report.html .`,
		Args:              cobra.ExactArgs(2),
		ValidArgsFunction: cobra.FixedCompletions(nil, cobra.ShellCompDirectiveDefault),
		RunE:              action(func(ctx context.Context, args []string) error { return a.cp(ctx, args[0], args[1]) }),
	}
}

// inSandbox reads an argument of cp that names a path in the sandbox.
func inSandbox(arg string) (name string, ok bool) {
	name, ok = strings.CutPrefix(arg, ":")
	if !ok {
		name, ok = strings.CutPrefix(arg, "agent:")
	}
	if strings.HasPrefix(name+"/", "~/") {
		name = contract.Home + name[1:]
	}
	return cmp.Or(name, "."), ok
}

func (a *app) cp(ctx context.Context, source, target string) error {
	from, out := inSandbox(source)
	to, in := inSandbox(target)
	switch {
	case in == out || source == "" || target == "":
		return usageError{errors.New("expected one path on this machine, and one in the sandbox that starts with a colon, as in `postern cp :dist .`")}
	case out:
		s, err := a.openSandbox(ctx)
		if err != nil {
			return err
		}
		private, err := s.Copy()
		if err != nil {
			return err
		}
		return s.Reaching(private, from).CopyOut(ctx, from, target)
	}
	launcher, err := a.openLauncher(ctx)
	if err != nil {
		return err
	}
	private, err := launcher.CopyWithSecrets(ctx)
	if err != nil {
		return err
	}
	return launcher.Reaching(private, to).CopyIn(ctx, source, to)
}
