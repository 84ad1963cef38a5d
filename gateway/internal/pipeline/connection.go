package pipeline

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"os"
	"slices"
	"time"

	"github.com/postern-sandbox/postern/gateway/internal/sniff"
	"github.com/postern-sandbox/postern/gateway/internal/wire"
	"github.com/postern-sandbox/postern/internal/pattern"
	"github.com/postern-sandbox/postern/internal/policy"
	"github.com/postern-sandbox/postern/internal/record"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// connection is one accepted connection.
type connection struct {
	p    *Pipeline
	ctx  context.Context
	conn *wire.Accepted
	peer string
	// timeout is the time that the client has for a hello or a request's head.
	timeout time.Duration
	// first holds the bytes read so far.
	first []byte
}

// nameByAnswer names an address by the DNS answer that gave it out.
func (c *connection) nameByAnswer(to netip.AddrPort) policy.Destination {
	s := c.p.Current()
	bare := policy.Destination{Host: pattern.Host{Addr: to.Addr().Unmap()}, Port: to.Port()}
	if name := c.p.parts.Book.Invented(s.Nameserver.Block, bare.Host.Addr); name != "" {
		return policy.Destination{Host: pattern.Host{Name: name}, Port: bare.Port}
	}
	// Names can share an address. A name that must be inspected ranks first, so that it is
	// never relayed; then an allowed name; then a rule for the address itself.
	best, bestRank := bare, 0
	if s.Policy.AllowsByRule(bare) {
		bestRank = 2
	}
	for _, name := range c.p.parts.Book.Names(bare.Host.Addr) {
		named, rank := bare, 1
		named.Host.Name = name
		if decision := s.Policy.Connect(named); decision.Intercepts() {
			rank = 4
		} else if decision.Action != policy.Refuse {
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
		return time.Second, c.timeout
	case slices.Contains(serverSpeaksFirst, port):
		return 0, 100 * time.Millisecond
	}
	return 100 * time.Millisecond, min(c.timeout, shortTimeout)
}

// serve carries a connection to dest, which a name in its first bytes overrides. If refused
// is set, that is its answer, and all that is left is to find a way to deliver it.
func (c *connection) serve(dest policy.Destination, refused *refusal.Refusal) {
	event := c.newEvent(record.KindTCP, dest)
	beforeDial, _ := c.silence(dest.Port)
	protocol := c.await(event.Start.Add(beforeDial))
	if !showsName(protocol) {
		protocol = c.serveNameless(dest, protocol, event, refused)
	}
	switch protocol {
	case sniff.TLS:
		c.serveTLS(dest, refused)
	case sniff.HTTP1, sniff.HTTP2:
		c.serveRequests(c.ctx, c.replayed(), protocol == sniff.HTTP2, &session{connection: c, dest: dest, refused: refused})
	case sniff.Undecided, sniff.Opaque:
	}
}

func showsName(protocol sniff.Protocol) bool {
	return protocol != sniff.Undecided && protocol != sniff.Opaque
}

// serveNameless carries a connection that has shown no name so far. If it turns out to be
// TLS or HTTP after all, it returns that protocol, and the connection is still to be served.
func (c *connection) serveNameless(dest policy.Destination, protocol sniff.Protocol, event *record.Event, refused *refusal.Refusal) sniff.Protocol {
	_, wait := c.silence(dest.Port)
	if refused == nil {
		switch v := c.p.decide(c.ctx, traffic{dest: dest}, event, c.p.parts.Approver.Approve); {
		case v.Action == policy.Relay:
			if protocol, refused = c.relay(&v, protocol, event); refused == nil {
				return protocol
			}
		case v.Intercepts():
			refused, wait = policy.NotHTTP(dest, v.Rule), c.timeout
		default:
			refused = v.Refusal
		}
	}
	protocol = c.await(event.Start.Add(wait))
	if !showsName(protocol) {
		c.drop(event, refused)
	}
	return protocol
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

func (c *connection) newEvent(kind string, dest policy.Destination) *record.Event {
	event := &record.Event{Start: time.Now(), Peer: c.peer, Kind: kind, Port: dest.Port}
	if dest.Host != (pattern.Host{}) {
		event.Host = dest.Host.String()
	}
	return event
}

// drop refuses a connection that has no way to carry the reason: only the log has it.
func (c *connection) drop(event *record.Event, r *refusal.Refusal) {
	event.Refused(r)
	c.p.parts.Log.Record(event)
	_ = c.conn.Close()
}
