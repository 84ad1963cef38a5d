package cli

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/postern-sandbox/postern/internal/atomicfile"
	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/host/consent"
	"github.com/postern-sandbox/postern/internal/host/secretsource"
	"github.com/postern-sandbox/postern/internal/host/starter"
	"github.com/postern-sandbox/postern/internal/plugin"
)

func (a *app) initCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "init [PLUGIN...]",
		Short: "Write a short postern.yaml, with the plugins that fit this folder",
		Long: `Write a short configuration with the plugins that you name, and those that the
folder's files, its git remotes and the names of your secrets point to. With an
agent among them, every other host is refused. An existing file is replaced only
if you agree.`,
		Example: `  postern init
  postern init claude-code github
  postern init -c sandbox.yaml`,
		ValidArgsFunction: cobra.FixedCompletions(plugin.BuiltIn(), cobra.ShellCompDirectiveNoFileComp),
		RunE:              action(a.writeStarter),
	}
}

func (a *app) writeStarter(ctx context.Context, plugins []string) error {
	file := cmp.Or(a.configPath, config.FileName)
	plan, err := starter.Propose(filepath.Dir(file), plugins, secretsource.IsSet)
	if err != nil {
		return usageError{err}
	}
	if _, err = os.Lstat(file); err == nil {
		err = a.confirm(ctx, file+" exists. Replace it?")
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	text := plan.Text()
	if err := atomicfile.Write(file, text, 0o644); err != nil {
		return err
	}
	if err := consent.AcceptWritten(text, file); err != nil {
		return err
	}
	a.explainPlan(file, plan)
	return nil
}

func (a *app) explainPlan(file string, plan starter.Plan) {
	a.say("Wrote %s.", file)
	for _, p := range plan {
		a.say("  %-12s %s", p.Name, p.Why())
	}
	if plan.HasAgent() {
		a.say("Only the plugins' hosts are allowed. Next:")
	} else {
		a.say("Found no agent, so every public host is allowed. To start with one: postern init claude-code (or codex, gemini). Next:")
	}
	for _, name := range plan.Missing() {
		a.say("  postern secret set %s", name)
	}
	a.say("  postern run")
}
