package wire

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/postern-sandbox/postern/gateway/internal/budget"
)

const (
	// maxResponseHead bounds a server's head, and maxInterim how many 1xx precede it.
	maxResponseHead = 1 << 20
	maxInterim      = 100
	// uploadGrace is how long an upload's last write may lag behind the response.
	uploadGrace = 50 * time.Millisecond
)

// ErrNoAnswer says that a connection ended before any byte of a response.
var ErrNoAnswer = errors.New("the server closed the connection without answering")

// Late turns budget.ErrBusy into a plain failure, for a request that was sent. The
// refusal's 503 would tell the client that it is safe to send the request again.
func Late(err error) error {
	if errors.Is(err, budget.ErrBusy) {
		return errors.New(budget.ErrBusy.Message)
	}
	return err
}

// Conn1 is an HTTP/1 connection to a server, for one request at a time.
type Conn1 struct {
	conn net.Conn
	r    *bufio.Reader
	w    *bufio.Writer
	// uploaded gets the outcome of sending each request.
	uploaded chan error
}

// NewConn1 takes over conn.
func NewConn1(conn net.Conn) *Conn1 {
	return &Conn1{conn: conn, r: bufio.NewReader(inBatches(conn)), w: bufio.NewWriter(inBatches(conn)), uploaded: make(chan error, 1)}
}

// Close closes the connection without waiting on the server.
func (c *Conn1) Close() { cut(c.conn) }

// Quiet reports whether an idle connection is open and has nothing to read.
func (c *Conn1) Quiet() bool {
	socket := socketOf(c.conn)
	return socket != nil && c.r.Buffered() == 0 && !isReady(socket, unix.POLLIN)
}

// RoundTrip sends req, and its body while the response comes. Closing the response
// calls reuse if the connection can take another request, and closes it otherwise.
func (c *Conn1) RoundTrip(ctx context.Context, req *Request, interim func(*Response), reuse func()) (*Response, error) {
	stop := context.AfterFunc(ctx, c.Close)
	gatherWrites()
	c.send(req)
	resp, last, err := c.receive(ctx, req, interim)
	if err != nil {
		stop()
		c.Close()
		return nil, cmp.Or(context.Cause(ctx), Late(err))
	}
	var ended atomic.Bool
	ended.Store(resp.Body == nil)
	if source := resp.Body; source != nil {
		resp.Body = ReadFunc(func(p []byte) (int, error) {
			n, err := source.Read(p)
			ended.Store(errors.Is(err, io.EOF))
			return n, err
		})
	}
	resp.Close = func() {
		if stop() && !last && ended.Load() && req.Version >= 11 && completes(c.uploaded) {
			reuse()
		} else {
			c.Close()
		}
	}
	return resp, nil
}

func completes(uploaded <-chan error) bool {
	if len(uploaded) > 0 {
		return <-uploaded == nil
	}
	select {
	case err := <-uploaded:
		return err == nil
	case <-time.After(uploadGrace):
		return false
	}
}

func (c *Conn1) send(req *Request) {
	content := req.Content
	content.Header = slices.Clone(req.Header)
	if content.Header.Has("Host") {
		content.Header.Set("Host", req.Authority)
	} else {
		content.Header = slices.Insert(content.Header, 0, Field{"Host", req.Authority})
	}
	var extra Header
	if req.Upgrade != "" {
		extra = upgradeFields(req.Upgrade)
	}
	version := " HTTP/1.1\r\n"
	if req.Version == 10 {
		version = " HTTP/1.0\r\n"
	}
	for _, part := range []string{req.Method, " ", req.Target, version} {
		_, _ = c.w.WriteString(part)
	}
	if req.Body == nil {
		if req.Version == 20 && slices.Contains([]string{http.MethodPost, http.MethodPut, http.MethodPatch}, req.Method) {
			content.Header.Set("Content-Length", "0") // HTTP/1 servers ask for it
		}
		writeFields(c.w, content.Header, extra)
		c.uploaded <- c.w.Flush()
		return
	}
	body := startBody(c.w, &content, true, extra)
	go func(content Content) { c.uploaded <- c.upload(&body, &content) }(content)
}

// upload leaves the connection open when a write fails, since the server may have
// answered early; when the body itself fails, the server must see it cut.
func (c *Conn1) upload(body *bodyWriter, content *Content) error {
	if err := c.w.Flush(); err != nil {
		return err
	}
	var readErr error
	err := Pump(body, ReadFunc(func(p []byte) (n int, _ error) {
		n, readErr = content.Body.Read(p)
		return n, readErr
	}))
	if err == nil {
		err = body.finish(content.TrailerFields())
	}
	if readErr != nil && !errors.Is(readErr, io.EOF) || errors.Is(err, errWrongLength) {
		c.Close()
	}
	return err
}

func (c *Conn1) receive(ctx context.Context, req *Request, interim func(*Response)) (resp *Response, last bool, err error) {
	if _, err := c.r.Peek(1); err != nil {
		return nil, true, fmt.Errorf("%w (%w)", ErrNoAnswer, err)
	}
	for range maxInterim {
		resp, last, err = readResponse(c.r, req.Method, headLimit{ctx, maxResponseHead, req.Memory})
		switch {
		case err != nil || resp.Status >= http.StatusOK:
			return resp, last, err
		case resp.Status != http.StatusSwitchingProtocols:
			interim(resp)
		case req.Upgrade == "":
			return nil, true, MalformedError("it switched protocols unasked")
		default:
			resp.Tunnel = ReadingFrom(c.conn, c.r)
			return resp, true, nil
		}
	}
	return nil, true, MalformedError("it sent too many interim responses")
}
