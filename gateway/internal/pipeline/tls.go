package pipeline

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/postern-sandbox/postern/gateway/internal/eventlog"
	"github.com/postern-sandbox/postern/gateway/internal/sniff"
	"github.com/postern-sandbox/postern/internal/pattern"
	"github.com/postern-sandbox/postern/internal/policy"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// serveTLS relays a TLS connection if it may. Otherwise it takes the server's place,
// to judge each request or to give a refusal that the client can read.
func (c *connection) serveTLS(dest policy.Destination) {
	// A client that sends no name checks the certificate against what it dialled.
	shown := dest.Host
	name, err := sniff.ServerName(&helloReader{connection: c, deadline: time.Now().Add(c.patience)})
	if err != nil {
		c.drop(c.newEvent(eventlog.KindTLS, dest), handshakeFailed(err))
		return
	}
	if name != "" {
		if shown, err = pattern.ParseHost(name); err != nil {
			shown, c.refused = pattern.Host{Name: name}, policy.InvalidHost(err)
		}
		dest.Host = shown
	}
	event := c.newEvent(eventlog.KindTLS, dest)
	if c.refused == nil {
		var intercept bool
		if intercept, c.refused = c.relayTLS(dest, event); !intercept && c.refused == nil {
			return
		}
	}
	c.intercept(dest, shown, event)
}

// helloReader reads through connection.first, so that the hello can be sent on.
type helloReader struct {
	*connection
	offset   int
	deadline time.Time
}

func (r *helloReader) Read(p []byte) (int, error) {
	if r.offset == len(r.first) {
		if err := r.readMore(r.deadline); err != nil {
			return 0, err
		}
	}
	n := copy(p, r.first[r.offset:])
	r.offset += n
	return n, nil
}

func (c *connection) intercept(dest policy.Destination, shown pattern.Host, event *eventlog.Event) {
	secure := tls.Server(c.replayed(), &tls.Config{
		NextProtos:             []string{"h2", "http/1.1", "http/1.0"},
		GetCertificate:         func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return c.p.authority.Leaf(shown) },
		SessionTicketsDisabled: true,
	})
	_ = secure.SetDeadline(time.Now().Add(c.patience))
	if err := secure.Handshake(); err != nil {
		c.drop(event, handshakeFailed(err))
		return
	}
	_ = secure.SetDeadline(time.Time{})

	s := &session{connection: c, dest: dest, secure: true}
	ctx, end := context.WithCancelCause(c.ctx)
	defer end(nil)
	if c.refused == nil {
		defer c.p.watch(c.p.current.Load(), end, func(now *setting) *refusal.Refusal { return now.policy.Approved().Connect(dest).Refusal })()
	}
	c.serveRequests(ctx, secure, secure.ConnectionState().NegotiatedProtocol == "h2", s)
	// With no request to carry it, a refusal would otherwise go unrecorded.
	if r := cmp.Or(c.refused, refusalIn(ctx)); r != nil && !s.refusedOne.Load() {
		c.drop(event, r)
	}
}

func handshakeFailed(cause error) *refusal.Refusal {
	if errors.Is(cause, io.EOF) {
		cause = errors.New("the client closed the connection")
	}
	return &refusal.Refusal{
		Code:        refusal.HandshakeFailed,
		Message:     fmt.Sprintf("the TLS handshake with the client failed (does it trust the sandbox's CA?): %v", cause),
		Remediation: "Have the client trust the bundle in $SSL_CERT_FILE",
	}
}
