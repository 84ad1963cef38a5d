package wire

// These tests fail if net/http changes one of the undocumented things that this package relies on.

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"golang.org/x/net/http2"

	"github.com/postern-sandbox/postern/gateway/internal/budget"
)

func socketPair(t *testing.T) (client, server net.Conn) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = l.Close() }()
	if client, err = net.Dial("tcp", l.Addr().String()); err == nil {
		server, err = l.Accept()
	}
	if err != nil {
		t.Fatal(err)
	}
	_ = client.SetDeadline(time.Now().Add(time.Minute))
	t.Cleanup(func() { _, _ = client.Close(), server.Close() })
	return client, server
}

type headerSink chan Header

func (s headerSink) Handle(_ context.Context, req *Request, _ Responder) { s <- req.Header }
func (s headerSink) Reject(error, Responder)                             { s <- nil }

func serve2(t *testing.T) (net.Conn, headerSink) {
	client, server := socketPair(t)
	headers := make(headerSink, 1)
	go (&Server{Handler: headers, MaxHead: 4096, HeadTimeout: time.Minute, Memory: budget.New(2 * budget.Reserve)}).ServeHTTP2(t.Context(), server)
	return client, headers
}

func TestNetHTTPTakesAConnectionWindowWithRoomForEveryStream(t *testing.T) {
	client, _ := serve2(t)
	fmt.Fprint(client, http2.ClientPreface)
	frames := http2.NewFramer(client, client)
	_ = frames.WriteSettings()
	for {
		frame, err := frames.ReadFrame()
		if err != nil {
			t.Fatal(err)
		}
		if update, ok := frame.(*http2.WindowUpdateFrame); ok {
			if window := 65535 + update.Increment; window != maxStreams*streamWindow {
				t.Errorf("the window is %d", window)
			}
			return
		}
	}
}

func TestNetHTTPStillShowsThatAClientExpectsContinue(t *testing.T) {
	client, headers := serve2(t)
	conn := &http.Transport{Protocols: new(http.Protocols), DialContext: func(context.Context, string, string) (net.Conn, error) { return client, nil }}
	conn.Protocols.SetUnencryptedHTTP2(true)
	for _, expect := range []string{"100-continue", ""} {
		req, _ := http.NewRequest(http.MethodPut, "http://a.test/", strings.NewReader("body"))
		if expect != "" {
			req.Header.Set("Expect", expect)
		}
		_, _ = conn.RoundTrip(req) //nolint:bodyclose // the stream is reset
		if got := (<-headers).Get("Expect"); got != expect {
			t.Errorf("Expect is %q, want %q", got, expect)
		}
	}
}

func TestNetHTTPStillGivesAResetsCode(t *testing.T) {
	for _, code := range []http2.ErrCode{http2.ErrCodeHTTP11Required, http2.ErrCodeInternal} {
		client, server := socketPair(t)
		go func() {
			_, _ = io.CopyN(io.Discard, server, prefaceLength)
			frames := http2.NewFramer(server, server)
			_ = frames.WriteSettings()
			for frame, err := frames.ReadFrame(); err == nil; frame, err = frames.ReadFrame() {
				if frame.Header().Type == http2.FrameHeaders {
					_ = frames.WriteRSTStream(frame.Header().StreamID, code)
				}
			}
		}()
		c := NewClient2(false, time.Minute, budget.New(2*budget.Reserve), func(context.Context) (net.Conn, error) { return client, nil })
		if _, err := c.RoundTrip(t.Context(), &Request{Method: http.MethodGet, Target: "/", Authority: "a.test"}, nil); err == nil || WantsHTTP1(err) != (code == http2.ErrCodeHTTP11Required) {
			t.Errorf("%s gave %v", code, err)
		}
	}
}
