package cli

import (
	"github.com/spf13/cobra"

	"github.com/postern-sandbox/postern/internal/host/ui"
)

func (a *app) allowCommand() *cobra.Command {
	ruling := &ui.Ruling{Allow: true}
	command := &cobra.Command{
		Use:   "allow [--private] TARGET|ID...",
		Short: "Allow hosts, or traffic that waits for approval",
		Long: `Add a rule that allows the targets to postern.yaml, and give the rules to the
project's running tasks. A target is a name, *.name, an address or a CIDR block, with an
optional :PORT or :*. Without a port it means 80 and 443.

The rule goes last, so narrower rules keep their say. A deny of the very same
target is removed. If a wider one is in the way, nothing changes.

An ID from "postern pending" gets a rule for exactly what was asked. With --once
or --until-restart, what waits is answered and the file stays as it is.`,
		Example: `  postern allow pypi.org files.pythonhosted.org
  postern allow '*.npmjs.org' github.com:22
  postern allow --private host.docker.internal:11434
  postern allow --once 482913`,
	}
	command.Flags().BoolVar(&ruling.Private, "private", false, "let the targets have private addresses")
	command = a.ruling(command, ruling)
	command.MarkFlagsMutuallyExclusive("private", "once", "until-restart")
	return command
}
