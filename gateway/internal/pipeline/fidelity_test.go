package pipeline_test

import (
	"bufio"
	"crypto/sha256"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
)

func randomText(seed uint64, size int) string {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(seed)}).Read(data)
	return string(data)
}

func digest(text string) string {
	return fmt.Sprintf("%d bytes, %x", len(text), sha256.Sum256([]byte(text)))
}

func target(raw string) func() *http.Request {
	return func() *http.Request {
		req := request(http.MethodGet, "https://api.test/", "")
		req.URL.Opaque, req.URL.RawQuery, req.URL.ForceQuery = strings.Cut(raw, "?")
		if raw == "*" {
			req.Method = http.MethodOptions
		}
		return req
	}
}

func with(method, body string, header ...string) func() *http.Request {
	return func() *http.Request { return request(method, "https://api.test/x", body, header...) }
}

func answer(status int, body string, header ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		for _, line := range header {
			name, value, _ := strings.Cut(line, ": ")
			w.Header().Add(name, value)
		}
		w.WriteHeader(status)
		_, _ = io.WriteString(w, body)
	}
}

var fidelityCases = []struct {
	name    string
	request func() *http.Request
	origin  http.HandlerFunc
	unread  bool // the origin answers without reading the body
}{
	{name: "plain", request: with("GET", "")},
	{name: "encoded slashes", request: target("/@scope%2fname/o/a%2Fb%20c")},
	{name: "dots and doubled slashes", request: target("/a/../b/./c//d/")},
	{name: "characters that Go would encode", request: target(`/a{b}|c^"d"/é`)},
	{name: "odd query", request: target("/q?a=1;b=2&c=%zz&&d&e=+%20")},
	{name: "empty query", request: target("/q?")},
	{name: "asterisk", request: target("*")},
	{name: "unusual method", request: with("PROPFIND", "<xml/>")},
	{name: "repeated and empty headers", request: with("GET", "", "X-Many: 1", "X-Many: 2, 3", "X-Empty: ", "Cookie: a=1; b=2", "X-Forwarded-For: 192.0.2.1")},
	{name: "no user agent", request: with("GET", "", "User-Agent: ")},
	{name: "range", request: with("GET", "", "Range: bytes=2-4", "Accept-Encoding: identity"), origin: answer(206, "cde", "Content-Range: bytes 2-4/10")},
	{name: "empty POST", request: with("POST", "")},
	{name: "upload with a length", request: with("PUT", randomText(1, 3<<20))},
	{name: "upload of unknown length with a trailer", request: func() *http.Request {
		req := with("POST", randomText(2, 100_000))()
		req.ContentLength, req.Trailer = -1, http.Header{"X-Checksum": {"abc"}}
		return req
	}},
	{name: "placeholder in a body", request: with("POST", `{"key":"`+placeholder+`"}`, "Content-Type: application/json")},
	{name: "continue", request: with("PUT", "data", "Expect: 100-continue")},
	{name: "upload turned down", request: with("PUT", "data", "Expect: 100-continue"), origin: answer(413, "no"), unread: true},
	{name: "HEAD", request: with("HEAD", ""), origin: answer(200, "", "Content-Length: 12345", "Content-Type: a/b")},
	{name: "204", request: with("DELETE", ""), origin: answer(204, "")},
	{name: "304", request: with("GET", "", `If-None-Match: "v1"`), origin: answer(304, "", `Etag: "v1"`)},
	{name: "empty 200", request: with("GET", ""), origin: answer(200, "")},
	{name: "redirect", request: with("GET", ""), origin: answer(302, "", "Location: https://other.test/blob?sig=a%2Fb", "X-Repo-Commit: abc")},
	{name: "cookies", request: with("GET", ""), origin: answer(200, "x", "Set-Cookie: a=1", "Set-Cookie: b=2; Path=/")},
	{name: "unusual status", request: with("GET", ""), origin: answer(599, "odd")},
	{name: "download with a length", request: with("GET", ""), origin: answer(200, randomText(3, 3<<20), "Content-Length: 3145728")},
	{name: "download of unknown length", request: with("GET", ""), origin: answer(200, randomText(4, 1<<20))},
	{name: "no type and no date", request: with("GET", ""), origin: func(w http.ResponseWriter, _ *http.Request) {
		w.Header()["Content-Type"], w.Header()["Date"] = nil, nil
		flush(w, "<html>")
	}},
	{name: "early hints", request: with("GET", ""), origin: func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Link", "</a.css>; rel=preload")
		w.WriteHeader(http.StatusEarlyHints)
		w.Header().Del("Link")
		flush(w, "page")
	}},
	{name: "trailers", request: with("GET", "", "Te: trailers"), origin: func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Trailer", "X-Announced")
		flush(w, "data")
		w.Header().Set("X-Announced", "1")
		w.Header().Set(http.TrailerPrefix+"X-Unannounced", "2")
	}},
	{name: "gzip", request: with("GET", "", "Accept-Encoding: gzip"), origin: answer(200, compress("gzip", "some text"), "Content-Encoding: gzip")},
	{name: "wrongly labelled gzip", request: with("GET", ""), origin: answer(200, "not gzip at all", "Content-Encoding: gzip")},
	{name: "a charset as the encoding", request: with("GET", ""), origin: answer(200, "text", "Content-Encoding: UTF-8")},
}

type originView struct {
	Method, Target, Host, Body string
	Length                     int64
	Header, Trailer            http.Header
}

type clientView struct {
	Interim         []string
	Status          int
	Body            string
	Length          int64
	Header, Trailer http.Header
	Reused          bool
}

// What each side sees through the gateway must be what it sees of a peer that
// speaks its own version of HTTP directly.
func TestBothSidesSeeWhatADirectConnectionShows(t *testing.T) {
	eachCostlyLeg(t, func(t *testing.T, d door, clientVersion, originVersion string) {
		w := newWorld(t, bound)
		seen := make(chan originView, 1)
		current := make(chan int, 1)
		handler := func(rw http.ResponseWriter, r *http.Request) {
			if r.URL.Path == "/next" {
				return
			}
			tc := fidelityCases[<-current]
			view := originView{Method: r.Method, Target: r.RequestURI, Host: r.Host, Length: r.ContentLength, Header: r.Header}
			if !tc.unread {
				view.Body, view.Trailer = digest(string(must(io.ReadAll(r.Body)))), r.Trailer
			}
			seen <- view
			rw.Header().Set("Date", "Mon, 01 Jan 2024 00:00:00 GMT")
			if tc.origin != nil {
				tc.origin(rw, r)
			}
		}
		observe := func(client *http.Client, index int) (originView, clientView) {
			var view clientView
			req := fidelityCases[index].request()
			if _, set := req.Header["User-Agent"]; !set {
				req.Header.Set("User-Agent", "test")
			}
			trace := &httptrace.ClientTrace{Got1xxResponse: func(status int, header textproto.MIMEHeader) error {
				view.Interim = append(view.Interim, fmt.Sprint(status, header.Get("Link")))
				return nil
			}}
			current <- index
			got := w.do(client, req.WithContext(httptrace.WithClientTrace(t.Context(), trace)))
			view.Status, view.Body, view.Length, view.Header, view.Trailer = got.StatusCode, digest(got.body), got.ContentLength, got.Header, got.Trailer
			// Stray bytes after a response would spoil the next on its connection.
			if next := w.do(client, request("GET", "https://api.test/next", "")); got.err != nil || next.StatusCode != 200 || next.body != "" {
				t.Errorf("%s: body error %v, then %d %q", fidelityCases[index].name, got.err, next.StatusCode, next.body)
			}
			return receive(t, "the request", seen), view
		}

		w.serve("api.test:443", handler, h2, h1)
		var wantAtOrigin []originView
		var wantAtClient []clientView
		asOrigin, asClient := w.client(direct, originVersion), w.client(direct, clientVersion)
		for i := range fidelityCases {
			atOrigin, _ := observe(asOrigin, i)
			_, atClient := observe(asClient, i)
			wantAtOrigin, wantAtClient = append(wantAtOrigin, atOrigin), append(wantAtClient, atClient)
		}
		w.serve("api.test:443", handler, originVersion)
		through := w.client(d, clientVersion)
		for i, tc := range fidelityCases {
			atOrigin, atClient := observe(through, i)
			if diff := cmp.Diff(wantAtOrigin[i], atOrigin, cmpopts.EquateEmpty()); diff != "" {
				t.Errorf("%s, at the origin (-direct +gateway):\n%s", tc.name, diff)
			}
			if diff := cmp.Diff(wantAtClient[i], atClient, cmpopts.EquateEmpty()); diff != "" {
				t.Errorf("%s, at the client (-direct +gateway):\n%s", tc.name, diff)
			}
		}
	})
}

func TestHTTP1PassesByteForByte(t *testing.T) {
	exchanges := []struct{ request, response string }{
		{
			"GET //a/%zz/%2f?x=%&y HTTP/1.1\r\nzebra: 1\r\nhost: api.test\r\nPragma: no-cache\r\nALPHA: 2\r\nzebra: 3\r\nContent-Length: 0\r\n\r\n",
			"HTTP/1.1 200 Fine By Me\r\nx-amz-meta-lower: 1\r\nPragma: no-cache\r\nETag: \"a\"\r\ncontent-length: 2\r\n\r\nok",
		},
		{"POST /no-length HTTP/1.1\r\nHost: api.test\r\n\r\n", "HTTP/1.1 304 Not Modified\r\nContent-Length: 99\r\nContent-Type: a/b\r\n\r\n"},
		{"DELETE / HTTP/1.1\r\nHost: API.test.:443\r\n\r\n", "HTTP/1.1 204 No Content\r\nContent-Length: 0\r\n\r\n"},
		{
			"PUT / HTTP/1.1\r\nHost: api.test\r\nTransfer-Encoding: chunked\r\n\r\n3\r\nabc\r\n0\r\nx-sum: 1\r\n\r\n",
			"HTTP/1.1 102 Processing\r\n\r\nHTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\nx-sum: 2\r\n\r\n",
		},
	}
	eachDoor(t, func(t *testing.T, d door) {
		w := newWorld(t, bound)
		arrived := make(chan string, len(exchanges))
		w.serveRaw("api.test:443", true, func(conn net.Conn) {
			for _, x := range exchanges {
				got := make([]byte, len(x.request))
				n, _ := io.ReadFull(conn, got)
				arrived <- string(got[:n])
				_, _ = io.WriteString(conn, x.response)
			}
		})
		conn := w.connectTLS(d, "api.test:443")
		for _, x := range exchanges { // all at once, as a pipelining client does
			must(io.WriteString(conn, x.request))
		}
		for _, x := range exchanges {
			if got := receive(t, "the request", arrived); got != x.request {
				t.Errorf("the origin got %q, want %q", got, x.request)
			}
			wantText(t, conn, x.response)
		}
	})
}

func TestOnlyHopByHopHeadersAreRemoved(t *testing.T) {
	w := newWorld(t, "")
	arrived := make(chan string, 1)
	w.serveRaw("other.test:80", false, func(conn net.Conn) {
		var head string
		for lines := bufio.NewReader(conn); !strings.HasSuffix(head, "\r\n\r\n"); {
			head += must(lines.ReadString('\n'))
		}
		arrived <- head
		_, _ = io.WriteString(conn, "HTTP/1.0 200 OK\r\nConnection: X-Hop\r\nX-Hop: 1\r\nKeep-Alive: timeout=5\r\nX-Folded: a\r\n b\r\n\r\nuntil the end")
	})
	conn := must(net.Dial("tcp", w.proxy))
	defer func() { _ = conn.Close() }()
	got := w.send(conn, "GET http://other.test?q HTTP/1.1\r\nHost: denied.test\r\nProxy-Connection: keep-alive\r\nProxy-Authorization: Basic eDp5\r\n"+
		"Connection: X-Hop, Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AA\r\nX-Hop: 1\r\nTE: gzip\r\nX-Kept: 1\r\n\r\n")
	if head, want := receive(t, "the request", arrived), "GET /?q HTTP/1.1\r\nHost: other.test\r\nX-Kept: 1\r\n\r\n"; head != want {
		t.Errorf("the origin got %q, want %q", head, want)
	}
	if diff := cmp.Diff(http.Header{"X-Folded": {"a b"}}, got.Header); diff != "" || got.body != "until the end" || got.err != nil {
		t.Errorf("body %q (%v), header:\n%s", got.body, got.err, diff)
	}
}

func TestHTTP10ClientGetsNoChunks(t *testing.T) {
	w := newWorld(t, bound)
	w.serve("api.test:443", func(rw http.ResponseWriter, r *http.Request) { flush(rw, r.Host) }, h2)
	got := w.send(w.connectTLS(transparent, "api.test:443"), "GET / HTTP/1.0\r\n\r\n")
	if got.body != "api.test" || got.err != nil || len(got.TransferEncoding) > 0 {
		t.Errorf("got %q (%v) as %v", got.body, got.err, got.TransferEncoding)
	}
}

func TestAmbiguousRequestsAreNotSent(t *testing.T) {
	w := newWorld(t, bound)
	w.serve("api.test:443", func(_ http.ResponseWriter, r *http.Request) { t.Errorf("%s arrived", r.URL) }, h1)
	for _, rest := range []string{
		"Content-Length: 3\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
		"Content-Length: 1\r\nContent-Length: 2\r\n\r\nab",
		"Content-Length: +1\r\n\r\na",
		"Transfer-Encoding: gzip, chunked\r\n\r\n0\r\n\r\n",
		"Transfer-Encoding : chunked\r\n\r\n0\r\n\r\n",
		"Host: other.test\r\n\r\n",
		"X-A: a\rX-B: b\r\n\r\n",
	} {
		w.wantRefusal(w.send(w.connectTLS(transparent, "api.test:443"), "POST / HTTP/1.1\r\nHost: api.test\r\n"+rest), 400, "bad_request")
	}
	w.wantRefusal(w.send(w.connect(transparent, "other.test:3128"), "CONNECT api.test:443 HTTP/1.1\r\nHost: other.test\r\n\r\n"), 400, "bad_request", "egress.proxy")
}
