package pipeline_test

import (
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/postern-sandbox/postern/internal/refusal"
)

func TestConnectionsHaveALimit(t *testing.T) {
	eachDoor(t, func(t *testing.T, d door) {
		w := newWorld(t, bound+"egress: {limits: {connections: 2}}")
		w.serve("api.test:443", say("hello"), h1)
		const get = "GET / HTTP/1.1\r\nHost: api.test\r\n\r\n"
		first, second := w.connectTLS(d, "api.test:443"), w.connectTLS(d, "api.test:443")
		w.send(first, get)
		w.send(second, get)
		w.wantRefusal(w.get(d, "https://api.test/"), 503, refusal.TooManyConnections, "egress.limits.connections")
		w.wantRefusal(w.get(d, "http://other.test/"), 503, refusal.TooManyConnections)
		if got := w.send(first, get); got.body != "hello" {
			t.Errorf("an open connection got %s", got.body)
		}
		_ = second.Close()
		eventually(t, "there is room again", func() bool { return w.get(d, "https://api.test/", "Connection: close").body == "hello" })
	})
}

func TestHTTP2RequestsCountAsConnections(t *testing.T) {
	w := newWorld(t, bound+"egress: {limits: {connections: 2}}")
	w.serve("api.test:443", func(rw http.ResponseWriter, r *http.Request) { flush(rw, "."); <-r.Context().Done() }, h1)
	client := w.client(transparent, h2)
	held := must(client.Get("https://api.test/"))
	defer func() { _ = held.Body.Close() }()
	w.wantRefusal(w.do(client, request("GET", "https://api.test/", "")), 503, refusal.TooManyConnections)
}

func TestHeadersHaveALimit(t *testing.T) {
	w := newWorld(t, bound)
	w.serve("api.test:443", say("hello"), h1)
	large := "Cookie: " + strings.Repeat("x", 200<<10)
	for _, version := range []string{h1, h2} {
		if got := w.do(w.client(transparent, version), request("GET", "https://api.test/", "", large)); got.body != "hello" {
			t.Errorf("%s, under the default: %s", version, got.body)
		}
	}
	w.apply(bound + "egress: {limits: {header_size: 8k}}")
	for _, version := range []string{h1, h2} {
		got := w.do(w.client(transparent, version), request("GET", "https://api.test/", "", large[:20<<10]))
		w.wantRefusal(got, 431, refusal.HeaderTooLarge, "egress.limits.header_size")
	}
}

func TestARuleCapsRequests(t *testing.T) {
	const capped = "egress: {rules: [{allow: [api.test], methods: [GET], limit: {requests_per_minute: 2}}]}"
	w := newWorld(t, capped)
	w.serve("api.test:443", say("hello"), h1)
	w.serve("other.test:443", say("hello"), h1)
	for range 2 {
		if got := w.get(transparent, "https://api.test/"); got.body != "hello" {
			t.Fatalf("got %s", got.body)
		}
	}
	w.apply(capped) // which must not reset the count
	w.wantRefusal(w.get(transparent, "https://api.test/"), 429, refusal.RateLimited, "egress.rules[0]")
	for _, other := range []*http.Request{request("GET", "https://other.test/", ""), request("PUT", "https://api.test/", "")} {
		if got := w.do(w.client(transparent, h1), other); got.body != "hello" {
			t.Errorf("other traffic got %s", got.body)
		}
	}
}

func TestARuleCapsUploads(t *testing.T) {
	eachLeg(t, func(t *testing.T, d door, version, origin string) {
		w := newWorld(t, "egress: {rules: [{allow: [api.test], limit: {upload_per_request: 100k, upload_total: 400k}}]}")
		arrivals, client := w.record("api.test:443", origin), w.client(d, version)
		post := func(size int, known bool) reply {
			req := request("POST", "https://api.test/", strings.Repeat("x", size))
			if !known {
				req.ContentLength = -1
			}
			return w.do(client, req)
		}
		w.wantRefusal(post(101<<10, true), 403, refusal.UploadLimit, "a request")
		w.wantRefusal(post(150<<10, false), 403, refusal.UploadLimit, "a request")
		if len(arrivals) > 0 {
			t.Error("an upload over the cap arrived whole")
		}
		got := post(100<<10, true)
		for range 4 {
			if got.StatusCode == 200 {
				got = post(100<<10, true)
			}
		}
		w.wantRefusal(got, 403, refusal.UploadLimit, "in all")
		if len(arrivals) < 2 || len(arrivals) > 3 {
			t.Errorf("%d uploads arrived", len(arrivals))
		}
	})
}

func TestARuleCapsARelayedUpload(t *testing.T) {
	w := newWorld(t, `egress: {rules: [{allow: ["other.test:5432"], limit: {upload_total: 10}}]}`)
	w.serveRaw("other.test:5432", false, echoBack)
	conn := w.connect(transparent, "other.test:5432")
	must(io.WriteString(conn, "\x0023456789"))
	wantText(t, conn, "\x0023456789")
	must(io.WriteString(conn, "more"))
	wantClosed(t, conn)
	w.eventWith(refusal.UploadLimit)
}
