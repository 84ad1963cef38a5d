package wire

import (
	"bufio"
	"context"
	"errors"
	"io"
	"log"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/postern-sandbox/postern/gateway/internal/budget"
	"github.com/postern-sandbox/postern/internal/refusal"
)

const (
	// idleTimeout outlasts clients' own pools, so that they are the ones to close.
	idleTimeout = 15 * time.Minute
	// A client that has stopped sending may have left, or may only have half-closed.
	// It counts as gone once the response is quiet for halfCloseGrace.
	halfCloseGrace = 500 * time.Millisecond
	// watchAfter spares a quick exchange the cost of watching for its client to leave.
	watchAfter = 10 * time.Millisecond
	// An unread upload is drained, or closing would reset the response away.
	lingerQuiet = 2 * time.Second
	lingerTotal = 30 * time.Second
)

// ErrClientLeft is the cause that ends a request's context when its client goes.
var ErrClientLeft = errors.New("the client left")

// Server serves the gateway's side of a client's connection.
type Server struct {
	Handler Handler
	// MaxHead bounds a request's head, and HeadTimeout the time to send it.
	MaxHead     int
	HeadTimeout time.Duration
	Memory      *budget.Budget
	ErrorLog    *log.Logger
}

// ServeHTTP1 serves conn until it ends, and closes it.
func (s *Server) ServeHTTP1(ctx context.Context, conn net.Conn) {
	defer context.AfterFunc(ctx, func() { Abort(conn) })()
	defer func() { _ = conn.Close() }()
	r, w := bufio.NewReader(inBatches(conn)), bufio.NewWriter(inBatches(conn))
	next := make(chan error, 1)
	for {
		x := &exchange1{conn: conn, r: r, w: w, next: next}
		if !s.serveOne(ctx, x) {
			return
		}
		_ = conn.SetReadDeadline(time.Now().Add(idleTimeout))
		if x.awaitMore() != nil {
			return
		}
	}
}

// serveOne reports whether the connection can take another request.
func (s *Server) serveOne(ctx context.Context, x *exchange1) bool {
	memory := s.Memory.NewShare()
	defer memory.Release()
	if bufferedHead(x.r) == 0 {
		_ = x.conn.SetReadDeadline(time.Now().Add(s.HeadTimeout))
	}
	var err error
	x.req, x.last, err = readRequest(x.r, headLimit{ctx, s.MaxHead, memory})
	if err == nil {
		_ = x.conn.SetReadDeadline(time.Time{})
		return x.serve(ctx, s.Handler)
	}
	if isInvalid(err) || isTimeout(err) || errors.Is(err, budget.ErrBusy) {
		memory.Release()
		x.req = &Request{Version: 11}
		s.Handler.Reject(err, x)
		x.linger()
	}
	return false
}

func isInvalid(err error) bool {
	return errors.Is(err, ErrHeadTooLarge) || errors.As(err, new(MalformedError))
}

func isTimeout(err error) bool {
	var netErr net.Error
	return errors.As(err, &netErr) && netErr.Timeout()
}

// exchange1 is one request and its response on an HTTP/1 connection.
type exchange1 struct {
	conn net.Conn
	r    *bufio.Reader
	w    *bufio.Writer
	req  *Request

	reading  sync.Mutex // held while the request's body is read
	source   io.Reader
	readErr  error
	bodyRead atomic.Int64
	consumed atomic.Bool
	// watch starts the wait for what follows the request, and next gets its outcome.
	watch *time.Timer
	next  chan error
	grace atomic.Pointer[time.Timer]

	writing                           sync.Mutex // orders interim responses and the head
	body                              bodyWriter
	started, finished, switched, last bool
}

// serve reports whether the connection can take another request.
func (x *exchange1) serve(ctx context.Context, handler Handler) bool {
	ctx, x.req.End = context.WithCancelCause(ctx)
	defer x.req.End(nil)
	if x.req.Body == nil {
		x.watchClient()
	} else {
		x.source, x.req.Body = x.req.Body, ReadFunc(x.readBody)
		defer x.watchUnread(ctx).Stop()
	}
	handler.Handle(ctx, x.req, x)
	x.req.Memory.Release()
	switch {
	case x.switched:
	case !x.finished && x.started && !x.body.chunked && x.body.left == Unknown:
		Abort(x.conn) // nothing else would tell this body from a whole one
	case !x.finished:
		_ = x.w.Flush()
		cut(x.conn)
	case !x.consumed.Load():
		x.linger()
	default:
		return !x.last
	}
	return false
}

// ReadFunc is a function as a reader.
type ReadFunc func([]byte) (int, error)

func (f ReadFunc) Read(p []byte) (int, error) { return f(p) }

func (x *exchange1) readBody(p []byte) (n int, err error) {
	x.reading.Lock()
	defer x.reading.Unlock()
	if x.readErr != nil {
		return 0, x.readErr
	}
	n, x.readErr = x.source.Read(p)
	x.bodyRead.Add(int64(n))
	switch {
	case errors.Is(x.readErr, io.EOF):
		x.watchClient()
	case isInvalid(x.readErr):
		x.req.End(refusal.Invalid(x.readErr.Error()))
	case x.readErr != nil:
		x.req.End(ErrClientLeft)
	}
	return n, x.readErr
}

// watchUnread notices a client that leaves while at most the start of its body has been
// read, as when it waits for approval.
func (x *exchange1) watchUnread(ctx context.Context) *time.Timer {
	return time.AfterFunc(halfCloseGrace, func() {
		switch {
		case x.consumed.Load() || x.bodyRead.Load() > budget.Allowance || ctx.Err() != nil:
		case hasHungUp(x.conn):
			x.req.End(ErrClientLeft)
		default:
			x.watchUnread(ctx)
		}
	})
}

// watchClient notices a client that leaves once its request is read.
func (x *exchange1) watchClient() {
	x.watch = time.AfterFunc(watchAfter, func() {
		_, err := x.r.Peek(1)
		if errors.Is(err, io.EOF) {
			x.grace.Store(time.AfterFunc(halfCloseGrace, func() {
				if !x.isSwitched() {
					x.req.End(ErrClientLeft)
				}
			}))
		} else if err != nil {
			x.req.End(ErrClientLeft)
		}
		x.next <- err
	})
	x.consumed.Store(true)
}

// awaitMore waits for what follows the request, which must have been consumed.
func (x *exchange1) awaitMore() error {
	if !x.watch.Stop() {
		return <-x.next
	}
	_, err := x.r.Peek(1)
	return err
}

func (x *exchange1) isSwitched() bool {
	x.writing.Lock()
	defer x.writing.Unlock()
	return x.switched
}

func (x *exchange1) linger() {
	CloseWrite(x.conn)
	_ = x.conn.SetReadDeadline(time.Now().Add(lingerQuiet))
	x.reading.Lock()
	defer x.reading.Unlock()
	x.readErr = net.ErrClosed
	for end := time.Now().Add(lingerTotal); !x.consumed.Load() && time.Now().Before(end); {
		if _, err := x.r.Discard(32 << 10); err != nil {
			return
		}
		_ = x.conn.SetReadDeadline(time.Now().Add(lingerQuiet))
	}
}

func (x *exchange1) Interim(resp *Response) {
	x.writing.Lock()
	defer x.writing.Unlock()
	if !x.started && x.req.Version >= 11 {
		writeStatus(x.w, resp)
		writeFields(x.w, resp.Header)
		_ = x.w.Flush() // a failure shows again at the head
	}
}

func (x *exchange1) Start(head *Response, last bool) error {
	x.writing.Lock()
	defer x.writing.Unlock()
	mayChunk, hasBody := x.req.Version >= 11, HasBody(x.req.Method, head.Status)
	x.started = true
	x.last = x.last || last || !x.consumed.Load() || hasBody && !mayChunk && head.Length == Unknown
	var connection Header
	if x.last {
		connection = Header{{"Connection", "close"}}
	} else if !mayChunk {
		connection = Header{{"Connection", "keep-alive"}}
	}
	writeStatus(x.w, head)
	if hasBody {
		x.body = startBody(x.w, &head.Content, mayChunk, connection)
	} else {
		x.body = bodyWriter{w: x.w}
		writeFields(x.w, head.Header, connection)
	}
	if head.Arrived {
		gatherWrites()
		return nil // it leaves in one packet with the body
	}
	return x.w.Flush()
}

func (x *exchange1) Write(p []byte) (int, error) {
	if grace := x.grace.Load(); grace != nil {
		grace.Stop()
		defer grace.Reset(halfCloseGrace)
	}
	return x.body.Write(p)
}

func (x *exchange1) Finish(trailer Header) error {
	err := x.body.finish(trailer)
	x.finished = err == nil
	return err
}

func (x *exchange1) Switch(head *Response) (net.Conn, error) {
	x.writing.Lock()
	defer x.writing.Unlock()
	if !x.consumed.Load() {
		return nil, errors.New("the server switched protocols before the request had ended")
	}
	x.started, x.switched = true, true
	writeStatus(x.w, head)
	writeFields(x.w, upgradeFields(head.Upgrade), head.Header)
	watched := sync.OnceValue(x.awaitMore)
	return ReadingFrom(x.conn, ReadFunc(func(p []byte) (int, error) {
		if err := watched(); err != nil {
			return 0, err
		}
		return x.r.Read(p)
	})), x.w.Flush()
}
