package pipeline_test

import (
	"bufio"
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/net/http2"

	"github.com/postern-sandbox/postern/gateway/internal/wire"
	"github.com/postern-sandbox/postern/internal/gatewayconf"
)

type countedZeros struct{ read atomic.Int64 }

func (c *countedZeros) Read(p []byte) (int, error) {
	c.read.Add(int64(len(p)))
	return zeros{}.Read(p)
}

func (c *countedZeros) waitUntilStalled(t *testing.T) {
	eventually(t, "every buffer on the way is full", func() bool {
		before := c.read.Load()
		time.Sleep(300 * time.Millisecond)
		return before > 0 && c.read.Load() == before
	})
}

func TestAnUploadThatIsNotReadHoldsUpNoOther(t *testing.T) {
	w := newWorld(t, bound)
	w.serve("api.test:443", func(rw http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/unread" {
			<-t.Context().Done()
			return
		}
		_, _ = rw.Write(must(io.ReadAll(r.Body)))
	}, h1)
	client, endless := w.client(transparent, h2), &countedZeros{}
	client.Timeout = 0
	go func() {
		if resp, err := client.Do(must(http.NewRequestWithContext(t.Context(), "PUT", "https://api.test/unread", endless))); err == nil {
			_ = resp.Body.Close()
		}
	}()
	endless.waitUntilStalled(t)
	second := &http.Client{Transport: client.Transport, Timeout: patient}
	req, reused := tracingReuse(request("PUT", "https://api.test/", "second"))
	if got := w.do(second, req); got.body != "second" || !*reused {
		t.Errorf("got %q (on the same connection: %v)", got.body, *reused)
	}
}

func TestThePortsThatRequestsNameShareOneUpstreamConnection(t *testing.T) {
	w := newWorld(t, bound)
	w.serve("api.test:443", func(rw http.ResponseWriter, r *http.Request) { flush(rw, r.Host+r.RequestURI) }, h2)
	client := w.client(transparent, h2)
	for port := range 8 {
		req := request("GET", "https://api.test//x", "")
		req.Host = fmt.Sprintf("api.test:%d", 1000+port)
		if got := w.do(client, req); got.body != req.Host+"//x" {
			t.Errorf("got %q, want %s//x", got.body, req.Host)
		}
	}
	if dials := w.dials(); len(dials) != 1 {
		t.Errorf("dialled %v", dials)
	}
}

func TestAClientKeepsItsVersionWhereTheServerHasBoth(t *testing.T) {
	w := newWorld(t, bound)
	w.serve("api.test:443", func(rw http.ResponseWriter, r *http.Request) { flush(rw, r.Proto) }, h2, h1)
	for _, version := range []string{h2, h1, h2, h1} {
		if got := w.do(w.client(transparent, version), request("GET", "https://api.test/", "")); got.body != got.Proto {
			t.Errorf("%s reached the server as %s", got.Proto, got.body)
		}
	}
}

func TestAServerThatAsksForHTTP1GetsIt(t *testing.T) {
	w := newWorld(t, bound)
	config := w.serverTLS("api.test:443", h2, h1)
	w.serveRaw("api.test:443", false, func(plain net.Conn) {
		conn := tls.Server(plain, config)
		_ = conn.Handshake()
		if conn.ConnectionState().NegotiatedProtocol == h1 {
			_, _ = http.ReadRequest(bufio.NewReader(conn))
			_, _ = io.WriteString(conn, "HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 2\r\n\r\nok")
			return
		}
		_, _ = io.CopyN(io.Discard, conn, int64(len(http2.ClientPreface)))
		frames := http2.NewFramer(conn, conn)
		_ = frames.WriteSettings()
		for frame, err := frames.ReadFrame(); err == nil; frame, err = frames.ReadFrame() {
			if frame.Header().Type == http2.FrameHeaders {
				_ = frames.WriteRSTStream(frame.Header().StreamID, http2.ErrCodeHTTP11Required)
			}
		}
	})
	for range 2 {
		if got := w.do(w.client(transparent, h2), request("GET", "https://api.test/", "")); got.body != "ok" {
			t.Errorf("got %d %s", got.StatusCode, got.body)
		}
	}
}

func TestAConnectionThatDiedUnnoticedIsLeft(t *testing.T) {
	w := newWorld(t, bound)
	w.serve("api.test:443", say("ok"), h2)
	server := w.served[w.addressOf("api.test:443")]
	var opened, dead atomic.Int32
	w.serveRaw("api.test:443", false, func(near net.Conn) {
		_ = near.SetDeadline(time.Time{})
		number, far := opened.Add(1), must(net.Dial("tcp", server))
		carry := func(dst, src net.Conn) {
			_, _ = io.Copy(wire.WriteFunc(func(p []byte) (err error) {
				if number > dead.Load() {
					_, err = dst.Write(p)
				}
				return err
			}), src)
		}
		go carry(far, near)
		carry(near, far)
	})
	w.do(w.client(transparent, h2), request("GET", "https://api.test/", ""))
	dead.Store(opened.Load())
	eventually(t, "a client that tries again is served", func() bool {
		ctx, cancel := context.WithTimeout(t.Context(), 2*time.Second)
		defer cancel()
		resp, err := w.client(transparent, h2).Do(request("GET", "https://api.test/", "").WithContext(ctx))
		return err == nil && resp.Body.Close() == nil && resp.StatusCode == http.StatusOK
	})
}

func TestDownloadsThatAreNotReadShareTheirMemory(t *testing.T) {
	if testing.Short() {
		t.Skip("it fills many buffers")
	}
	const streams = 1800
	w := newSerialWorld(t, bound)
	endless, block := &countedZeros{}, make([]byte, 16<<10)
	w.serve("api.test:443", func(rw http.ResponseWriter, _ *http.Request) {
		for err := error(nil); err == nil; endless.read.Add(1) {
			_, err = rw.Write(block)
		}
	}, h2)
	client, before := w.client(transparent, h2), liveHeap()
	client.Timeout, client.Transport.(*http.Transport).HTTP2 = 0, &http.HTTP2Config{MaxReceiveBufferPerStream: 1 << 10}
	for range streams {
		resp := must(client.Get("https://api.test/"))
		defer func() { _ = resp.Body.Close() }()
	}
	endless.waitUntilStalled(t)
	// The heap holds the test's client and server too.
	shared, _ := w.gateway.Parts.Memory.Usage()
	grown := liveHeap() - before
	t.Logf("%d downloads hold %d MiB, of which %d MiB is shared memory", streams, grown>>20, shared>>20)
	if grown > shared+streams*gatewayconf.ConnectionMemory {
		t.Error("that is more than the budget counts")
	}
}
