package pipeline

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/postern-sandbox/postern/gateway/internal/approval"
	"github.com/postern-sandbox/postern/gateway/internal/snapshot"
	"github.com/postern-sandbox/postern/gateway/internal/sniff"
	"github.com/postern-sandbox/postern/gateway/internal/wire"
	"github.com/postern-sandbox/postern/internal/pattern"
	"github.com/postern-sandbox/postern/internal/policy"
	"github.com/postern-sandbox/postern/internal/record"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// serveTLS relays a TLS connection if it may. Otherwise it takes the server's place,
// to judge each request or to give a refusal that the client can read.
func (c *connection) serveTLS(dest policy.Destination, refused *refusal.Refusal) {
	// A client that sends no name checks the certificate against what it dialled.
	shown := dest.Host
	name, err := sniff.ServerName(&helloReader{connection: c, deadline: time.Now().Add(c.timeout)})
	if err != nil {
		c.drop(c.newEvent(record.KindTLS, dest), cmp.Or(refused, handshakeFailed(err)))
		return
	}
	if name != "" {
		if shown, err = pattern.ParseHost(name); err != nil {
			shown, refused = pattern.Host{Name: name}, policy.InvalidHost(err)
		}
		dest.Host = shown
	}
	event := c.newEvent(record.KindTLS, dest)
	if refused == nil {
		v := c.p.decide(c.ctx, traffic{dest: dest, isTLS: true}, event, c.askWhileConnected)
		refused = v.Refusal
		if v.Action == policy.Relay {
			if _, refused = c.relay(&v, sniff.TLS, event); refused == nil {
				return
			}
		}
	}
	c.intercept(dest, shown, event, refused)
}

// askWhileConnected holds a TLS connection for approval, unless its client leaves.
func (c *connection) askWhileConnected(ctx context.Context, request approval.Request) *refusal.Refusal {
	ctx, stop := wire.UntilHangUp(ctx, c.conn)
	defer stop()
	return c.p.parts.Approver.Approve(ctx, request)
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

func (c *connection) intercept(dest policy.Destination, shown pattern.Host, event *record.Event, refused *refusal.Refusal) {
	secure := tls.Server(wire.Batching(c.replayed()), &tls.Config{
		NextProtos:             []string{"h2", "http/1.1", "http/1.0"},
		GetCertificate:         func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return c.p.parts.Authority.Leaf(shown) },
		SessionTicketsDisabled: true,
	})
	_ = secure.SetDeadline(time.Now().Add(c.timeout))
	if err := secure.Handshake(); err != nil {
		c.drop(event, cmp.Or(refused, handshakeFailed(err)))
		return
	}
	_ = secure.SetDeadline(time.Time{})

	s := &session{connection: c, dest: dest, secure: true, refused: refused}
	ctx, end := context.WithCancelCause(c.ctx)
	defer end(nil)
	if refused == nil {
		defer c.p.watch(c.p.Current(), end, func(now *snapshot.Snapshot) *refusal.Refusal {
			return now.Policy.Approved().Connect(dest).Refusal
		})()
	}
	c.serveRequests(ctx, secure, secure.ConnectionState().NegotiatedProtocol == "h2", s)
	// With no request to carry it, a refusal would otherwise go unrecorded.
	if r := cmp.Or(refused, refusalIn(ctx)); r != nil && !s.refusedOne.Load() {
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
