package cli

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/postern-sandbox/postern/internal/host/consent"
	"github.com/postern-sandbox/postern/internal/host/sandbox"
)

func (a *app) renderCommand() *cobra.Command {
	var dir string
	command := &cobra.Command{
		Use:   "render [-o DIR]",
		Short: "Print or write the sandbox as a plain Compose project",
		Long: `Validate the configuration, and print the Compose file. That needs neither Docker
nor the secrets' values.

With -o, write a folder in which "docker compose up" starts the sandbox without
Postern. Compose takes each secret from the variable of its name, and gives it
to the gateway only. Where no image registry answers, run "postern build" first.`,
		Example: `  postern render
  postern render -o ../sandbox && cd ../sandbox && docker compose up -d`,
		Args: cobra.NoArgs,
		RunE: action(func(ctx context.Context, _ []string) error { return a.render(ctx, dir) }),
	}
	command.Flags().StringVarP(&dir, "output", "o", "", "write compose.yaml, .env and the build context into `DIR`")
	cobra.CheckErr(command.MarkFlagDirname("output"))
	return command
}

func (a *app) render(ctx context.Context, dir string) error {
	cfg, err := a.loadConfig()
	if err != nil {
		return err
	}
	plain := sandbox.Plain{Config: cfg, Host: a.host()}
	if dir == "" {
		text, err := plain.YAML(ctx)
		if err == nil {
			_, err = a.stdout.Write(text)
		}
		return err
	}
	review, err := consent.Check(cfg)
	if err != nil {
		return err
	}
	if err := review.Obtain(ctx, a.consent); err != nil {
		return err
	}
	plain.Accepted = review.Content
	if err := plain.Write(ctx, dir); err != nil {
		return err
	}
	a.say("Wrote %s. In that folder, run `docker compose up -d`.", dir)
	if !cfg.Agent.Share {
		a.say("  The agent works in its folder ./workspace: put a clone of your project there.")
	}
	for _, name := range cfg.ValueNames() {
		a.say("  It takes %s from the variable of that name.", name)
	}
	return nil
}
