package cli

import (
	"context"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/host/stack"
)

func (a *app) downCommand() *cobra.Command {
	opts := stack.DownOptions{Confirm: a.confirm}
	command := &cobra.Command{
		Use:   "down",
		Short: "Stop the sandbox, and erase its copy of the secrets",
		Long: `Remove the sandbox's containers and networks, and erase the gateway's copy of the
secrets. The agent's home folder and the certificate authority stay for the next
"up", unless --volumes is given. The workspace is never touched.`,
		Example: `  postern down
  postern down --volumes`,
		Args: cobra.NoArgs,
		RunE: action(func(ctx context.Context, _ []string) error {
			cfg, err := a.loadOrRecall()
			if err != nil {
				return err
			}
			sandbox, err := stack.Open(cfg, a.stderr)
			if err != nil {
				return err
			}
			return sandbox.Down(ctx, a.source, opts)
		}),
	}
	command.Flags().BoolVar(&opts.Volumes, "volumes", false,
		"also delete the home folder, the certificate authority, the sandbox's images and its state")
	return command
}

// loadOrRecall falls back on the sandbox last started from the configuration's
// file, so that breaking or deleting the file does not leave one that cannot be stopped.
func (a *app) loadOrRecall() (*config.Config, error) {
	cfg, loadErr := a.loadConfig()
	if loadErr == nil && cfg.File != "" {
		return cfg, nil
	}
	file, err := filepath.Abs(a.configFile())
	if err != nil {
		return nil, err
	}
	recalled, ok := stack.Recall(file)
	if !ok {
		return cfg, loadErr
	}
	if loadErr != nil {
		a.say("Warning: %v\nGoing on with the sandbox %s, which was last started from that file.", loadErr, recalled.Name)
	}
	return recalled, nil
}
