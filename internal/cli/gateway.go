package cli

import (
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/postern-sandbox/postern/internal/control"
)

// stateFlag lets a command address `postern proxy` in place of the sandbox.
func (a *app) stateFlag(command *cobra.Command) *cobra.Command {
	command.Flags().StringVar(&a.proxyState, "state", "", "address the \"postern proxy\" that has `DIR`, in place of the sandbox")
	cobra.CheckErr(command.MarkFlagDirname("state"))
	return command
}

// openControl returns a client of the running gateway, which must be closed.
func (a *app) openControl() (control.Client, error) {
	if a.proxyState != "" {
		return control.AtSocket(filepath.Join(a.proxyState, control.SocketName)), nil
	}
	sandbox, err := a.openSandbox()
	if err != nil {
		return control.Client{}, err
	}
	return sandbox.Control(), nil
}
