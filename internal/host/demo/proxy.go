package demo

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"net/url"
	"os"
	"strings"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/standin"
)

const anyLoopbackPort = "127.0.0.1:0"

// proxy is the stage without containers: this process is the client of `postern proxy`.
type proxy struct {
	gateway     *server
	client      *http.Client
	port        uint16 // the stand-in's
	placeholder string
}

func (r *run) throughProxy(ctx context.Context, noEngine error) (*evidence, error) {
	internet, err := r.startStandIn(ctx, r.postern(context.WithoutCancel(ctx), standin.Verb), anyLoopbackPort, anyLoopbackPort)
	if err != nil {
		return nil, err
	}
	https, err := netip.ParseAddrPort(internet.ready.HTTPS)
	if err != nil {
		return nil, err
	}
	if err := r.configure(https, internet.ready.DNS, ""); err != nil {
		return nil, err
	}
	cfg, err := config.Load(r.path(config.FileName))
	if err != nil {
		return nil, err
	}
	p := proxy{port: https.Port(), placeholder: cfg.Secrets[keyVariable].Placeholder}
	if p.gateway, p.client, err = r.startProxy(ctx); err != nil {
		return nil, err
	}
	found := &evidence{key: r.key, noEngine: noEngine, environment: keyVariable + "=" + p.placeholder}
	if err := found.play(ctx, p, internet); err != nil {
		return nil, err
	}
	return found, nil
}

// startProxy returns the running proxy and a client of it, which trusts what an agent would.
func (r *run) startProxy(ctx context.Context) (*server, *http.Client, error) {
	r.say("Starting the proxy")
	cmd := r.postern(context.WithoutCancel(ctx), "proxy", "--listen", anyLoopbackPort, "--state", r.path("proxy"))
	gateway, err := r.startServer("the proxy", cmd, func() error { return cmd.Process.Signal(os.Interrupt) })
	if err != nil {
		return nil, nil, err
	}
	type announcement struct{ Msg, Address, CA string }
	var listening announcement
	err = gateway.await(ctx, func(output string) bool {
		for _, line := range decodeLines[announcement](output) {
			if line.Msg == "listening" {
				listening = line
			}
		}
		return listening.Address != ""
	})
	if err != nil {
		return nil, nil, err
	}
	ca, err := os.ReadFile(listening.CA)
	if err != nil {
		return nil, nil, err
	}
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(ca)
	roots.AppendCertsFromPEM(r.identity.Root)
	return gateway, &http.Client{Timeout: patience, Transport: &http.Transport{
		Proxy:           http.ProxyURL(&url.URL{Scheme: "http", Host: listening.Address}),
		TLSClientConfig: &tls.Config{RootCAs: roots},
		// A relayed connection is logged when it ends.
		DisableKeepAlives: true,
	}}, nil
}

func (p proxy) get(ctx context.Context, host string) (attempt, error) {
	target := fmt.Sprintf("https://%s:%d/", host, p.port)
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, target, nil)
	if err != nil {
		return attempt{}, err
	}
	request.Header.Set("Authorization", bearer(p.placeholder))
	result := attempt{command: fmt.Sprintf("GET %s with Authorization: Bearer $%s", target, keyVariable)}
	response, err := p.client.Do(request)
	if err != nil {
		result.failure = err.Error()
		return result, ctx.Err()
	}
	defer func() { _ = response.Body.Close() }()
	body, err := io.ReadAll(response.Body)
	if err != nil {
		result.failure = err.Error()
	}
	result.status, result.body = response.StatusCode, strings.TrimSpace(string(body))
	result.issuer = response.TLS.PeerCertificates[0].Issuer.CommonName
	return result, ctx.Err()
}

func (p proxy) log(context.Context) (string, error) {
	return p.gateway.stdout.String() + p.gateway.stderr.String(), nil
}
