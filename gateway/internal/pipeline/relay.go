package pipeline

import (
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"time"

	"github.com/postern-sandbox/postern/gateway/internal/quota"
	"github.com/postern-sandbox/postern/gateway/internal/snapshot"
	"github.com/postern-sandbox/postern/gateway/internal/sniff"
	"github.com/postern-sandbox/postern/gateway/internal/wire"
	"github.com/postern-sandbox/postern/internal/control"
	"github.com/postern-sandbox/postern/internal/policy"
	"github.com/postern-sandbox/postern/internal/record"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// relay carries a connection unread. It returns a refusal only if nothing was relayed. If
// the client shows a name late, the relay ends and that protocol is returned.
func (c *connection) relay(v *verdict, protocol sniff.Protocol, event *record.Event) (sniff.Protocol, *refusal.Refusal) {
	quotas := quotasIn(v.Obligations)
	if len(quotas) < len(v.Obligations) { // only a quota can be met without reading
		return protocol, policy.NotHTTP(v.dest, v.Rule)
	}
	upload, r := c.p.parts.Meter.Admit(quotas, 0, 0)
	if r != nil {
		return protocol, r
	}
	server, addr, r := v.snapshot.Dialer.Dial(c.ctx, v.route)
	if r != nil {
		return protocol, r
	}
	defer func() { _ = server.Close() }()
	c.p.parts.Log.Debug("relaying", "peer", c.peer, "host", event.Host, "address", netip.AddrPortFrom(addr, v.dest.Port).String())

	ctx, end := context.WithCancelCause(c.ctx)
	defer end(nil)
	defer c.p.watch(v.snapshot, end, func(now *snapshot.Snapshot) *refusal.Refusal {
		return v.review(now, addr, upload, func(policy.Obligation) bool { return true })
	})()
	defer c.p.flows.noteRelay(control.Relayed{Host: event.Host, Port: v.dest.Port, Private: v.route.Private})()
	p := &pipe{ctx: ctx, client: c.conn, server: server, upload: upload, end: end}
	p.run(func() error { return c.sendFirst(p, &protocol) }, func() error { return p.copy(p.client, p.server, &p.down, nil) })

	event.BytesUp, event.BytesDown = p.up, p.down
	if r := refusalIn(ctx); r != nil {
		event.Refused(r)
		protocol = sniff.Opaque
	}
	if named := !v.isTLS && showsName(protocol); !named || p.up+p.down > 0 {
		c.p.parts.Log.Record(event)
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
		sent = len(c.first)
		if *protocol != sniff.Undecided {
			c.first = nil
			return p.copy(p.server, p.client, &p.up, p.upload)
		}
		if err := c.readMore(time.Time{}); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		*protocol = sniff.Detect(c.first)
		if showsName(*protocol) {
			return errNamed
		}
	}
}

// pipe joins two connections, and passes on a half-close or a failure of either.
type pipe struct {
	ctx            context.Context
	client, server net.Conn
	upload         *quota.Upload
	end            context.CancelCauseFunc
	up, down       int64
}

// run returns when both directions have ended.
func (p *pipe) run(up, down func() error) {
	defer context.AfterFunc(p.ctx, func() {
		if !errors.Is(context.Cause(p.ctx), errNamed) {
			wire.Abort(p.client)
		}
		wire.Abort(p.server)
	})()
	direction := func(carry func() error, to net.Conn) {
		if err := carry(); err != nil {
			p.end(err)
		} else if p.ctx.Err() == nil {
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
	if err := p.ctx.Err(); err != nil { // the connections are closed a little later
		return err
	}
	if r := upload.Add(len(data)); r != nil {
		return r
	}
	n, err := dst.Write(data)
	*count += int64(n)
	return err
}
