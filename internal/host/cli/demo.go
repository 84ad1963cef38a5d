package cli

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/postern-sandbox/postern/internal/host/demo"
)

func (a *app) demoCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "demo",
		Short: "Show the whole job against a stand-in API",
		Long: `Start a stand-in API and a sandbox, show what the agent, the API and the gateway's
log each saw, check it, and remove both again. It needs no account, and uses none
of your configuration, secrets or sandboxes. The first run builds the images,
which stay for later sandboxes.

Without a Docker engine it shows what it can through "postern proxy".`,
		Example: "  postern demo",
		Args:    cobra.NoArgs,
		RunE: action(func(ctx context.Context, _ []string) error {
			executable, err := os.Executable()
			if err != nil {
				return fmt.Errorf("finding the postern binary: %w", err)
			}
			// A closed terminal or pipe must not end the process before it has cleaned up.
			ctx, stop := signal.NotifyContext(ctx, syscall.SIGHUP)
			defer stop()
			brokenPipes := make(chan os.Signal, 1)
			signal.Notify(brokenPipes, syscall.SIGPIPE)
			defer signal.Stop(brokenPipes)
			return demo.Run(ctx, demo.Options{Executable: executable, Out: a.stdout, Progress: a.stderr, Color: a.colours()})
		}),
	}
}
