package wire

import (
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"reflect"
	"strconv"
	"strings"
	"sync"
	"time"
)

const (
	// continueTimeout is how long a server's 100 is waited for, as curl and Go do.
	continueTimeout = time.Second
	// A connection's window has room for that of every stream, so that an upload which
	// its server does not read holds up no other.
	maxStreams   = 250
	streamWindow = 256 << 10
)

// ServeHTTP2 serves conn until it ends, and closes it. conn is a *tls.Conn that
// agreed on h2, or a plain connection that starts with HTTP/2's preface.
func (s *Server) ServeHTTP2(ctx context.Context, conn net.Conn) {
	defer context.AfterFunc(ctx, func() { Abort(conn) })()
	listener := NewOneConn(conn)
	server := &http.Server{
		Handler:                      http.HandlerFunc(s.serveStream),
		Protocols:                    new(http.Protocols),
		DisableGeneralOptionsHandler: true,
		MaxHeaderBytes:               2*s.MaxHead + 64<<10, // past this net/http drops the connection, with no reason given
		ReadHeaderTimeout:            s.HeadTimeout,
		IdleTimeout:                  idleTimeout,
		ErrorLog:                     s.ErrorLog,
		BaseContext:                  func(net.Listener) context.Context { return ctx },
		ConnState:                    listener.CloseWhenDone,
		HTTP2: &http.HTTP2Config{
			// The connection's window is above the documented 4 MiB, which net/http does not enforce.
			MaxConcurrentStreams: maxStreams, MaxReceiveBufferPerStream: streamWindow, MaxReceiveBufferPerConnection: maxStreams * streamWindow,
		},
	}
	server.Protocols.SetHTTP2(true)
	server.Protocols.SetUnencryptedHTTP2(true)
	_ = server.Serve(listener) // always the closed listener's error
}

func (s *Server) serveStream(w http.ResponseWriter, r *http.Request) {
	x := &exchange2{w: w, method: r.Method}
	req := &Request{Method: r.Method, Authority: r.Host, Version: 20}
	req.Header, req.Length = headerFrom(r.Header).announcing(r.Trailer), r.ContentLength
	req.Header.dropHopByHop()
	if r.ContentLength != 0 {
		req.Body, req.Trailer = r.Body, func() Header { return headerFrom(r.Trailer) }
	}
	if req.Body != nil && expectsContinue(r) {
		req.Header.Set("Expect", "100-continue")
		req.Body = x.gate(r)
	}
	if err := req.setTarget(r.RequestURI); err != nil {
		s.Handler.Reject(err, x)
	} else if len(req.Target)+req.Header.Size() > s.MaxHead {
		s.Handler.Reject(ErrHeadTooLarge, x)
	} else if host := req.Header.Get("Host"); host != "" && !strings.EqualFold(host, req.Authority) {
		s.Handler.Reject(MalformedError("Host and :authority differ"), x)
	} else {
		s.Handler.Handle(r.Context(), req, x)
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	if x.started = true; !x.finished {
		panic(http.ErrAbortHandler) // resets the stream
	}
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
	return readFunc(func(p []byte) (int, error) {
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
	x.started = true
	header := x.w.Header()
	// A nil entry keeps net/http from adding its own.
	header["Date"], header["Content-Type"], header["Content-Length"] = nil, nil, nil
	head.Header.addTo(header)
	if HasBody(x.method, head.Status) && head.Header.Has("Content-Length") {
		if header["Content-Length"] = nil; head.Length != Unknown {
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
	if err == nil {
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
