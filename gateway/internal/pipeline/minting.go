package pipeline

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/http"
	"time"

	"github.com/postern-sandbox/postern/gateway/internal/dial"
	"github.com/postern-sandbox/postern/gateway/internal/eventlog"
	"github.com/postern-sandbox/postern/gateway/internal/mint"
	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/control"
	"github.com/postern-sandbox/postern/internal/pattern"
	"github.com/postern-sandbox/postern/internal/policy"
)

const ownCallTimeout = 30 * time.Second

// ownCalls carries the gateway's own requests: over verified TLS, through the dialer, and into the log.
type ownCalls struct {
	dialer *dial.Dialer
	roots  *x509.CertPool
	record func(*eventlog.Event)
	// secret is the one that the calls are for.
	secret string
}

func (c ownCalls) client() *http.Client {
	return &http.Client{Transport: c, Timeout: ownCallTimeout, CheckRedirect: func(*http.Request, []*http.Request) error {
		return errors.New("it answered with a redirect, which the gateway does not follow with a credential")
	}}
}

func (c ownCalls) RoundTrip(req *http.Request) (*http.Response, error) {
	host, port, err := pattern.ParseAuthority(req.URL.Host)
	if err != nil || req.URL.Scheme != "https" {
		return nil, errors.New("it is not an https URL")
	}
	dest := policy.Destination{Host: host, Port: cmp.Or(port, 443)}
	event := &eventlog.Event{
		Start: time.Now(), Peer: contract.GatewayPeer, Kind: eventlog.KindHTTP, Host: host.String(), Port: dest.Port,
		Method: req.Method, Path: req.URL.EscapedPath(), Rule: "secret " + c.secret,
	}
	defer c.record(event)
	route, decision := c.dialer.Route(req.Context(), dest, c.dialer.Policy.OwnCall)
	if decision.Refusal != nil {
		event.Refused(decision.Refusal)
		return nil, fmt.Errorf("%w. %s", decision.Refusal, decision.Refusal.Remediation)
	}
	transport := &http.Transport{
		TLSClientConfig: &tls.Config{RootCAs: c.roots}, DisableKeepAlives: true, ForceAttemptHTTP2: true,
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			conn, _, r := c.dialer.Dial(ctx, route)
			if r != nil {
				return nil, r
			}
			return conn, nil
		},
	}
	resp, err := transport.RoundTrip(req)
	if err != nil {
		event.Refused(dial.Failure(dest, err))
		return nil, err
	}
	event.Status, event.Private = resp.StatusCode, route.Private
	return resp, nil
}

func (p *Pipeline) renewed(name string, err error) {
	if p.metrics.Renewed(name, err); err != nil {
		p.log.Warn("a token could not be renewed", "name", name, "error", err)
	}
}

func (p *Pipeline) source(name string) (*mint.Source, error) {
	if source := p.current.Load().sources[name]; source != nil {
		return source, nil
	}
	return nil, fmt.Errorf("the gateway has no secret %q with `oauth`; if you have just added it, run `postern up`", name)
}

// BeginLogin implements control.Operator.
func (p *Pipeline) BeginLogin(ctx context.Context, login control.Login) (page string, _ error) {
	source, err := p.source(login.Secret)
	if err == nil {
		page, err = source.BeginLogin(ctx, login.Text)
	}
	return page, p.redacted(err)
}

// FinishLogin implements control.Operator.
func (p *Pipeline) FinishLogin(ctx context.Context, login control.Login) error {
	source, err := p.source(login.Secret)
	if err == nil {
		err = source.FinishLogin(ctx, login.Text)
	}
	if err == nil {
		p.log.Info("logged in", "name", login.Secret)
	}
	return p.redacted(err)
}

func (p *Pipeline) redacted(err error) error {
	if err == nil {
		return nil
	}
	return errors.New(p.known.masks.Load().Replace(err.Error(), eventlog.Redacted))
}
