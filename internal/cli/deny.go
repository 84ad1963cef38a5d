package cli

import (
	"github.com/spf13/cobra"

	"github.com/postern-sandbox/postern/internal/configedit"
)

func (a *app) denyCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "deny TARGET...",
		Short: "Deny hosts, in postern.yaml and in the running sandbox",
		Long: `Add a rule that denies the targets to postern.yaml, and give the rules to the
running sandbox, which closes its connections to them. A target is written as for
"postern allow". Without a port it means every port.

The rule goes first, so it wins over every allow and over a secret's hosts.`,
		Example: `  postern deny telemetry.example.com
  postern deny example.com '*.example.com'`,
		RunE: a.editRules(configedit.Deny),
	}
}
