package pipeline

import (
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"time"

	"github.com/postern-sandbox/postern/gateway/internal/eventlog"
	"github.com/postern-sandbox/postern/gateway/internal/quota"
	"github.com/postern-sandbox/postern/gateway/internal/sniff"
	"github.com/postern-sandbox/postern/gateway/internal/wire"
	"github.com/postern-sandbox/postern/internal/control"
	"github.com/postern-sandbox/postern/internal/policy"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// judgeRelay also refuses what may pass only if its requests are inspected.
func judgeRelay(rules *policy.Policy, dest policy.Destination, isTLS bool) policy.Decision {
	decision := rules.Connect(dest)
	if decision.HTTPOnly || isTLS && decision.Intercept {
		decision.Refusal = policy.NotHTTP(dest, decision.Rule)
	}
	return decision
}

// relayTLS carries the connection with its TLS intact, unless it must be intercepted
// or is refused.
func (c *connection) relayTLS(dest policy.Destination, event *eventlog.Event) (intercept bool, _ *refusal.Refusal) {
	_, r := c.relay(dest, sniff.TLS, event)
	if r != nil && r.Code == refusal.InspectionRequired {
		return true, nil
	}
	return false, r
}

// relayNameless carries a connection that has shown no name so far. If it turns out
// to be TLS or HTTP after all, the relay ends and that protocol is returned.
func (c *connection) relayNameless(dest policy.Destination, protocol sniff.Protocol, event *eventlog.Event) (sniff.Protocol, *refusal.Refusal) {
	if c.refused != nil {
		return protocol, c.refused
	}
	return c.relay(dest, protocol, event)
}

// relay returns a refusal only if nothing was relayed.
func (c *connection) relay(dest policy.Destination, protocol sniff.Protocol, event *eventlog.Event) (sniff.Protocol, *refusal.Refusal) {
	isTLS := protocol == sniff.TLS
	v := c.p.decide(c.ctx, event, dest, func(rules *policy.Policy, at policy.Destination) policy.Decision { return judgeRelay(rules, at, isTLS) })
	s, route, decision := v.setting, v.route, v.decision
	if decision.Refusal != nil {
		return protocol, decision.Refusal
	}
	event.Private = route.Private
	upload, r := c.p.meter.Admit(decision.Quotas, 0, 0)
	if r != nil {
		return protocol, r
	}
	server, addr, r := s.dialer.Dial(c.ctx, route)
	if r != nil {
		return protocol, r
	}
	defer func() { _ = server.Close() }()
	c.p.log.Debug("relaying", "peer", c.peer, "host", event.Host, "address", netip.AddrPortFrom(addr, dest.Port).String())

	ctx, end := context.WithCancelCause(c.ctx)
	defer end(nil)
	defer c.p.watch(s, end, func(now *setting) *refusal.Refusal { return judgeRelay(v.policyOf(now), dest.At(addr), isTLS).Refusal })()
	defer c.p.flows.noteRelay(control.Relayed{Host: event.Host, Port: dest.Port, Private: route.Private})()
	p := &pipe{client: c.conn, server: server, upload: upload, end: end}
	p.run(ctx, func() error { return c.sendFirst(p, &protocol) }, func() error { return p.copy(p.client, p.server, &p.down, nil) })

	event.BytesUp, event.BytesDown = p.up, p.down
	if r := refusalIn(ctx); r != nil {
		event.Refused(r)
		protocol = sniff.Opaque
	}
	if named := !isTLS && protocol != sniff.Opaque && protocol != sniff.Undecided; !named || p.up+p.down > 0 {
		c.p.log.Record(event)
	}
	return protocol, nil
}

// errNamed ends a relay whose client has shown a name after all.
var errNamed = errors.New("the connection carries a name")

// sendFirst sends what the client sends. While the protocol is undecided it goes on
// looking, and never sends the bytes that complete a hello's or a request's start.
func (c *connection) sendFirst(p *pipe, protocol *sniff.Protocol) error {
	for sent := 0; ; {
		if err := p.write(p.server, c.first[sent:], &p.up, p.upload); err != nil {
			return err
		}
		if sent = len(c.first); *protocol != sniff.Undecided {
			c.first = nil
			return p.copy(p.server, p.client, &p.up, p.upload)
		}
		if err := c.readMore(time.Time{}); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		if *protocol = sniff.Detect(c.first); *protocol != sniff.Undecided && *protocol != sniff.Opaque {
			return errNamed
		}
	}
}

// pipe joins two connections, and passes on a half-close or a failure of either.
type pipe struct {
	client, server net.Conn
	upload         *quota.Upload
	end            context.CancelCauseFunc
	up, down       int64
}

// run returns when both directions have ended.
func (p *pipe) run(ctx context.Context, up, down func() error) {
	defer context.AfterFunc(ctx, func() {
		if !errors.Is(context.Cause(ctx), errNamed) {
			wire.Abort(p.client)
		}
		wire.Abort(p.server)
	})()
	direction := func(carry func() error, to net.Conn) {
		if err := carry(); err != nil {
			p.end(err)
		} else if ctx.Err() == nil {
			wire.CloseWrite(to)
		}
	}
	downDone := make(chan struct{})
	go func() {
		defer close(downDone)
		direction(down, p.client)
	}()
	direction(up, p.server)
	<-downDone
}

// copy does not splice, which measured slower and holds two more descriptors.
func (p *pipe) copy(dst, src net.Conn, count *int64, upload *quota.Upload) error {
	return wire.Pump(wire.WriteFunc(func(data []byte) error { return p.write(dst, data, count, upload) }), src)
}

func (p *pipe) write(dst net.Conn, data []byte, count *int64, upload *quota.Upload) error {
	if len(data) == 0 {
		return nil
	}
	if r := upload.Add(len(data)); r != nil {
		return r
	}
	n, err := dst.Write(data)
	*count += int64(n)
	return err
}
