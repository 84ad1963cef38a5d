// Package body holds the start of a request's body, or all of it, so that it can be
// checked before the server sees the request.
package body

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"sync"

	"github.com/postern-sandbox/postern/gateway/internal/budget"
	"github.com/postern-sandbox/postern/gateway/internal/wire"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// How much of a body is held.
const (
	// Glance is little enough that holding it never waits for memory.
	Glance = budget.Allowance / 2
	// MaxDocument bounds a form, or a request of GraphQL or MCP.
	MaxDocument = 8 << 20
	// MaxUpload bounds a body that may carry a file. The largest are Telegram's and
	// Lambda's 50 MB, the second in base64.
	MaxUpload = 72 << 20
)

// Body is the body of one request. Until Restore, read it only through its methods.
type Body struct {
	Request *wire.Request

	ctx       context.Context
	responder wire.Responder
	held      *budget.Buffer // nil until something is read
	whole     bool
	continued bool
}

// Of returns the body of req. It answers an Expect header through responder when it starts to read.
func Of(ctx context.Context, req *wire.Request, responder wire.Responder) Body {
	return Body{Request: req, ctx: ctx, responder: responder, whole: req.Body == nil}
}

// Held returns what has been read, and whether that is all.
func (b *Body) Held() (data []byte, whole bool) {
	if b.held == nil {
		return nil, b.whole
	}
	return b.held.Bytes, b.whole
}

// Continued reports whether the client has been sent 100 Continue.
func (b *Body) Continued() bool { return b.continued }

func (b *Body) start() {
	if b.held != nil {
		return
	}
	b.held, b.continued = b.Request.Memory.NewBuffer(b.ctx), b.Request.Header.HasToken("Expect", "100-continue")
	if b.continued {
		b.responder.Interim(&wire.Response{Status: http.StatusContinue})
	}
}

// Hold reads until the body ends or more than limit bytes are held. It waits for memory if need be.
func (b *Body) Hold(limit int) *refusal.Refusal {
	if b.whole {
		return nil
	}
	b.start()
	// To ask for all at once keeps many requests from each waiting with a part.
	err := b.held.Grow(int(min(b.Request.Length, int64(limit))) + 1)
	if err == nil {
		b.whole, err = b.held.Fill(b.Request.Body, limit)
	}
	if err == nil {
		return nil
	}
	r, _ := errors.AsType[*refusal.Refusal](err)
	return cmp.Or(r, refusal.Invalid("its body ends early"))
}

// parsing lets one large body be parsed at a time. A parser's copies take a multiple of the
// body, and the gateway's base memory has room for those of one.
var parsing sync.Mutex

// Whole returns all of the body as the server will read it, for a parser that waits for
// nothing and then calls done. If that cannot be had within limit, it returns the refusal
// that unreadable makes of the reason.
func (b *Body) Whole(limit int, unreadable func(error) *refusal.Refusal) (data []byte, done func(), _ *refusal.Refusal) {
	switch {
	case b.Request.Upgrade != "":
		return nil, nil, unreadable(errors.New("it would switch to another protocol"))
	case b.Request.Header.Has("Content-Encoding"):
		return nil, nil, unreadable(errors.New("its body is compressed"))
	}
	if r := b.Hold(limit); r != nil {
		return nil, nil, r
	}
	data, whole := b.Held()
	switch {
	case !whole || len(data) > limit:
		return nil, nil, unreadable(fmt.Errorf("its body is larger than %d MiB", limit>>20))
	case len(data) <= Glance:
		return data, func() {}, nil
	}
	parsing.Lock()
	return data, parsing.Unlock, nil
}

// Reader reads the body from its start, and holds what it reads.
func (b *Body) Reader() io.Reader {
	data, whole := b.Held()
	if whole {
		return bytes.NewReader(data)
	}
	b.start()
	return io.MultiReader(bytes.NewReader(data), io.TeeReader(b.Request.Body, b.held))
}

// Restore makes Request.Body whole again, with start in place of what is held. The memory
// is given back as soon as start has been read.
func (b *Body) Restore(start []byte) {
	if b.held == nil {
		return
	}
	req := b.Request
	if req.Length != wire.Unknown {
		req.Length += int64(len(start) - len(b.held.Bytes))
	}
	b.held.Bytes = start // an edited form takes the place of the original, and of its charge
	restored := &replay{start: start, held: b.held, rest: req.Body}
	if b.whole {
		restored.rest = http.NoBody
	}
	req.Body, b.held = restored, nil
}

type replay struct {
	start []byte
	held  *budget.Buffer // nil once start has been read
	rest  io.Reader
}

func (r *replay) Read(p []byte) (int, error) {
	if r.held == nil {
		return r.rest.Read(p)
	}
	n := copy(p, r.start)
	r.start = r.start[n:]
	r.held.Moved()
	if len(r.start) == 0 {
		r.held.Release()
		r.start, r.held = nil, nil
	}
	return n, nil
}
