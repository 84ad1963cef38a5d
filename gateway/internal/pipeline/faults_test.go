package pipeline_test

import (
	"bytes"
	"compress/gzip"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"
	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"github.com/postern-sandbox/postern/gateway/internal/wire"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// wantRecovered checks that nothing is still held, and that the key still gets through.
func (w *world) wantRecovered() {
	w.t.Helper()
	eventually(w.t, "no connection is left", func() bool { return w.gateway.Connections() == 0 })
	w.serve("api.test:443", func(out http.ResponseWriter, r *http.Request) { fmt.Fprint(out, r.Header.Get("X-Api-Key") == realKey) }, h1)
	if got := w.get(transparent, "https://api.test/", "X-Api-Key: "+placeholder, "Connection: close"); got.body != "true" {
		w.t.Fatalf("afterwards it got %d %s", got.StatusCode, got.body)
	}
	w.wantMemoryBack()
}

func (w *world) wantMemoryBack() {
	w.t.Helper()
	eventually(w.t, "all shared memory is given back", func() bool {
		used, waiting := w.gateway.Parts.Memory.Usage()
		return used == 0 && waiting == 0
	})
}

const (
	hasty    = bound + "egress: {limits: {handshake: 2s}}"
	withKey  = "GET / HTTP/1.1\r\nHost: api.test\r\nConnection: close\r\nX-Api-Key: " + placeholder + "\r\n\r\n"
	trickled = "HTTP/1.1 200 OK\r\nConnection: close\r\n\r\n<" + realKey + ">"
)

func TestUpstreamsThatHangResetOrTrickle(t *testing.T) {
	w := newWorld(t, hasty)
	ask := func() reply {
		conn := w.connectTLS(transparent, "api.test:443")
		defer func() { _ = conn.Close() }()
		return w.send(conn, withKey)
	}
	w.route("api.test:443", "")
	w.wantRefusal(ask(), 502, refusal.UpstreamTimeout)
	w.serveRaw("api.test:443", false, func(conn net.Conn) { _, _ = io.Copy(io.Discard, conn) })
	w.wantRefusal(ask(), 502, refusal.UpstreamTimeout)
	w.serveRaw("api.test:443", true, func(conn net.Conn) {
		_, _ = conn.Read(make([]byte, 1))
		wire.Abort(conn)
	})
	w.wantRefusal(ask(), 502, refusal.UpstreamFailed)
	w.serveRaw("api.test:443", true, func(conn net.Conn) {
		_, _ = conn.Read(make([]byte, 4096))
		for i := range len(trickled) {
			fmt.Fprint(conn, trickled[i:i+1])
			time.Sleep(time.Millisecond)
		}
	})
	if got := ask(); len(got.body) != len(realKey)+2 || !strings.HasSuffix(got.body, strings.Repeat("*", len(realKey)-3)+">") {
		t.Errorf("byte by byte it got %q", got.body)
	}

	reached := make(chan struct{})
	w.serveRaw("api.test:443", true, func(conn net.Conn) {
		_, _ = conn.Read(make([]byte, 1))
		reached <- struct{}{}
		_, _ = io.Copy(io.Discard, conn)
		close(reached)
	})
	conn := w.connectTLS(transparent, "api.test:443")
	fmt.Fprint(conn, withKey)
	receive(t, "the request", reached)
	_ = conn.Close()
	receive(t, "the end of a request that hangs, once its client has left", reached)
	w.wantRecovered()
}

func TestDNSServersThatHangResetOrTrickle(t *testing.T) {
	t.Parallel()
	for name, overTCP := range map[string]func(net.Conn){
		"hang":  nil,
		"reset": wire.Abort,
		"trickle": func(conn net.Conn) {
			for err := error(nil); err == nil; time.Sleep(100 * time.Millisecond) {
				_, err = conn.Write([]byte{0xff})
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, "")
			udp, tcp := listenBoth(t)
			if overTCP != nil {
				go func() {
					_ = dns.ActivateAndServe(nil, udp, dns.HandlerFunc(func(out dns.ResponseWriter, query *dns.Msg) {
						reply := new(dns.Msg).SetReply(query)
						reply.Truncated = true
						_ = out.WriteMsg(reply)
					}))
				}()
				go func() {
					for conn, err := tcp.Accept(); err == nil; conn, err = tcp.Accept() {
						go overTCP(conn)
					}
				}()
			}
			w.apply(bound + fmt.Sprintf("dns: {upstreams: [%q]}", tcp.Addr()))
			w.wantRefusal(w.get(explicit, "https://api.test/", "Connection: close"), 502, refusal.UpstreamDNS)
			w.apply(bound)
			w.wantRecovered()
		})
	}
}

func TestAFloodOfStreamsThatAreResetAtOnce(t *testing.T) {
	w := newWorld(t, bound)
	w.route("api.test:443", "")
	conn := tls.Client(w.connect(transparent, "api.test:443"), &tls.Config{RootCAs: w.roots, ServerName: "api.test", NextProtos: []string{h2}})
	fmt.Fprint(conn, http2.ClientPreface)
	go func() { _, _ = io.Copy(io.Discard, conn) }()
	var block bytes.Buffer
	for _, field := range [][2]string{{":method", "GET"}, {":scheme", "https"}, {":authority", "api.test"}, {":path", "/"}} {
		_ = hpack.NewEncoder(&block).WriteField(hpack.HeaderField{Name: field[0], Value: field[1], Sensitive: true})
	}
	frames := http2.NewFramer(conn, nil)
	err, most := frames.WriteSettings(), 0
	for id := uint32(1); id < 20_000 && err == nil; id += 2 {
		if err = frames.WriteHeaders(http2.HeadersFrameParam{StreamID: id, BlockFragment: block.Bytes(), EndStream: true, EndHeaders: true}); err == nil {
			err = frames.WriteRSTStream(id, http2.ErrCodeCancel)
		}
		most = max(most, w.gateway.Connections())
	}
	w.event(func(e event) bool { return e.Kind == "http" })
	_ = conn.Close()
	if most > 251 {
		t.Errorf("%d requests ran at once", most)
	}
	w.wantRecovered()
}

func TestACompressionBomb(t *testing.T) {
	w := newSerialWorld(t, bound)
	pack := func(content []byte) []byte {
		var packed bytes.Buffer
		zipper := gzip.NewWriter(&packed)
		_, _ = zipper.Write(content)
		_ = zipper.Close()
		return packed.Bytes()
	}
	// A terabyte of zeros in a few kilobytes, in members that follow each other.
	inner := pack(bytes.Repeat(pack(make([]byte, 4<<20)), 256))
	bomb := bytes.Repeat(inner, 1024)
	w.serve("api.test:443", func(out http.ResponseWriter, _ *http.Request) {
		out.Header().Set("Content-Encoding", "gzip, gzip")
		_, _ = out.Write(bomb)
	}, h1)
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	client := w.client(transparent, h1)
	resp := must(client.Get("https://api.test/"))
	_, _ = io.CopyN(io.Discard, resp.Body, 1024)
	_ = resp.Body.Close()
	client.CloseIdleConnections()
	w.event(func(e event) bool { return e.Kind == "http" })
	runtime.ReadMemStats(&after)
	if after.TotalAlloc-before.TotalAlloc > 64<<20 {
		t.Errorf("it allocated %d MiB", (after.TotalAlloc-before.TotalAlloc)>>20)
	}
	w.apply(bound) // which drops the connection to that server
	w.wantRecovered()
}
