package pipeline

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"runtime/debug"
	"slices"
	"time"

	"github.com/postern-sandbox/postern/gateway/internal/eventlog"
	"github.com/postern-sandbox/postern/gateway/internal/sniff"
	"github.com/postern-sandbox/postern/gateway/internal/wire"
	"github.com/postern-sandbox/postern/internal/pattern"
	"github.com/postern-sandbox/postern/internal/policy"
	"github.com/postern-sandbox/postern/internal/refusal"
)

const (
	// maxTurnedAway bounds the connections over the limit that are kept for
	// shortPatience, to be told so.
	maxTurnedAway = 256
	shortPatience = 2 * time.Second
)

// connection is one accepted connection.
type connection struct {
	p    *Pipeline
	ctx  context.Context
	conn net.Conn
	peer string
	// patience is the time that the client has for a hello or a request's head.
	patience time.Duration
	// refused is set when the answer is known before the client has said anything.
	refused *refusal.Refusal
	// first holds the bytes read so far.
	first []byte
}

func (p *Pipeline) admit(conn net.Conn, peer string, serve func(*connection)) {
	p.running.RLock()
	defer p.running.RUnlock()
	defer func() {
		if fault := recover(); fault != nil {
			wire.Abort(conn)
			p.log.Error("a connection ended in a panic", "panic", fmt.Sprint(fault), "stack", string(debug.Stack()))
		}
		_ = conn.Close()
	}()
	now := p.spell.Load()
	defer context.AfterFunc(now.ctx, func() { wire.Abort(conn) })()

	c := &connection{p: p, ctx: now.ctx, conn: conn, peer: peer, patience: p.current.Load().limits.Handshake}
	if c.refused = p.takeSlot(); c.refused == nil {
		defer p.open.Add(-1)
		c.refused = now.refusal
		serve(c)
		return
	}
	defer p.turnedAway.Add(-1)
	if p.turnedAway.Add(1) <= maxTurnedAway {
		c.patience = min(c.patience, shortPatience)
		serve(c)
	}
}

// takeSlot counts one more in p.open, or refuses.
func (p *Pipeline) takeSlot() *refusal.Refusal {
	limit := p.current.Load().limits.Connections
	if p.open.Add(1) <= int64(limit) {
		return nil
	}
	p.open.Add(-1)
	return &refusal.Refusal{
		Code: refusal.TooManyConnections, Rule: "egress.limits.connections", RetryAfter: time.Second,
		Message:     fmt.Sprintf("the sandbox already has %d connections open, which is its limit", limit),
		Remediation: "Close some and try again. Or: " + policy.AskToChange("egress.limits.connections"),
	}
}

// nameByAnswer names an address by the DNS answer that gave it out.
func (c *connection) nameByAnswer(to netip.AddrPort) policy.Destination {
	s := c.p.current.Load()
	bare := policy.Destination{Host: pattern.Host{Addr: to.Addr().Unmap()}, Port: to.Port()}
	if name := c.p.book.Invented(s.nameserver.Block, bare.Host.Addr); name != "" {
		return policy.Destination{Host: pattern.Host{Name: name}, Port: bare.Port}
	}
	// Names can share an address. One that must be inspected wins, so that it is never
	// relayed; then one that is allowed; then a rule for the address itself.
	best, bestRank := bare, 0
	if s.policy.AllowsByRule(bare) {
		bestRank = 2
	}
	for _, name := range c.p.book.Names(bare.Host.Addr) {
		named, rank := bare, 1
		named.Host.Name = name
		if decision := s.policy.Connect(named); decision.Intercept {
			rank = 4
		} else if decision.Refusal == nil || decision.Ask != nil {
			rank = 3
		}
		if rank > bestRank {
			best, bestRank = named, rank
		}
	}
	return best
}

// serverSpeaksFirst lists the ports of FTP, SSH, Telnet, mail, MySQL, NATS and VNC.
var serverSpeaksFirst = []uint16{21, 22, 23, 25, 110, 143, 587, 3306, 4222, 5900}

// silence returns how long a client may be silent before it is taken to be waiting
// for the server, and how long if all that it can get is a refusal.
func (c *connection) silence(port uint16) (beforeDial, beforeRefusal time.Duration) {
	switch {
	case port == 80 || port == 443:
		return time.Second, c.patience
	case slices.Contains(serverSpeaksFirst, port):
		return 0, 100 * time.Millisecond
	}
	return 100 * time.Millisecond, min(c.patience, shortPatience)
}

// serve carries a connection to dest, which a name in its first bytes overrides.
func (c *connection) serve(dest policy.Destination) {
	event := c.newEvent(eventlog.KindTCP, dest)
	beforeDial, beforeRefusal := c.silence(dest.Port)
	protocol := c.await(event.Start.Add(beforeDial))
	if protocol == sniff.Undecided || protocol == sniff.Opaque {
		var r *refusal.Refusal
		if protocol, r = c.relayNameless(dest, protocol, event); r != nil {
			if r.Code == refusal.InspectionRequired {
				beforeRefusal = c.patience
			}
			if protocol = c.await(event.Start.Add(beforeRefusal)); protocol == sniff.Undecided || protocol == sniff.Opaque {
				c.drop(event, r)
			}
		}
	}
	switch protocol {
	case sniff.TLS:
		c.serveTLS(dest)
	case sniff.HTTP1, sniff.HTTP2:
		c.serveRequests(c.ctx, c.replayed(), protocol == sniff.HTTP2, &session{connection: c, dest: dest})
	case sniff.Undecided, sniff.Opaque:
	}
}

// await reads until the protocol is known, the client has stopped, or deadline.
func (c *connection) await(deadline time.Time) sniff.Protocol {
	for {
		if protocol := sniff.Detect(c.first); protocol != sniff.Undecided {
			return protocol
		}
		if err := c.readMore(deadline); errors.Is(err, os.ErrDeadlineExceeded) {
			return sniff.Undecided
		} else if err != nil {
			return sniff.Opaque
		}
	}
}

func (c *connection) readMore(deadline time.Time) error {
	_ = c.conn.SetReadDeadline(deadline)
	defer func() { _ = c.conn.SetReadDeadline(time.Time{}) }()
	c.first = slices.Grow(c.first, 2048)
	n, err := c.conn.Read(c.first[len(c.first):cap(c.first)])
	c.first = c.first[:len(c.first)+n]
	return err
}

// replayed returns the connection as if nothing had been read from it.
func (c *connection) replayed() net.Conn {
	first := bytes.NewReader(c.first)
	c.first = nil
	return wire.ReadingFrom(c.conn, io.MultiReader(first, struct{ io.Reader }{c.conn}))
}

func (c *connection) newEvent(kind string, dest policy.Destination) *eventlog.Event {
	event := &eventlog.Event{Start: time.Now(), Peer: c.peer, Kind: kind, Port: dest.Port}
	if dest.Host != (pattern.Host{}) {
		event.Host = dest.Host.String()
	}
	return event
}

// drop refuses a connection that has no way to carry the reason: the log tells it.
func (c *connection) drop(event *eventlog.Event, r *refusal.Refusal) {
	event.Refused(cmp.Or(c.refused, r))
	c.p.log.Record(event)
	_ = c.conn.Close()
}
