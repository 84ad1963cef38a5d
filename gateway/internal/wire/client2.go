package wire

import (
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/postern-sandbox/postern/gateway/internal/budget"
)

const (
	// maxReplay bounds a body that is kept so that its request can be sent again, when
	// a server that is shutting a connection down says that it did not take it.
	maxReplay = 64 << 10
	// A window is what a server may send ahead of the client's reading. A wide one
	// keeps a download fast over distance, and is used while the budget has memory to spare.
	wideWindow, narrowWindow = 2 << 20, 64 << 10
	// maxResponseHead2 bounds a server's head and its trailer. net/http holds them before the
	// gateway can pay for them, so gatewayconf.ConnectionMemory has room for one.
	maxResponseHead2 = 128 << 10
	// maxScratch is the largest buffer that net/http reads an upload into.
	maxScratch = 512 << 10
	// maxSilence stands in for pings, for which gRPC servers end a connection.
	maxSilence = 3 * time.Second
)

// Client2 sends requests to one server over HTTP/2.
type Client2 struct {
	wide, narrow *http.Transport
	memory       *budget.Budget
	scheme       string
	retired      atomic.Bool
	// unanswered is when the first request since the latest answer was sent.
	unanswered atomic.Pointer[time.Time]
}

// NewClient2 returns a client whose connections come from dial: each a *tls.Conn
// that agreed on h2 if secure is set.
func NewClient2(secure bool, idle time.Duration, memory *budget.Budget, dial func(context.Context) (net.Conn, error)) *Client2 {
	dialAddress := func(ctx context.Context, _, _ string) (net.Conn, error) {
		conn, err := dial(ctx)
		if err != nil {
			return nil, err
		}
		return queueFrames(conn), nil
	}
	protocols := new(http.Protocols)
	protocols.SetUnencryptedHTTP2(true) // any TLS is beneath the queue
	transport := func(window int) *http.Transport {
		return &http.Transport{
			DialContext:            dialAddress,
			DialTLSContext:         dialAddress,
			Protocols:              protocols,
			MaxConnsPerHost:        1, // one dial at a time; a connection that is full no longer counts
			DisableCompression:     true,
			IdleConnTimeout:        idle,
			MaxResponseHeaderBytes: maxResponseHead2,
			HTTP2:                  &http.HTTP2Config{MaxReceiveBufferPerStream: window, MaxReadFrameSize: maxFrame},
		}
	}
	c := &Client2{scheme: "https", memory: memory, wide: transport(wideWindow), narrow: transport(narrowWindow)}
	if !secure {
		c.scheme = "http"
	}
	return c
}

// Silent reports whether the server has answered nothing for so long that the
// connection may have died unnoticed, as one does when a laptop changes networks.
func (c *Client2) Silent() bool {
	since := c.unanswered.Load()
	return since != nil && time.Since(*since) > maxSilence
}

// WantsHTTP1 reports whether err is a server's HTTP_1_1_REQUIRED.
func WantsHTTP1(err error) bool {
	var reset streamError
	return errors.As(err, &reset) && reset.Code == 0xd
}

// streamError has the shape of net/http's own, which errors.As converts to it.
type streamError struct {
	StreamID, Code uint32
	Cause          error
}

func (streamError) Error() string { return "the stream was reset" }

// Retire closes each connection as soon as it carries no request.
func (c *Client2) Retire() {
	c.retired.Store(true)
	c.closeIdle()
	c.ended()
}

func (c *Client2) closeIdle() {
	c.wide.CloseIdleConnections()
	c.narrow.CloseIdleConnections()
}

// ended follows each request. The transport frees a cancelled stream a little later.
func (c *Client2) ended() {
	if c.retired.Load() {
		time.AfterFunc(time.Second, c.closeIdle)
	}
}

// pick returns the transport for one request, and what to call at its end.
func (c *Client2) pick() (_ *http.Transport, ended func()) {
	window := c.memory.NewShare()
	if !window.TakeSpare(wideWindow) {
		return c.narrow, c.ended
	}
	return c.wide, func() {
		window.Release()
		c.ended()
	}
}

// RoundTrip sends req, and its body while the response comes.
func (c *Client2) RoundTrip(ctx context.Context, req *Request, interim func(*Response)) (*Response, error) {
	scratch, err := payForScratch(ctx, req)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{
		Got1xxResponse: func(status int, header textproto.MIMEHeader) error {
			interim(&Response{Status: status, Content: Content{Header: headerFrom(http.Header(header))}})
			return nil
		},
	}))
	transport, ended := c.pick()
	c.unanswered.CompareAndSwap(nil, new(time.Now()))
	std, err := transport.RoundTrip(c.standard(req, scratch).WithContext(ctx)) //nolint:bodyclose // by Response.Close
	if ctx.Err() == nil {
		c.unanswered.Store(nil)
	}
	if err != nil {
		cancel()
		ended()
		return nil, err
	}
	resp := &Response{Status: std.StatusCode, Close: func() {
		cancel() // or Close would wait for the upload
		_ = std.Body.Close()
		ended()
	}}
	resp.Header = headerFrom(std.Header).announcing(std.Trailer)
	resp.Header.dropHopByHop()
	if err := req.Memory.Adopt(ctx, headCost(resp.Header.Size(), len(resp.Header))); err != nil {
		resp.Close()
		return nil, Late(err)
	}
	if HasBody(req.Method, resp.Status) && (std.ContentLength != 0 || len(std.Trailer) > 0) {
		resp.Length, resp.Body = std.ContentLength, std.Body
		resp.Trailer = func() Header { return headerFrom(std.Trailer) }
	}
	return resp, nil
}

func (c *Client2) standard(req *Request, scratch *scratchCharge) *http.Request {
	// An opaque URL is sent as it is spelled. Its host only picks the transport's pool:
	// were it the authority, each port that a client names would keep a connection open.
	target := &url.URL{Scheme: c.scheme, Host: "origin.invalid", Opaque: req.Target}
	if strings.HasPrefix(req.Target, "//") {
		target.Opaque = "//" + req.Authority + req.Target
	}
	std := &http.Request{Method: req.Method, URL: target, Host: req.Authority, Header: http.Header{"User-Agent": nil}}
	req.Header.addTo(std.Header)
	announced := std.Header.Values("Trailer")
	for _, name := range []string{"Host", "Content-Length", "Trailer"} {
		std.Header.Del(name)
	}
	if req.Body == nil {
		return std
	}
	if len(announced) > 0 || req.Length == Unknown && req.Version < 20 {
		std.Trailer = http.Header{}
		for name := range strings.FieldsFuncSeq(strings.Join(announced, ","), func(r rune) bool { return r == ',' || r == ' ' }) {
			std.Trailer[http.CanonicalHeaderKey(name)] = nil
		}
	}
	body := &replayable{content: req.Content, scratch: scratch, trailer: std.Trailer, keeps: req.Length != Unknown && req.Length <= maxReplay}
	std.ContentLength, std.GetBody = req.Length, body.open
	std.Body, _ = body.open() // nothing is read yet
	return std
}

// scratchCharge pays for the buffer that net/http reads an upload into. The server's frame
// size decides how large that is, so the most is taken, until the first read shows the size.
type scratchCharge struct {
	memory *budget.Share
	size   atomic.Int64
}

func payForScratch(ctx context.Context, req *Request) (*scratchCharge, error) {
	if req.Body == nil {
		return nil, nil
	}
	charge, size := &scratchCharge{memory: req.Memory}, int64(maxScratch)
	if req.Length != Unknown {
		size = min(size, req.Length)
	}
	charge.size.Store(size)
	return charge, req.Memory.Take(ctx, size)
}

func (c *scratchCharge) shrinkTo(size int) {
	if old := c.size.Load(); int64(size) < old && c.size.CompareAndSwap(old, int64(size)) {
		c.memory.Give(old - int64(size))
	}
}

// replayable is a request's body that can be opened again while all that was read
// of it is kept.
type replayable struct {
	content Content
	scratch *scratchCharge
	trailer http.Header
	keeps   bool
	touched atomic.Bool

	mu   sync.Mutex
	kept []byte
	err  error
}

func (b *replayable) open() (io.ReadCloser, error) {
	if !b.keeps && b.touched.Load() {
		return nil, errors.New("the server ended the connection during the upload")
	}
	offset := 0
	body := ReadFunc(func(p []byte) (n int, err error) {
		b.touched.Store(true)
		b.mu.Lock()
		defer b.mu.Unlock()
		if offset < len(b.kept) {
			n = copy(p, b.kept[offset:])
		} else {
			n, err = b.readMore(p)
		}
		offset += n
		return n, err
	})
	// The transport ends a stream by closing its body, which must interrupt the wait for a quiet client.
	r, w := io.Pipe()
	start := sync.OnceFunc(func() {
		b.touched.Store(true)
		go func() { _ = w.CloseWithError(Pump(w, body)) }()
	})
	return struct {
		io.Reader
		io.Closer
	}{ReadFunc(func(p []byte) (int, error) {
		start()
		b.scratch.shrinkTo(len(p))
		n, err := r.Read(p)
		if err != nil {
			b.scratch.shrinkTo(0)
		}
		return n, err
	}), r}, nil
}

func (b *replayable) readMore(p []byte) (n int, _ error) {
	if b.err != nil {
		return 0, b.err
	}
	n, b.err = b.content.Body.Read(p)
	if b.keeps {
		b.kept = append(b.kept, p[:n]...)
	}
	if errors.Is(b.err, io.EOF) && b.trailer != nil {
		b.content.TrailerFields().addTo(b.trailer)
	}
	return n, b.err
}
