package cli

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/postern-sandbox/postern/internal/control"
)

func (a *app) pauseCommand() *cobra.Command {
	return a.stateFlag(&cobra.Command{
		Use:   "pause",
		Short: "Cut all of the sandbox's traffic, until resume",
		Long: `Cut every connection at once, and refuse new ones until "postern resume", across
restarts too. That covers DNS, the Docker API and published ports. The agent's
processes run on, and can still change the workspace.`,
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
	return a.withControl(func(ctx context.Context, gateway control.Operator) error {
		err := gateway.Pause(ctx, paused)
		if err == nil {
			a.say("%s", done)
		}
		return err
	})
}
