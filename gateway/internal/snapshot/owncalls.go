package snapshot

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
	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/pattern"
	"github.com/postern-sandbox/postern/internal/policy"
	"github.com/postern-sandbox/postern/internal/record"
)

const ownCallTimeout = 30 * time.Second

// ownCalls carries the gateway's own requests: over verified TLS, through the dialer, and into the log.
type ownCalls struct {
	snapshot *Snapshot
	roots    *x509.CertPool
	log      *eventlog.Log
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
	event := &record.Event{
		Start: time.Now(), Peer: contract.GatewayPeer, Kind: record.KindHTTP, Host: host.String(), Port: dest.Port,
		Method: req.Method, Path: req.URL.EscapedPath(), Rule: "secret " + c.secret,
	}
	defer c.log.Record(event)
	judge := c.snapshot.Policy.OwnCall
	route, decision := c.snapshot.Route(req.Context(), dest, judge(dest), judge)
	r := decision.Refusal
	if r == nil {
		r = c.log.Sending(event)
	}
	if r != nil {
		event.Refused(r)
		return nil, fmt.Errorf("%w. %s", r, r.Remediation)
	}
	transport := &http.Transport{
		TLSClientConfig: &tls.Config{RootCAs: c.roots}, DisableKeepAlives: true, ForceAttemptHTTP2: true,
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			conn, _, r := c.snapshot.Dialer.Dial(ctx, route)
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
