package demo

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"net/url"
	"os"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/standin"
)

const anyLoopbackPort = "127.0.0.1:0"

// throughProxy is the demo without containers: this process is the stand-in, and also
// the client of `postern proxy`.
func (r *run) throughProxy(ctx context.Context) error {
	stdin, in := io.Pipe()
	out, stdout := io.Pipe()
	go func() { stdout.CloseWithError(standin.Serve(stdin, stdout)) }()
	internet, err := r.startStandIn(in, in.Close, out, anyLoopbackPort, anyLoopbackPort)
	if err != nil {
		return err
	}
	https := netip.MustParseAddrPort(internet.ready.HTTPS)
	if err := r.configure(https, internet.ready.DNS, ""); err != nil {
		return err
	}
	cfg, err := config.Load(r.path(config.FileName))
	if err != nil {
		return err
	}
	r.environment = keyVariable + "=" + cfg.Secrets[keyVariable].Placeholder
	client, err := r.startProxy(ctx)
	if err != nil {
		return err
	}
	get := func(host string) (response, error) {
		request, err := http.NewRequestWithContext(ctx, http.MethodGet, fmt.Sprintf("https://%s:%d/", host, https.Port()), nil)
		if err != nil {
			return response{}, err
		}
		request.Header.Set("Authorization", bearer(r.placeholder()))
		answer, err := client.Do(request)
		if err != nil {
			return response{}, err
		}
		defer func() { _ = answer.Body.Close() }()
		body, err := io.ReadAll(answer.Body)
		return response{answer.StatusCode, strings.TrimSpace(string(body))}, err
	}
	return r.exercise(ctx, internet, get, r.proxyLog)
}

func (r *run) proxyLog() (string, error) {
	log, err := os.ReadFile(r.path("proxy.log"))
	return string(log), err
}

// startProxy returns a client of the running proxy, which trusts what an agent would.
func (r *run) startProxy(ctx context.Context) (*http.Client, error) {
	r.say("Starting the proxy")
	output, err := os.Create(r.path("proxy.log"))
	if err != nil {
		return nil, err
	}
	defer func() { _ = output.Close() }()
	running, stop := context.WithCancel(ctx)
	cmd := r.postern(running, "proxy", "--listen", anyLoopbackPort, "--state", r.path("proxy"))
	cmd.Stdout, cmd.Stderr = output, output
	var proxy errgroup.Group
	proxy.Go(func() error {
		defer stop()
		return cmd.Run()
	})
	r.atEnd(func(context.Context) error {
		stop()
		_ = proxy.Wait() // it reports the interruption
		return nil
	})

	var listening struct{ Msg, Address, CA string }
	var log string
	err = poll(running, func() (_ bool, err error) {
		log, err = r.proxyLog()
		for line := range strings.Lines(log) {
			if json.Unmarshal([]byte(line), &listening) == nil && listening.Msg == "listening" {
				return true, nil
			}
		}
		return false, err
	})
	if err != nil {
		log, _ = r.proxyLog()
		return nil, fmt.Errorf("the proxy did not start: %s", cmp.Or(log, err.Error()))
	}
	ca, err := os.ReadFile(listening.CA)
	if err != nil {
		return nil, err
	}
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(ca)
	roots.AppendCertsFromPEM(r.identity.Root)
	return &http.Client{Timeout: waitTimeout, Transport: &http.Transport{
		Proxy:           http.ProxyURL(&url.URL{Scheme: "http", Host: listening.Address}),
		TLSClientConfig: &tls.Config{RootCAs: roots},
		// A relayed connection is logged when it ends.
		DisableKeepAlives: true,
	}}, nil
}
