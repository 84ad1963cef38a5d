package cli

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"time"

	"github.com/spf13/cobra"

	"github.com/postern-sandbox/postern/internal/control"
)

func (a *app) metricsCommand() *cobra.Command {
	var listen string
	command := &cobra.Command{
		Use:   "metrics [--listen ADDR]",
		Short: "Print the gateway's metrics, or serve them to Prometheus",
		Long: `Print the gateway's counts since its start, in Prometheus's text format. With --listen,
serve them at /metrics until Ctrl-C. The gateway itself opens no port for them.`,
		Example: "  postern metrics --listen 127.0.0.1:9464",
		Args:    cobra.NoArgs,
		RunE: a.withControl(func(ctx context.Context, gateway control.Operator) error {
			if listen == "" {
				text, err := gateway.Metrics(ctx)
				fmt.Fprint(a.stdout, text)
				return err
			}
			listener, err := new(net.ListenConfig).Listen(ctx, "tcp", listen)
			if err != nil {
				return fmt.Errorf("%w; name another address with --listen", err)
			}
			mux := http.NewServeMux()
			mux.HandleFunc("GET /metrics", func(w http.ResponseWriter, r *http.Request) {
				text, err := gateway.Metrics(r.Context())
				if err != nil {
					http.Error(w, err.Error(), http.StatusBadGateway)
					return
				}
				w.Header().Set("Content-Type", "text/plain; version=0.0.4; charset=utf-8")
				fmt.Fprint(w, text)
			})
			fmt.Fprintf(a.stdout, "http://%s/metrics\n", listener.Addr())
			return serve(ctx, listener, mux)
		}),
	}
	command.Flags().StringVar(&listen, "listen", "", "serve at `ADDR`, such as 127.0.0.1:9464")
	return a.stateFlag(command)
}

// serve ends with nil when ctx does.
func serve(ctx context.Context, listener net.Listener, handler http.Handler) error {
	server := &http.Server{Handler: handler, ReadHeaderTimeout: 10 * time.Second, BaseContext: func(net.Listener) context.Context { return ctx }}
	defer context.AfterFunc(ctx, func() { _ = server.Close() })()
	if err := server.Serve(listener); ctx.Err() == nil {
		return err
	}
	return nil
}
