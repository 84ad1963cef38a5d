package cli

import (
	"context"
	"fmt"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/postern-sandbox/postern/internal/control"
	"github.com/postern-sandbox/postern/internal/host/sandbox"
	"github.com/postern-sandbox/postern/internal/record"
)

// stateFlag lets a command address `postern proxy` in place of the sandbox.
func (a *app) stateFlag(command *cobra.Command) *cobra.Command {
	command.Flags().StringVar(&a.proxyState, "state", "", "address the \"postern proxy\" that has `DIR`, in place of the sandbox")
	cobra.CheckErr(command.MarkFlagDirname("state"))
	return command
}

// openControl returns a client of the running gateway, which must be closed.
func (a *app) openControl(ctx context.Context) (control.Client, error) {
	if a.proxyState != "" {
		return control.AtSocket(filepath.Join(a.proxyState, control.SocketName)), nil
	}
	s, err := a.openSandbox(ctx)
	if err != nil {
		return control.Client{}, err
	}
	return s.Control(), nil
}

// openEveryControl is openControl for each running task of the project, unless the user has named one.
func (a *app) openEveryControl(ctx context.Context) (gateways []control.Client, _ error) {
	if a.proxyState != "" || a.namesOneTask() {
		gateway, err := a.openControl(ctx)
		return []control.Client{gateway}, err
	}
	s, err := a.openSandbox(ctx)
	if err != nil {
		return nil, err
	}
	tasks, err := s.RunningTasks(ctx)
	if err == nil && len(tasks) == 0 {
		err = sandbox.ErrNotRunning
	}
	for _, task := range tasks {
		gateways = append(gateways, task.Control())
	}
	return gateways, err
}

func (a *app) namesOneTask() bool { return a.task.given || a.sandboxName != "" }

// withControl makes the RunE of a command of the running gateway.
func (a *app) withControl(run func(context.Context, control.Operator) error) func(*cobra.Command, []string) error {
	return actionOn(a.openControl, func(ctx context.Context, gateway control.Client, _ []string) error {
		defer gateway.Close()
		return run(ctx, gateway)
	})
}

// openRecord returns the gateway's record, whether or not it runs.
func (a *app) openRecord(ctx context.Context) (record.Source, error) {
	if a.proxyState != "" {
		dir := filepath.Join(a.proxyState, record.Dir)
		if _, err := os.Stat(dir); err != nil {
			return nil, fmt.Errorf("no proxy has used %s: %w", a.proxyState, err)
		}
		return record.InDir(dir), nil
	}
	s, err := a.openSandbox(ctx)
	if err != nil {
		return nil, err
	}
	return s.Record(), nil
}
