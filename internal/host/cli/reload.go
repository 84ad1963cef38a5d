package cli

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/postern-sandbox/postern/internal/host/sandbox"
)

func (a *app) reloadCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "reload",
		Short: "Give the running gateway the current policy and secrets",
		Long: `Read the configuration and the secrets again, and hand them to the gateway of each
of the project's tasks. Nothing restarts. If either is bad, the old ones stay in force.

Changes to the containers themselves, such as mounts, ports or a new secret's
variable, need "postern up"; reload says when it sees one.`,
		Example: "  postern secret set GITHUB_TOKEN && postern reload",
		Args:    cobra.NoArgs,
		RunE: actionOn(a.openLauncher, func(ctx context.Context, s *sandbox.Launcher, _ []string) error {
			needUp, err := s.Reload(ctx)
			if err != nil {
				return err
			}
			a.say("Reloaded the policy and the secrets")
			for _, sentence := range needUp {
				a.say("%s", sentence)
			}
			return nil
		}),
	}
}
