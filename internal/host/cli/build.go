package cli

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/postern-sandbox/postern/internal/host/image"
	"github.com/postern-sandbox/postern/internal/host/sandbox"
)

func (a *app) buildCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "build",
		Short: "Prepare the sandbox's images",
		Long: `Build the gateway's and the agent's images, unless they are up to date. "up" does
this by itself.

Plain Compose needs it where no image registry answers: the base is then
made from this machine's Debian packages.`,
		Example: "  postern build && docker compose up -d",
		Args:    cobra.NoArgs,
		RunE: actionOn(a.openLauncher, func(ctx context.Context, s *sandbox.Launcher, _ []string) error {
			if err := s.Build(ctx); err != nil {
				return err
			}
			a.say("%s and %s are up to date", image.GatewayName(s.Project), image.AgentName(s.Project))
			return nil
		}),
	}
}
