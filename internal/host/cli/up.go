package cli

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/postern-sandbox/postern/internal/host/sandbox"
)

func (a *app) upCommand() *cobra.Command {
	var dryRun bool
	command := &cobra.Command{
		Use:   "up",
		Short: "Start the sandbox, and wait until the agent is online",
		Long: `Build the images if an input changed, start the gateway and the agent, and wait
until the agent is online. agent.command runs in the background, once.

On a running sandbox, the policy and secrets are reloaded, and only a container
whose settings changed is replaced. If that would end a live session, it asks first.

If the configuration permits more than you last accepted, it shows the difference
and asks first.`,
		Example: `  postern up
  postern up --task fix-login
  postern up -c ci/postern.yaml`,
		Args: cobra.NoArgs,
		RunE: actionOn(a.openLauncher, func(ctx context.Context, s *sandbox.Launcher, _ []string) error {
			if !dryRun {
				return s.Up(ctx, sandbox.StartWorkload)
			}
			text, err := s.DryRun(ctx)
			fmt.Fprint(a.stdout, text)
			return err
		}),
	}
	command.Flags().BoolVar(&dryRun, "dry-run", false, "print what would change, and change nothing")
	rebuildFlag(command)
	return command
}
