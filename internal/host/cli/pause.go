package cli

import (
	"context"

	"github.com/spf13/cobra"
)

func (a *app) pauseCommand() *cobra.Command {
	return a.stateFlag(&cobra.Command{
		Use:   "pause",
		Short: "Cut all of the sandbox's traffic, until resume",
		Long: `Cut every connection at once, and refuse new ones until "postern resume", across
restarts too. That covers DNS, the Docker API and published ports. The agent's
processes run on, and can still change the workspace.

It reaches all of the project's tasks, also those that start later, or with --task
only that one.`,
		Example: "  postern pause",
		Args:    cobra.NoArgs,
		RunE:    a.setPause(true, "Paused: no traffic passes until `postern resume`"),
	})
}

func (a *app) resumeCommand() *cobra.Command {
	return a.stateFlag(&cobra.Command{
		Use:     "resume",
		Short:   "Let traffic pass again after pause",
		Example: "  postern resume",
		Args:    cobra.NoArgs,
		RunE:    a.setPause(false, "Resumed"),
	})
}

func (a *app) setPause(paused bool, done string) func(*cobra.Command, []string) error {
	pause := func(ctx context.Context) error {
		if a.proxyState != "" {
			proxy, _ := a.openControl(ctx) // which cannot fail for a proxy
			defer proxy.Close()
			return proxy.Pause(ctx, paused)
		}
		s, err := a.openSandbox(ctx)
		if err != nil {
			return err
		}
		return s.Pause(ctx, paused, !a.namesOneTask())
	}
	return action(func(ctx context.Context, _ []string) error {
		err := pause(ctx)
		if err == nil {
			a.say("%s", done)
		}
		return err
	})
}
