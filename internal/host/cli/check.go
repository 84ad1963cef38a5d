package cli

import (
	"context"
	"errors"

	"github.com/spf13/cobra"

	"github.com/postern-sandbox/postern/internal/policy"
)

func (a *app) checkCommand() *cobra.Command {
	var asJSON bool
	command := &cobra.Command{
		Use:   "check [METHOD] URL|HOST:PORT",
		Short: "Say what the policy would do, and by which rule",
		Long: `Say what the policy would do with a request or a connection, and by which rule.
It sends nothing, and needs neither Docker nor the secrets' values.

The exit status is 0 if it would be allowed, and 1 if not.`,
		Example: `  postern check https://api.github.com/user
  postern check POST https://api.anthropic.com/v1/messages
  postern check --json github.com:22`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) < 1 || len(args) > 2 {
				return errors.New("expected a URL or HOST:PORT, with an optional method before it")
			}
			return nil
		},
		RunE: action(func(ctx context.Context, args []string) error {
			if len(args) == 1 {
				return a.check(ctx, "", args[0], asJSON)
			}
			return a.check(ctx, args[0], args[1], asJSON)
		}),
	}
	jsonFlag(command, &asJSON)
	return command
}

func (a *app) check(ctx context.Context, method, target string, asJSON bool) error {
	cfg, gateway, err := a.loadGateway(ctx)
	if err != nil {
		return err
	}
	rules, err := policy.New(gateway)
	if err != nil {
		return err
	}
	warnings, err := rules.Verify(cfg.Errorf)
	if err != nil {
		return err
	}
	report, err := rules.Check(method, target)
	if err != nil {
		return usageError{err}
	}
	for _, warning := range warnings {
		a.say("Warning: %s", warning)
	}
	if err := a.report(report, asJSON); err != nil {
		return err
	}
	if !report.Allowed {
		return exitStatus(statusFailed)
	}
	return nil
}
