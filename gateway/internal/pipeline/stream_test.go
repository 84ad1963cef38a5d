package pipeline_test

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/postern-sandbox/postern/gateway/internal/wire"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// Each side goes on only when the other has received, so any buffering stalls.
func TestEveryChunkPassesAtOnceInBothDirections(t *testing.T) {
	eachLeg(t, func(t *testing.T, d door, client, origin string) {
		w := newWorld(t, bound)
		w.serve("api.test:443", func(rw http.ResponseWriter, r *http.Request) {
			_ = http.NewResponseController(rw).EnableFullDuplex()
			rw.Header()["Content-Type"] = nil
			flush(rw, "")
			for lines := bufio.NewScanner(r.Body); lines.Scan(); {
				flush(rw, "data: "+lines.Text()+"\n\n")
			}
		}, origin)
		body, upload := io.Pipe()
		resp := must(w.client(d, client).Do(must(http.NewRequest("POST", "https://api.test/", body))))
		defer func() { _ = resp.Body.Close() }()
		for _, text := range []string{"one", realKey[:12], "three"} {
			must(fmt.Fprintln(upload, text))
			wantText(t, resp.Body, "data: "+text+"\n\n")
		}
		_ = upload.Close()
		if rest, err := io.ReadAll(resp.Body); len(rest) > 0 || err != nil {
			t.Errorf("then %q, %v", rest, err)
		}
	})
}

// The handshake limit is the only deadline, and here the pauses outlast it.
func TestNoDeadlineCutsASlowOrQuietResponse(t *testing.T) {
	eachCostlyLeg(t, func(t *testing.T, d door, client, origin string) {
		w := newWorld(t, bound)
		w.serve("api.test:443", func(rw http.ResponseWriter, r *http.Request) {
			for _, text := range []string{"slow, ", "quiet"} {
				time.Sleep(2200 * time.Millisecond)
				flush(rw, text)
			}
		}, origin)
		w.apply(bound + "egress: {limits: {handshake: 2s}}")
		if got := w.do(w.client(d, client), request("GET", "https://api.test/", "")); got.body != "slow, quiet" || got.err != nil {
			t.Errorf("got %q, %v", got.body, got.err)
		}
	})
}

func TestAClientThatLeavesCancelsTheRequest(t *testing.T) {
	eachCostlyLeg(t, func(t *testing.T, d door, client, origin string) {
		w := newWorld(t, bound)
		arrived, cancelled := make(chan bool, 1), make(chan bool, 1)
		w.serve("api.test:443", func(rw http.ResponseWriter, r *http.Request) {
			if r.URL.Path == "/started" {
				flush(rw, "x")
			}
			arrived <- true
			<-r.Context().Done()
			cancelled <- true
		}, origin)
		for _, path := range []string{"/waiting", "/started"} {
			ctx, leave := context.WithCancel(t.Context())
			go func() {
				if resp, err := w.client(d, client).Do(request("GET", "https://api.test"+path, "").WithContext(ctx)); err == nil {
					_, _ = io.Copy(io.Discard, resp.Body)
					_ = resp.Body.Close()
				}
			}()
			receive(t, "the request", arrived)
			leave()
			receive(t, "its cancellation", cancelled)
			w.event(func(e event) bool { return e.Path == path && e.Code == refusal.ClientLeft })
		}
	})
}

func TestAClientThatOnlyHalfClosesGetsItsAnswer(t *testing.T) {
	w := newWorld(t, "")
	w.serve("other.test:80", say("answer"))
	conn := w.connect(transparent, "other.test:80")
	must(io.WriteString(conn, "GET / HTTP/1.1\r\nHost: other.test\r\n\r\n"))
	wire.CloseWrite(conn)
	if got := string(must(io.ReadAll(conn))); !strings.HasSuffix(got, "\r\n\r\nanswer") {
		t.Errorf("got %q", got)
	}
}

func TestACutBodyIsVisiblyCut(t *testing.T) {
	eachLeg(t, func(t *testing.T, d door, client, origin string) {
		w := newWorld(t, bound)
		proceed := make(chan bool)
		w.serve("api.test:443", func(rw http.ResponseWriter, r *http.Request) {
			if r.URL.Path == "/length" {
				rw.Header().Set("Content-Length", "100")
			}
			flush(rw, "part.")
			<-proceed
			panic(http.ErrAbortHandler)
		}, origin)
		for _, path := range []string{"/length", "/chunks"} {
			resp := must(w.client(d, client).Get("https://api.test" + path))
			wantText(t, resp.Body, "part.")
			proceed <- true
			if rest, err := io.ReadAll(resp.Body); err == nil {
				t.Errorf("%s ended as if whole, after %q", path, rest)
			}
			_ = resp.Body.Close()
			w.event(func(e event) bool { return e.Path == path && e.Code == refusal.BodyCut && e.BytesDown == 5 })
		}
	})
}

func TestAServerThatFailsIsNoticedWhileTheUploadIsQuiet(t *testing.T) {
	w := newWorld(t, bound)
	w.serve("api.test:443", func(_ http.ResponseWriter, r *http.Request) {
		_, _ = r.Body.Read(make([]byte, 1))
		panic(http.ErrAbortHandler)
	}, h2)
	for _, length := range []int64{-1, 2, 1 << 20} {
		body, upload := io.Pipe()
		defer func() { _ = upload.Close() }()
		req := must(http.NewRequest("POST", fmt.Sprint("https://api.test/", length), body))
		req.ContentLength = length
		go func() { _, _ = upload.Write([]byte("a")) }()
		go func() {
			if resp, err := w.client(transparent, h2).Do(req); err == nil {
				_ = resp.Body.Close()
			}
		}()
		w.event(func(e event) bool { return e.Path == req.URL.Path && e.Status == http.StatusBadGateway })
	}
}

func TestAChunkThatIsNotWholeYetHoldsNothingBack(t *testing.T) {
	w := newWorld(t, bound)
	received := make(chan bool)
	w.serveRaw("api.test:443", true, func(conn net.Conn) {
		_, _ = http.ReadRequest(bufio.NewReader(conn))
		for _, text := range []string{"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\n1.\r\n6\r\n2.", "3.", "4.\r\n2\r\n", "5.\r"} {
			_, _ = io.WriteString(conn, text)
			select {
			case <-received:
			case <-t.Context().Done():
			}
		}
	})
	resp := must(w.client(transparent, h1).Get("https://api.test/"))
	defer func() { _ = resp.Body.Close() }()
	for _, text := range []string{"1.2.", "3.", "4.", "5."} {
		wantText(t, resp.Body, text)
		received <- true
	}
}

func TestACutUploadIsVisiblyCut(t *testing.T) {
	eachLeg(t, func(t *testing.T, d door, client, origin string) {
		w := newWorld(t, bound)
		started, ended := make(chan bool, 1), make(chan error, 1)
		w.serve("api.test:443", func(_ http.ResponseWriter, r *http.Request) {
			_, _ = r.Body.Read(make([]byte, 1))
			started <- true
			_, err := io.ReadAll(r.Body)
			ended <- err
		}, origin)
		body, upload := io.Pipe()
		go func() {
			if resp, err := w.client(d, client).Post("https://api.test/", "a/b", body); err == nil {
				_ = resp.Body.Close()
			}
		}()
		must(io.WriteString(upload, "part"))
		receive(t, "the upload", started)
		upload.CloseWithError(io.ErrClosedPipe)
		if receive(t, "its end", ended) == nil {
			t.Error("the origin took the upload for whole")
		}
	})
}

// Like Python's http.client, this one reads nothing until it has sent everything.
func TestAnEarlyAnswerReachesAClientThatIsStillSending(t *testing.T) {
	w := newWorld(t, bound)
	w.serve("api.test:443", answer(401, "who are you"), h1)
	conn := w.connectTLS(transparent, "api.test:443")
	must(fmt.Fprintf(conn, "PUT / HTTP/1.1\r\nHost: api.test\r\nContent-Length: %d\r\n\r\n%s", 16<<20, make([]byte, 16<<20)))
	if got := w.send(conn, ""); got.StatusCode != 401 || got.body != "who are you" {
		t.Errorf("got %d %q", got.StatusCode, got.body)
	}
}

type zeros struct{}

func (zeros) Read(p []byte) (int, error) { clear(p); return len(p), nil }

func liveHeap() int64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

// It runs alone, before the parallel tests, so that the heap is its own.
func TestLargeBodiesStreamInConstantMemory(t *testing.T) {
	size, allowed := orShort[int64](160<<20, 24<<20), orShort[int64](20<<20, 8<<20)
	for _, version := range []string{h1, h2} {
		t.Run(strings.ReplaceAll(version, "/", ""), func(t *testing.T) {
			w := newSerialWorld(t, bound)
			before, duringUpload := liveHeap(), make(chan int64, 1)
			w.serve("api.test:443", func(rw http.ResponseWriter, r *http.Request) {
				first := must(io.CopyN(io.Discard, r.Body, size*3/4))
				duringUpload <- liveHeap()
				_, _ = io.CopyN(rw, zeros{}, first+must(io.Copy(io.Discard, r.Body)))
			}, version)
			client := w.client(transparent, version)
			client.Transport.(*http.Transport).HTTP2 = &http.HTTP2Config{MaxReceiveBufferPerStream: 256 << 10} // its buffer is on this heap too
			resp := must(client.Post("https://api.test/", "a/b", io.LimitReader(zeros{}, size)))
			defer func() { _ = resp.Body.Close() }()
			first := must(io.CopyN(io.Discard, resp.Body, size/2))
			peak := max(<-duringUpload, liveHeap()) - before
			if got := first + must(io.Copy(io.Discard, resp.Body)); got != size || peak > allowed {
				t.Errorf("%d of %d bytes came back, with %d MiB more on the heap", got, size, peak>>20)
			}
			w.event(func(e event) bool { return e.BytesUp == size && e.BytesDown == size })
		})
	}
}

func TestUpstreamFailuresAre502sThatNameTheCause(t *testing.T) {
	eachDoor(t, func(t *testing.T, d door) {
		const hosts = `secrets: {KEY: {hosts: ["*.bound.test"]}}` + "\n"
		w := newWorld(t, hosts)
		for i, name := range []string{"refused.bound", "silent.bound", "impostor.bound", "mute.bound", "garbled.bound"} {
			w.addRecords(fmt.Sprintf("%s.test. 60 A 203.0.113.%d", name, 10+i))
		}
		w.route("silent.bound.test:443", "")
		w.serveRaw("mute.bound.test:443", true, func(conn net.Conn) { _, _ = conn.Read(make([]byte, 999)) })
		w.serveRaw("garbled.bound.test:443", true, func(conn net.Conn) { _, _ = io.WriteString(conn, realKey+"\r\n\r\n"); echoBack(conn) })
		w.serve("other.test:443", func(http.ResponseWriter, *http.Request) { t.Error("a request reached the impostor") }, h1)
		w.route("impostor.bound.test:443", w.served[w.addressOf("other.test:443")])
		for url, code := range map[string]refusal.Code{
			"https://missing.bound.test/":  refusal.UpstreamDNS,
			"https://refused.bound.test/":  refusal.UpstreamRefused,
			"https://impostor.bound.test/": refusal.UpstreamCertificate,
			"https://mute.bound.test/":     refusal.UpstreamFailed,
			"https://garbled.bound.test/":  refusal.UpstreamFailed,
			"https://denied.test/":         refusal.UpstreamRefused, // would have been relayed
			"http://denied.test/":          refusal.UpstreamRefused,
		} {
			got := w.get(d, url, "Authorization: Bearer "+placeholder)
			w.wantRefusal(got, 502, code, got.Request.URL.Host)
			if strings.Contains(got.body, realKey[:10]) {
				t.Errorf("%s: the refusal holds the key", url)
			}
		}
		if e := w.eventWith(refusal.UpstreamCertificate); e.Decision != "allow" || e.Status != 502 || len(e.Secrets) > 0 {
			t.Errorf("logged %+v", e)
		}
		w.apply(hosts + "egress: {limits: {handshake: 2s}}")
		w.wantRefusal(w.get(d, "https://silent.bound.test/"), 502, refusal.UpstreamTimeout)
	})
}

func TestConnectionsThatTheServerEndsAreReplaced(t *testing.T) {
	for _, origin := range []string{h1, h2} {
		t.Run(strings.ReplaceAll(origin, "/", ""), func(t *testing.T) {
			w := newWorld(t, bound)
			w.serve("api.test:443", func(rw http.ResponseWriter, r *http.Request) {
				body := must(io.ReadAll(r.Body))
				if strings.HasSuffix(string(body), "9") {
					rw.Header().Set("Connection", "close") // a GOAWAY on HTTP/2, with requests in flight
				}
				_, _ = rw.Write(body)
			}, origin)
			client := w.client(transparent, h2)
			var group sync.WaitGroup
			for worker := range 4 {
				group.Go(func() {
					for i := range 30 {
						body := fmt.Sprint(worker, i)
						if got := w.do(client, request("POST", "https://api.test/", body)); got.body != body {
							t.Errorf("sent %q, got %d %q", body, got.StatusCode, got.body)
						}
					}
				})
			}
			group.Wait()
			if dials := len(w.dials()); dials > 60 {
				t.Errorf("120 requests took %d connections", dials)
			}
		})
	}
}

func TestAnIdleConnectionThatTheServerClosedIsNotUsed(t *testing.T) {
	w := newWorld(t, "")
	closed := make(chan bool, 2)
	w.serveRaw("other.test:80", false, func(conn net.Conn) {
		_, _ = io.ReadAll(must(http.ReadRequest(bufio.NewReader(conn))).Body)
		_, _ = io.WriteString(conn, "HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n")
		_ = conn.Close()
		closed <- true
	})
	client := w.client(transparent, h1)
	for range 2 {
		if got := w.do(client, request("POST", "http://other.test/", "body")); got.StatusCode != 200 {
			t.Fatalf("got %d %s", got.StatusCode, got.body)
		}
		receive(t, "the close", closed)
	}
}
