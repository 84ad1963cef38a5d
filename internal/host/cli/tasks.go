package cli

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/postern-sandbox/postern/internal/host/sandbox"
	"github.com/postern-sandbox/postern/internal/termtext"
)

func (a *app) lsCommand() *cobra.Command {
	var asJSON bool
	command := &cobra.Command{
		Use:   "ls",
		Short: "List every sandbox on this machine",
		Long: `List the tasks of every project, with their state, their live sessions, the agent's
unapplied changes, the requests that wait for approval, and their ports.`,
		Example: `  postern ls
  postern ls --json | jq -r '.[] | select(.pending > 0) | .name'`,
		Args: cobra.NoArgs,
		RunE: action(func(ctx context.Context, _ []string) error {
			all, err := sandbox.List(ctx, a.host())
			if err != nil {
				return err
			}
			return a.report(listReport(all), asJSON)
		}),
	}
	jsonFlag(command, &asJSON)
	return command
}

type listReport []sandbox.Summary

func (all listReport) String() string {
	if len(all) == 0 {
		return "There is no sandbox. Start one with `postern run`."
	}
	var text, notes strings.Builder
	table := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "SANDBOX\tTASK\tSTATE\tSESSIONS\tUNAPPLIED\tWAITING\tPORTS\tFOLDER")
	for _, s := range all {
		state, unapplied, ports, folder := s.State, "-", "-", termtext.Escape(s.Folder)
		if s.Paused {
			state += ", paused"
		}
		if s.Command != nil && s.Command.ExitStatus != nil {
			state += ", ended with " + strconv.Itoa(*s.Command.ExitStatus)
		}
		if s.Unapplied != nil {
			unapplied = s.Unapplied.String()
		}
		if s.Error != "" {
			unapplied = "unknown"
			fmt.Fprintf(&notes, "%s: %s\n", s.Name, termtext.Escape(s.Error))
		}
		if len(s.Forwards) > 0 {
			ports = joinForwards(s.Forwards)
		}
		if s.FolderGone {
			folder += " (gone)"
		}
		fmt.Fprintf(table, "%s\t%s\t%s\t%d\t%s\t%d\t%s\t%s\n", s.Name, s.Task, state, s.Sessions, unapplied, s.Pending, ports, folder)
	}
	_ = table.Flush() // into memory
	return text.String() + notes.String()
}

func joinForwards(forwards []sandbox.Forward) string {
	var texts []string
	for _, forward := range forwards {
		texts = append(texts, forward.String())
	}
	return strings.Join(texts, ", ")
}

func (a *app) pruneCommand() *cobra.Command {
	opts := sandbox.DownOptions{Volumes: true, UnlessBusy: true}
	command := &cobra.Command{
		Use:   "prune",
		Short: "Remove the sandboxes that are done",
		Long: `List the sandboxes of every project in which nothing runs any more, ask, and remove
each as "down --volumes" does. Unapplied work is saved under refs/postern/ first.

A project's default task stays while it is up, unless its command has ended or its
folder is gone.`,
		Example: "  postern prune",
		Args:    cobra.NoArgs,
		RunE:    action(func(ctx context.Context, _ []string) error { return a.prune(ctx, opts) }),
	}
	forceFlag(command, &opts)
	return command
}

func (a *app) prune(ctx context.Context, opts sandbox.DownOptions) error {
	all, err := sandbox.List(ctx, a.host())
	if err != nil {
		return err
	}
	done := slices.DeleteFunc(all, func(s sandbox.Summary) bool { return !s.Done })
	if len(done) == 0 {
		a.say("No sandbox is done, so nothing was removed")
		return nil
	}
	fmt.Fprint(a.stderr, listReport(done))
	if err := a.confirm(ctx, "Remove these sandboxes, with their home folders and records? A project's logins go with its last one."); err != nil {
		return err
	}
	var failures []error
	for _, summary := range done {
		s, err := sandbox.Find(sandbox.Selector{Name: summary.Name}, a.host())
		if err == nil {
			err = s.Down(ctx, opts)
		}
		if errors.Is(err, sandbox.ErrInUse) {
			a.say("%s is in use again, and stays", summary.Name)
		} else if err != nil {
			failures = append(failures, fmt.Errorf("%s: %w", summary.Name, err))
		}
	}
	return errors.Join(failures...)
}
