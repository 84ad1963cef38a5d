package cli

import (
	"context"
	"errors"
	"io/fs"
	"os"

	"github.com/spf13/cobra"

	"github.com/postern-sandbox/postern/internal/atomicfile"
)

// starterConfig is valid as it stands, and with its commented-out keys switched on.
const starterConfig = `version: 1

## The agent works in this folder, which it sees as /workspace.
agent:
  workspace: .
  hide: [.env]                    # files that the agent sees as empty
  # image: node:22                # default: Debian with a shell, curl and git
  # packages: [ripgrep]
  # command: [bash]               # what "postern run" starts
  # ports: ["3000"]               # your 127.0.0.1:3000 leads to the agent's

## The agent's variable holds a placeholder. The gateway puts the real value in
## its place, for these hosts only. Store it: postern secret set ANTHROPIC_API_KEY
# secrets:
#   ANTHROPIC_API_KEY:
#     hosts: [api.anthropic.com]

egress:
  default: allow                  # deny: only the rules' and the secrets' hosts
  # rules:
  #   - allow: [github.com, "*.npmjs.org"]
`

func (a *app) initCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "init",
		Short: "Write a short postern.yaml",
		Long:  "Write a short, commented configuration. An existing file is replaced only if you agree.",
		Example: `  postern init
  postern init -c sandbox.yaml`,
		Args: cobra.NoArgs,
		RunE: action(func(ctx context.Context, _ []string) error {
			file := a.configFile()
			_, err := os.Lstat(file)
			if err == nil {
				err = a.confirm(ctx, file+" exists. Replace it?")
			}
			if err != nil && !errors.Is(err, fs.ErrNotExist) {
				return err
			}
			if err := atomicfile.Write(file, []byte(starterConfig), 0o644); err != nil {
				return err
			}
			a.say("Wrote %s. Name your secrets in it, then start the sandbox with `postern run`.", file)
			return nil
		}),
	}
}
