package cli

import (
	"github.com/spf13/cobra"

	"github.com/postern-sandbox/postern/internal/host/ui"
)

func (a *app) denyCommand() *cobra.Command {
	return a.ruling(&cobra.Command{
		Use:   "deny TARGET|ID...",
		Short: "Deny hosts, or traffic that waits for approval",
		Long: `Add a rule that denies the targets to postern.yaml, and give the rules to the
project's running tasks, which close their connections to them. A target is written as for
"postern allow". Without a port it means every port.

The rule goes first, so it wins over every allow and over a secret's hosts.
IDs, --once and --until-restart are as for "postern allow".`,
		Example: `  postern deny telemetry.example.com
  postern deny example.com '*.example.com'`,
	}, &ui.Ruling{})
}
