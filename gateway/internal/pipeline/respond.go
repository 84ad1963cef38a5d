package pipeline

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"

	"github.com/postern-sandbox/postern/gateway/internal/budget"
	"github.com/postern-sandbox/postern/gateway/internal/dial"
	"github.com/postern-sandbox/postern/gateway/internal/wire"
	"github.com/postern-sandbox/postern/internal/refusal"
)

func (x *exchange) interim(resp *wire.Response) {
	if resp.Status == http.StatusContinue && x.body.Continued() {
		return
	}
	if x.guard != nil {
		x.guard.Head(resp)
	}
	x.w.Interim(resp)
}

// respond passes the server's response on, masked, as it comes.
func (x *exchange) respond(resp *wire.Response) *refusal.Refusal {
	if resp.Tunnel != nil {
		return x.tunnel(resp)
	}
	sendBody, err := x.prepareBody(resp)
	if errors.Is(err, budget.ErrBusy) {
		return dial.Failure(x.verdict.dest, wire.Late(err))
	} else if err != nil {
		return &refusal.Refusal{
			Code:        refusal.Unmaskable,
			Message:     fmt.Sprintf("the response of %s cannot be checked for secrets: %v", x.verdict.dest, err),
			Remediation: "Ask for it uncompressed, with Accept-Encoding: identity",
		}
	}
	if x.guard != nil {
		x.guard.Head(resp)
	}
	x.event.Status = resp.Status
	client := &countingWriter{dst: x.w}
	client.err = x.w.Start(resp, false)
	if client.err == nil {
		err = sendBody(client)
	}
	if err == nil && client.err == nil {
		trailer := resp.TrailerFields()
		if x.guard != nil {
			x.guard.Header(trailer)
		}
		client.err = x.w.Finish(trailer)
	}
	x.event.BytesDown = client.written
	x.noteEnding(err, client.err)
	return nil
}

func (x *exchange) prepareBody(resp *wire.Response) (func(io.Writer) error, error) {
	if err := x.readGitAnswer(resp); err != nil {
		return nil, err
	}
	switch {
	case resp.Body == nil:
		return func(io.Writer) error { return nil }, nil
	case x.guard == nil:
		return func(dst io.Writer) error { return wire.PumpAhead(dst, resp.Body) }, nil
	}
	return x.guard.Body(x.ctx, x.req, resp)
}

// noteEnding records why a response that had started did not finish, if it did not.
func (x *exchange) noteEnding(bodyErr, clientErr error) {
	switch r := refusalIn(x.ctx); {
	case bodyErr == nil && clientErr == nil:
	case r != nil:
		x.event.Refused(r)
	case clientErr != nil || x.ctx.Err() != nil:
		x.event.Code = refusal.ClientLeft
	default:
		x.event.Code, x.event.Reason = refusal.BodyCut, "the response's body was cut short: "+bodyErr.Error()
	}
}

// tunnel joins client and server after a 101.
func (x *exchange) tunnel(resp *wire.Response) *refusal.Refusal {
	if x.guard != nil {
		x.guard.Head(resp)
	}
	client, err := x.w.Switch(resp)
	if client == nil {
		return dial.Failure(x.verdict.dest, err)
	}
	x.event.Status = resp.Status
	p := &pipe{ctx: x.ctx, client: client, server: resp.Tunnel, upload: x.upload, end: x.end}
	down := func() error { return x.tunnelDown(p, resp) }
	if x.reach != nil && x.reach.ReadsMessages() {
		x.runChecked(p, down)
	} else {
		p.run(func() error { return p.copy(p.server, p.client, &p.up, p.upload) }, down)
	}
	x.event.BytesUp, x.event.BytesDown = p.up, p.down
	if r := refusalIn(x.ctx); r != nil {
		x.event.Refused(r)
	}
	return nil
}

func (x *exchange) tunnelDown(p *pipe, resp *wire.Response) error {
	if x.guard == nil {
		return p.copy(p.client, p.server, &p.down, nil)
	}
	client := &countingWriter{dst: p.client}
	err := x.guard.Tunnel(resp, client, p.server)
	p.down = client.written
	if err != nil && client.err == nil && x.ctx.Err() == nil && !errors.As(err, new(*net.OpError)) {
		x.noteEnding(err, nil)
	}
	return err
}

// countingWriter keeps its first error, to tell a client's failure from a server's.
type countingWriter struct {
	dst     io.Writer
	written int64
	err     error
}

func (w *countingWriter) Write(p []byte) (n int, _ error) {
	if w.err == nil {
		n, w.err = w.dst.Write(p)
		w.written += int64(n)
	}
	return n, w.err
}
