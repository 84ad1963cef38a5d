package cli

import (
	"context"
	"errors"
	"io/fs"
	"os"

	"github.com/spf13/cobra"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/configedit"
	"github.com/postern-sandbox/postern/internal/pattern"
	"github.com/postern-sandbox/postern/internal/stack"
)

func (a *app) allowCommand() *cobra.Command {
	var private bool
	command := &cobra.Command{
		Use:   "allow [--private] TARGET...",
		Short: "Allow hosts, in postern.yaml and in the running sandbox",
		Long: `Add a rule that allows the targets to postern.yaml, and give the rules to the
running sandbox. A target is a name, *.name, an address or a CIDR block, with an
optional :PORT or :*. Without a port it means 80 and 443.

The rule goes last, so narrower rules keep their say. A deny of the very same
target is removed. If a wider one is in the way, nothing changes.`,
		Example: `  postern allow pypi.org files.pythonhosted.org
  postern allow '*.npmjs.org' github.com:22
  postern allow --private host.docker.internal:11434`,
		RunE: a.editRules(func(raw []byte, file string, targets []pattern.Target) (*configedit.Result, error) {
			return configedit.Allow(raw, file, targets, private)
		}),
	}
	command.Flags().BoolVar(&private, "private", false, "let the targets have private addresses")
	return command
}

// editRules makes the RunE of a command that takes targets and edits the rules.
func (a *app) editRules(edit func(raw []byte, file string, targets []pattern.Target) (*configedit.Result, error)) func(*cobra.Command, []string) error {
	return action(func(ctx context.Context, args []string) (err error) {
		if len(args) == 0 {
			return usageError{errors.New("expected a target, such as example.com or example.com:22")}
		}
		targets := make([]pattern.Target, len(args))
		for i, arg := range args {
			if targets[i], err = pattern.ParseTarget(arg); err != nil {
				return usageError{err}
			}
		}
		cfg, err := a.loadConfig()
		if err != nil { // another such command may have been writing the file just then
			cfg, err = a.loadConfig()
		}
		if _, missing := os.Lstat(a.configPath); a.configPath != "" && errors.Is(missing, fs.ErrNotExist) {
			cfg, err = config.Parse([]byte(stack.NewFile), a.configPath)
		}
		if err != nil {
			return err
		}
		running, err := stack.EditRules(ctx, cfg, a.stderr, func(raw []byte) (*configedit.Result, error) {
			return edit(raw, a.configFile(), targets)
		})
		if running {
			a.say("The running sandbox has the new rules")
		} else if err == nil {
			a.say("The sandbox is not running; the rules apply from the next `postern up`")
		}
		return err
	})
}
