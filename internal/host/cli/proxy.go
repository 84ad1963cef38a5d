package cli

import (
	"context"
	"fmt"
	"net"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/postern-sandbox/postern/gateway"
	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/host/consent"
	"github.com/postern-sandbox/postern/internal/host/sandbox"
)

func (a *app) proxyCommand() *cobra.Command {
	opts := gateway.ProxyOptions{Log: a.stdout}
	ask := a.consent
	opts.Load = func(ctx context.Context) (contract.Setup, error) {
		setup, err := a.loadSetup(ctx, ask)
		if !a.yes {
			ask = func(_ context.Context, review *consent.Review) error {
				return a.refuse(review, "a running proxy does not ask: start it again to accept them")
			}
		}
		return setup, err
	}
	command := &cobra.Command{
		Use:   "proxy --listen ADDR --state DIR",
		Short: "Run the gateway alone, as an HTTP proxy",
		Long: `Run the gateway as an HTTP proxy, without Docker or root. It writes the certificate
that clients must trust to DIR/ca.crt, logs to standard output, and reads the
configuration and secrets again on SIGHUP.

Unless ADDR is a loopback address, clients need the token in DIR/token, which the
proxy makes: http://postern:TOKEN@HOST:PORT.

It confines nothing: a program can ignore the proxy.`,
		Example: `  postern proxy --listen 127.0.0.1:3128 --state ~/.local/state/postern-proxy
  curl --proxy 127.0.0.1:3128 --cacert ~/.local/state/postern-proxy/ca.crt https://example.com`,
		Args: cobra.NoArgs,
		RunE: action(func(ctx context.Context, _ []string) error {
			if _, _, err := net.SplitHostPort(opts.Listen); err != nil {
				return usageError{fmt.Errorf("--listen %q: expected HOST:PORT, such as 127.0.0.1:3128", opts.Listen)}
			}
			reload := make(chan os.Signal, 1)
			signal.Notify(reload, syscall.SIGHUP)
			defer signal.Stop(reload)
			opts.Reload = reload
			return gateway.RunProxy(ctx, opts)
		}),
	}
	command.Flags().StringVar(&opts.Listen, "listen", "", "accept connections at `ADDR`, such as 127.0.0.1:3128")
	command.Flags().StringVar(&opts.StateDir, "state", "", "keep the certificate authority in `DIR`")
	command.Flags().BoolVar(&opts.NoToken, "no-token", false, "ask for no token, so that whoever can reach ADDR can have the secrets used")
	cobra.CheckErr(command.MarkFlagRequired("listen"))
	cobra.CheckErr(command.MarkFlagRequired("state"))
	cobra.CheckErr(command.MarkFlagDirname("state"))
	return command
}

// loadSetup asks for consent only to a file that a sandbox has used: the proxy alone
// gives nobody a way to write it.
func (a *app) loadSetup(ctx context.Context, ask consent.Ask) (contract.Setup, error) {
	cfg, err := a.loadConfig()
	var review *consent.Review
	if err == nil && consent.Used(cfg) {
		review, err = consent.Check(cfg)
	}
	if review != nil {
		err = review.Obtain(ctx, ask)
	}
	if err != nil {
		return contract.Setup{}, err
	}
	return sandbox.ResolveSetup(ctx, cfg, review, a.stderr)
}
