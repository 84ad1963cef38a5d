package cli

import (
	"context"
	"crypto/rand"
	"fmt"
	"net"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/postern-sandbox/postern/internal/control"
	"github.com/postern-sandbox/postern/internal/host/browser"
	"github.com/postern-sandbox/postern/internal/host/ui"
)

func (a *app) uiCommand() *cobra.Command {
	var port uint16
	var open bool
	command := &cobra.Command{
		Use:   "ui",
		Short: "Watch the sandbox, and decide for it, in a browser",
		Long: `Serve a page on 127.0.0.1 until Ctrl-C, and print its address. The address holds a
token: whoever has it can change the sandbox's rules.`,
		Example: "  postern ui --open",
		Args:    cobra.NoArgs,
		RunE: a.withControl(func(ctx context.Context, gateway control.Operator) error {
			page := &ui.Server{Name: filepath.Base(a.proxyState), Token: rand.Text(), Gateway: gateway, Rule: a.rule}
			if a.proxyState == "" {
				s, err := a.openSandbox(ctx)
				if err != nil {
					return err
				}
				page.Name = s.Name()
				a.task.given = true // the page answers the questions of its own task
			}
			var err error
			if page.Record, err = a.openRecord(ctx); err != nil {
				return err
			}
			listener, err := new(net.ListenConfig).Listen(ctx, "tcp4", fmt.Sprintf("127.0.0.1:%d", port))
			if err != nil {
				return fmt.Errorf("%w; name another with --port", err)
			}
			page.Host = listener.Addr().String()
			fmt.Fprintln(a.stdout, page.URL())
			if open {
				browser.Open(page.URL())
			}
			return serve(ctx, listener, page.Handler())
		}),
	}
	command.Flags().Uint16Var(&port, "port", 0, "listen on `PORT` (default: any free one)")
	command.Flags().BoolVar(&open, "open", false, "open the page; other users of this machine can then see its token in the list of processes")
	return a.stateFlag(command)
}
