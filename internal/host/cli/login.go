package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/control"
	"github.com/postern-sandbox/postern/internal/host/browser"
	"github.com/postern-sandbox/postern/internal/host/sandbox"
	"github.com/postern-sandbox/postern/internal/secret"
)

func (a *app) loginCommand() *cobra.Command {
	var port uint16
	var noBrowser bool
	command := &cobra.Command{
		Use:   "login [NAME]",
		Short: "Log the gateway in to an OAuth or MCP server",
		Long: `Log the running gateway in for the secret NAME, or for the one of the plugin
NAME. It prints a page to visit. If the browser is on another machine, paste the
address that it ends on. For a secret with no page, it asks for a refresh token.

All of the project's tasks share the login. It stays until the last one is removed.`,
		Example: `  postern login mcp-oauth
  postern login CRM_TOKEN --port 8765`,
		Args: cobra.MaximumNArgs(1),
		RunE: action(func(ctx context.Context, args []string) error {
			cfg, err := a.loadAddressedConfig(ctx)
			if err != nil {
				return err
			}
			name, err := loginSecret(cfg, args)
			if err != nil {
				return usageError{err}
			}
			gateway, err := a.openControl(ctx)
			if err != nil {
				return err
			}
			defer gateway.Close()
			if err := a.login(ctx, gateway, name, port, !noBrowser && sandbox.IsTerminal(a.stdin)); err != nil {
				return fmt.Errorf("logging in to %s: %w", name, err)
			}
			a.say("Logged in to %s", name)
			return nil
		}),
	}
	command.Flags().Uint16Var(&port, "port", 0, "take the browser's answer at http://127.0.0.1:`PORT`/callback (default: any free one)")
	command.Flags().BoolVar(&noBrowser, "no-browser", false, "print the page, and open nothing")
	return a.stateFlag(command)
}

// loginSecret returns the one secret with `oauth` that args mean.
func loginSecret(cfg *config.Config, args []string) (string, error) {
	all := slices.DeleteFunc(cfg.SecretNames(), func(name string) bool { return cfg.Secrets[name].OAuth == nil })
	meant := slices.DeleteFunc(slices.Clone(all), func(name string) bool {
		return len(args) > 0 && name != args[0] && cfg.Secrets[name].Plugin != args[0]
	})
	switch {
	case len(meant) == 1:
		return meant[0], nil
	case len(all) == 0:
		return "", errors.New("no secret has `oauth`, so there is nothing to log in to: add one, or the plugin mcp-oauth")
	}
	return "", fmt.Errorf("expected one of the secrets %q", all)
}

func (a *app) login(ctx context.Context, gateway control.Operator, name string, port uint16, openPage bool) error {
	callback, err := browser.Listen(ctx, port)
	if err != nil {
		return fmt.Errorf("%w; name another with --port", err)
	}
	defer callback.Close()
	page, err := gateway.BeginLogin(ctx, control.Login{Secret: name, Text: callback.URL()})
	if err != nil {
		return err
	}
	finish := func(text string) error { return gateway.FinishLogin(ctx, control.Login{Secret: name, Text: text}) }
	if page == "" {
		raw, err := a.readSecret(ctx, "A new refresh token for "+name)
		if err != nil && !errors.Is(err, io.EOF) {
			return err
		}
		token, err := secret.Clean("the refresh token", raw)
		if err != nil {
			return err
		}
		return finish(token)
	}
	a.say("Open this page. If the browser is on another machine, paste here the address that it ends on.\n")
	fmt.Fprintln(a.stdout, browser.Printable(page))
	if openPage {
		browser.Open(page)
	}
	return callback.Await(ctx, page, a.stdin, finish)
}
