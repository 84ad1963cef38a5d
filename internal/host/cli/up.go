package cli

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/postern-sandbox/postern/internal/host/stack"
)

func (a *app) upCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "up",
		Short: "Start the sandbox, and wait until the agent is online",
		Long: `Build the images if an input changed, start the gateway and the agent, and wait
until the agent is online. agent.command runs in the background.

On a running sandbox, the policy and secrets are reloaded, and only a container
whose settings changed is replaced.

If the configuration grants more than you last accepted, it shows the difference
and asks first.`,
		Example: `  postern up
  postern up -c ci/postern.yaml`,
		Args: cobra.NoArgs,
		RunE: action(func(ctx context.Context, _ []string) error {
			sandbox, err := a.openAccepted(ctx)
			if err != nil {
				return err
			}
			return sandbox.Up(ctx, a.source, stack.StartWorkload)
		}),
	}
	rebuildFlag(command)
	return command
}
