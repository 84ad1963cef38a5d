package wire

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"net/http"
	"net/url"
	"reflect"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/postern-sandbox/postern/gateway/internal/budget"
)

const (
	// continueTimeout is how long a server's 100 is waited for, as curl and Go do.
	continueTimeout = time.Second
	// A connection's window has room for that of every stream, so that an upload which
	// its server does not read holds up no other.
	maxStreams   = 250
	streamWindow = 64 << 10
	// maxFrame is the smallest that HTTP/2 allows. Each connection has a buffer of this size.
	maxFrame = 16 << 10
)

// ServeHTTP2 serves conn, which starts with HTTP/2's preface, until it ends, and closes it.
// It returns after its handlers, so that a gateway that stops has recorded their requests.
func (s *Server) ServeHTTP2(ctx context.Context, conn net.Conn) {
	defer context.AfterFunc(ctx, func() { Abort(conn) })()
	maxBlock := 2*s.MaxHead + 64<<10 // past this net/http drops the connection, with no reason given
	blocks := &blockMeter{Conn: queueFrames(conn), ctx: ctx, memory: s.Memory.NewShare(), cost: int64(maxBlock), skip: prefaceLength}
	defer blocks.memory.Release()
	listener := NewOneConn(blocks)
	var handlers sync.RWMutex // each holds it for reading
	defer handlers.Lock()
	server := &http.Server{
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if handlers.TryRLock() {
				defer handlers.RUnlock()
				s.serveStream(w, r)
			}
		}),
		Protocols:                    new(http.Protocols),
		DisableGeneralOptionsHandler: true,
		MaxHeaderBytes:               maxBlock,
		ReadHeaderTimeout:            s.HeadTimeout,
		IdleTimeout:                  idleTimeout,
		ErrorLog:                     s.ErrorLog,
		BaseContext:                  func(net.Listener) context.Context { return ctx },
		ConnState:                    listener.CloseWhenDone,
		HTTP2: &http.HTTP2Config{
			// The connection's window is above the documented 4 MiB, which net/http does not enforce.
			MaxConcurrentStreams: maxStreams, MaxReceiveBufferPerStream: streamWindow, MaxReceiveBufferPerConnection: maxStreams * streamWindow,
			MaxReadFrameSize: maxFrame,
		},
	}
	server.Protocols.SetUnencryptedHTTP2(true) // any TLS is beneath blocks
	_ = server.Serve(listener)                 // always the closed listener's error
}

func (s *Server) serveStream(w http.ResponseWriter, r *http.Request) {
	x := &exchange2{w: w, method: r.Method}
	ctx, end := context.WithCancelCause(r.Context())
	defer end(nil)
	req := &Request{Method: r.Method, Authority: r.Host, Version: 20, Memory: s.Memory.NewShare(), End: end}
	defer req.Memory.Release()
	req.Header, req.Length = headerFrom(r.Header).announcing(r.Trailer), r.ContentLength
	req.Header.dropHopByHop()
	if r.ContentLength != 0 {
		req.Body, req.Trailer = r.Body, func() Header { return headerFrom(r.Trailer) }
	}
	if req.Body != nil && expectsContinue(r) {
		req.Header.Set("Expect", "100-continue")
		req.Body = x.gate(r)
	}
	if err := s.admitStream(ctx, req, r.RequestURI); err != nil {
		// The answer may wait for the client, and must not keep a large head in memory.
		clear(r.Header)
		*req, *r.URL, r.RequestURI, r.Host = Request{}, url.URL{}, "", ""
		s.Handler.Reject(err, x)
	} else {
		s.Handler.Handle(ctx, req, x)
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	x.started = true
	if !x.finished {
		panic(http.ErrAbortHandler) // resets the stream
	}
}

func (s *Server) admitStream(ctx context.Context, req *Request, target string) error {
	if err := req.setTarget(target); err != nil {
		return err
	}
	size, host := len(req.Method)+len(req.Authority)+len(req.Target)+req.Header.Size(), req.Header.Get("Host")
	switch {
	case size > s.MaxHead:
		return ErrHeadTooLarge
	case host != "" && !strings.EqualFold(host, req.Authority):
		return MalformedError("Host and :authority differ")
	case req.Memory.Adopt(ctx, headCost(size, len(req.Header))) != nil:
		return budget.ErrBusy
	}
	return nil
}

const (
	prefaceLength                   = 24
	frameHeaders, frameContinuation = 1, 9
	flagEndHeaders                  = 4
)

// blockMeter pays for a head that a client has begun and not ended, which net/http keeps
// in memory before any handler sees it.
type blockMeter struct {
	net.Conn
	ctx    context.Context
	memory *budget.Share
	cost   int64

	skip       int    // bytes until the next frame
	frame      []byte // what has come of that frame's header
	open, paid bool
}

func (m *blockMeter) Read(p []byte) (int, error) {
	n, err := m.Conn.Read(p)
	for data := p[:n]; len(data) > 0; {
		skipped := min(m.skip, len(data))
		m.skip, data = m.skip-skipped, data[skipped:]
		taken := min(9-len(m.frame), len(data))
		m.frame, data = append(m.frame, data[:taken]...), data[taken:]
		if len(m.frame) < 9 {
			continue
		}
		if kind := m.frame[3]; kind == frameHeaders || kind == frameContinuation {
			m.open = m.frame[4]&flagEndHeaders == 0
		}
		m.skip, m.frame = int(binary.BigEndian.Uint32(m.frame)>>8), m.frame[:0]
	}
	switch {
	case m.open && !m.paid:
		m.paid = true
		err = cmp.Or(m.memory.Take(m.ctx, m.cost), err)
	case !m.open && m.paid && m.skip == 0:
		m.paid = false
		m.memory.Give(m.cost)
	}
	return n, err
}

// expectsContinue recovers the Expect header, which net/http's HTTP/2 server removes
// and keeps only as a private field of the body. Without it the server never gets to
// turn an upload down before it starts.
func expectsContinue(r *http.Request) bool {
	body := reflect.Indirect(reflect.ValueOf(r.Body))
	if body.Kind() != reflect.Struct {
		return false
	}
	field := body.FieldByName("needsContinue")
	return field.Kind() == reflect.Bool && field.Bool()
}

// exchange2 is one stream of an HTTP/2 connection.
type exchange2 struct {
	w        http.ResponseWriter
	method   string
	finished bool
	// left is what remains of the response's body. It is negative if the length is unknown.
	left int64

	mu      sync.Mutex // orders interim responses and the head
	started bool
	proceed chan struct{} // closed to let a gated body be read
}

// gate holds the first read, on which net/http sends a 100, until the server sends one.
func (x *exchange2) gate(r *http.Request) io.Reader {
	proceed := make(chan struct{})
	x.proceed = proceed
	wait := sync.OnceFunc(func() {
		select {
		case <-proceed:
		case <-r.Context().Done():
		case <-time.After(continueTimeout):
		}
	})
	return ReadFunc(func(p []byte) (int, error) {
		wait()
		return r.Body.Read(p)
	})
}

func (x *exchange2) Interim(resp *Response) {
	x.mu.Lock()
	defer x.mu.Unlock()
	switch {
	case x.started:
	case resp.Status == http.StatusContinue && x.proceed != nil:
		close(x.proceed)
		x.proceed = nil
	default:
		resp.Header.addTo(x.w.Header())
		x.w.WriteHeader(resp.Status)
		clear(x.w.Header())
	}
}

func (x *exchange2) Start(head *Response, last bool) error {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.started, x.left = true, head.Length
	header := x.w.Header()
	// A nil entry keeps net/http from adding its own.
	header["Date"], header["Content-Type"], header["Content-Length"] = nil, nil, nil
	head.Header.addTo(header)
	if HasBody(x.method, head.Status) && head.Header.Has("Content-Length") {
		header["Content-Length"] = nil
		if head.Length != Unknown {
			header.Set("Content-Length", strconv.FormatInt(head.Length, 10))
		}
	}
	if last {
		header.Set("Connection", "close") // net/http turns it into a GOAWAY
	}
	x.w.WriteHeader(head.Status)
	if head.Body == nil || head.Arrived {
		return nil // gRPC tells a status without messages by the stream ending with the head
	}
	return http.NewResponseController(x.w).Flush()
}

func (x *exchange2) Write(p []byte) (int, error) {
	n, err := x.w.Write(p)
	x.left -= int64(n)
	if err == nil && x.left != 0 { // the last bytes leave with the end of the stream
		err = http.NewResponseController(x.w).Flush()
	}
	return n, err
}

func (x *exchange2) Finish(trailer Header) error {
	header := x.w.Header()
	clear(header) // or an announced trailer would repeat a header of its name
	for _, field := range trailer {
		key := http.TrailerPrefix + http.CanonicalHeaderKey(field.Name)
		header[key] = append(header[key], field.Value)
	}
	x.finished = true
	return nil
}

func (x *exchange2) Switch(*Response) (net.Conn, error) {
	return nil, errors.New("HTTP/2 cannot switch protocols")
}
