package pipeline_test

import (
	"bytes"
	"crypto/tls"
	"fmt"
	"hash/crc32"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"

	"golang.org/x/net/http2"

	"github.com/postern-sandbox/postern/gateway/internal/budget"
	"github.com/postern-sandbox/postern/internal/gatewayconf"
)

// atOnce runs n calls together, and reports how many failed and the first failure.
func atOnce(t *testing.T, what string, n int, call func(i int) error) {
	t.Helper()
	failures := make([]error, n)
	var all sync.WaitGroup
	for i := range n {
		all.Go(func() { failures[i] = call(i) })
	}
	all.Wait()
	failures = slices.DeleteFunc(failures, func(err error) bool { return err == nil })
	if len(failures) > 0 {
		t.Errorf("%s: %d of %d failed, the first with: %v", what, len(failures), n, failures[0])
	}
}

// fetch checks that the response's body, as decode reads it, is want.
func fetch(client *http.Client, req *http.Request, decode func(io.Reader) io.Reader, want string) error {
	resp, err := client.Do(req)
	if err != nil {
		return err
	}
	defer func() { _ = resp.Body.Close() }()
	got, err := io.ReadAll(resp.Body)
	if err == nil && decode != nil && resp.StatusCode == http.StatusOK {
		got, err = io.ReadAll(decode(bytes.NewReader(got)))
	}
	if err != nil || string(got) != want {
		return fmt.Errorf("status %d, %d bytes for %d: %.200q (%w)", resp.StatusCode, len(got), len(want), got, err)
	}
	return nil
}

// squeeze takes all of the shared memory outside the reserve but left bytes, so that small bodies must take turns.
func (w *world) squeeze(left int64) *budget.Share {
	others := w.gateway.Parts.Memory.NewShare()
	if others.Take(w.t.Context(), gatewayconf.SharedMemory-budget.Reserve-left+budget.Allowance) != nil {
		w.t.Fatal("the memory is in use")
	}
	return others
}

func (w *world) awaitWaitingForMemory(n int) {
	w.t.Helper()
	eventually(w.t, fmt.Sprint(n, " wait for memory"), func() bool {
		_, waiting := w.gateway.Parts.Memory.Usage()
		return waiting == n
	})
}

// exhaust takes all of the shared memory, so that whoever needs some must wait.
func (w *world) exhaust() *budget.Share {
	others := w.squeeze(0)
	if err := others.Take(w.t.Context(), budget.Reserve); err != nil {
		w.t.Fatal(err)
	}
	return others
}

// eachVersion runs test with one version of HTTP on both legs.
func eachVersion(t *testing.T, test func(t *testing.T, version string)) {
	for _, version := range []string{h1, h2} {
		t.Run(strings.ReplaceAll(version, "/", ""), func(t *testing.T) { test(t, version) })
	}
}

func TestWhatSecretsAddToARequestCountsAsMemory(t *testing.T) {
	w := newWorld(t, bound)
	w.values["KEY"] = strings.Repeat(realKey, 8<<10/len(realKey))
	w.apply(bound)
	w.serve("api.test:443", say("served"), h1)
	many := "X-Api-Key: " + strings.Repeat(placeholder+" ", 60)
	others := w.exhaust()
	held := w.begin(transparent, request("GET", "https://api.test/", "", many))
	w.awaitWaitingForMemory(1)
	others.Release()
	w.wantServed(held)
}

func TestAServersLargeHeadWaitsForMemory(t *testing.T) {
	eachVersion(t, func(t *testing.T, version string) {
		w := newWorld(t, bound)
		cookie := strings.Repeat("x", 100<<10)
		w.serve("api.test:443", answer(200, "served", "Set-Cookie: "+cookie), version)
		others, held := w.exhaust(), make(chan reply)
		go func() { held <- w.do(w.client(explicit, version), request("GET", "https://api.test/", "")) }()
		w.awaitWaitingForMemory(1)
		others.Release()
		if got := receive(t, "the reply", held); got.Header.Get("Set-Cookie") != cookie {
			t.Errorf("got %d %s", got.StatusCode, got.body)
		}
	})
}

func TestAHundredResponsesAtOnceArriveByteForByte(t *testing.T) {
	type kind struct {
		coding string
		header []string
		// sized gives a Content-Length. A stream is compressed anew, so only its content is compared.
		sized, stream bool
	}
	kinds := []kind{{sized: true}, {}, {header: []string{"Content-Type: text/event-stream"}}, {header: []string{"Content-Type: application/grpc"}}}
	for _, coding := range compressions {
		kinds = append(kinds, kind{coding: coding, sized: true}, kind{coding: coding, header: []string{`ETag: "1"`}},
			kind{coding: coding, header: []string{"Content-Type: text/event-stream"}, stream: true})
	}
	// Several texts, so that a buffer that reaches the wrong client shows.
	var texts []string
	packed := map[string][]string{}
	for i := range 3 {
		texts = append(texts, "\x00\x00\x00\xa0\x00"+randomText(uint64(i), 0xa000))
		packed[""] = texts
		for _, coding := range compressions {
			packed[coding] = append(packed[coding], compress(coding, texts[i]))
		}
	}
	eachVersion(t, func(t *testing.T, version string) {
		w := newSerialWorld(t, bound)
		w.serve("api.test:443", func(rw http.ResponseWriter, r *http.Request) {
			var k, i int
			_, _ = fmt.Sscanf(r.URL.Path, "/%d/%d", &k, &i)
			content, header := packed[kinds[k].coding][i], slices.Clone(kinds[k].header)
			if kinds[k].coding != "" {
				header = append(header, "Content-Encoding: "+kinds[k].coding)
			}
			if kinds[k].sized {
				header = append(header, fmt.Sprint("Content-Length: ", len(content)))
			}
			answer(200, content, header...)(rw, r)
		}, version)
		client, others := w.client(explicit, version), w.squeeze(2<<20)
		client.Transport.(*http.Transport).MaxIdleConnsPerHost = 100
		for k, kind := range kinds {
			atOnce(t, fmt.Sprintf("%+v", kind), orShort(100, 20), func(i int) error {
				req := request("GET", fmt.Sprintf("https://api.test/%d/%d", k, i%3), "", "X-Api-Key: "+placeholder)
				if kind.stream {
					return fetch(client, req, func(r io.Reader) io.Reader { return decompressor(kind.coding, r) }, texts[i%3])
				}
				return fetch(client, req, nil, packed[kind.coding][i%3])
			})
		}
		others.Release()
		w.wantMemoryBack()
	})
}

func sendDigest(rw http.ResponseWriter, r *http.Request) {
	sum := crc32.NewIEEE()
	if n, err := io.Copy(sum, r.Body); err == nil {
		fmt.Fprint(rw, n, sum.Sum32())
	}
}

func digestOf(text string) string { return fmt.Sprint(len(text), crc32.ChecksumIEEE([]byte(text))) }

const asParts = "Content-Type: multipart/form-data; boundary=frontier"

func multipartOf(file string, fields ...string) string {
	text := "--frontier\r\nContent-Disposition: form-data; name=\"f\"; filename=\"f\"\r\n\r\n" + file + "\r\n"
	for _, field := range fields {
		name, value, _ := strings.Cut(field, "=")
		text += "--frontier\r\nContent-Disposition: form-data; name=\"" + name + "\"\r\n\r\n" + value + "\r\n"
	}
	return text + "--frontier--\r\n"
}

func TestAHundredUploadsAtOnceArriveByteForByte(t *testing.T) {
	const rules = `
secrets: {KEY: {hosts: [api.test], form: [token]}}
egress:
  rules:
    - {deny: [api.test], methods: [DELETE]}
    - {allow: [api.test], paths: [/graphql], graphql: {}}
    - {allow: [api.test], paths: [/mcp], mcp: {tools: [read]}}
    - {allow: [api.test], paths: [/fields], fields: {room: [team]}}
    - {allow: [api.test], push: {refs: [main]}}`
	const asJSON = "Content-Type: application/json"
	command := strings.Repeat("0", 40) + " " + strings.Repeat("a", 40) + " refs/heads/main\x00report-status"
	kinds := []struct{ path, contentType, format string }{
		{"/", "Content-Type: application/octet-stream", "%s"},
		{"/", asJSON, `{"a":"%s"}`},
		{"/", "Content-Type: application/x-www-form-urlencoded", "a=%s"},
		{"/", asParts, multipartOf("%s")},
		{"/fields", asParts, multipartOf("%s", "room=team")},
		{"/graphql", asJSON, `{"query":"{a}","variables":{"a":"%s"}}`},
		{"/mcp", asJSON, `{"id":1,"method":"tools/call","params":{"name":"read","arguments":{"a":"%s"}}}`},
		{"/r/git-receive-pack", "Content-Type: application/x-git-receive-pack-request", fmt.Sprintf("%04x%s0000PACK", len(command)+4, command) + "%s"},
	}
	eachVersion(t, func(t *testing.T, version string) {
		w := newSerialWorld(t, rules)
		w.serve("api.test:443", sendDigest, version)
		client, others := w.client(explicit, version), w.squeeze(1<<20)
		client.Transport.(*http.Transport).MaxIdleConnsPerHost = 100
		for _, kind := range kinds {
			atOnce(t, kind.path+" with "+kind.contentType, orShort(100, 20), func(i int) error {
				text := fmt.Sprintf(kind.format, strings.Repeat(fmt.Sprintf("%08d", i), 10_000))
				req := request("POST", "https://api.test"+kind.path, text, kind.contentType)
				if i%2 == 1 {
					req.ContentLength = -1
				}
				return fetch(client, req, nil, digestOf(text))
			})
		}
		others.Release()
		w.wantMemoryBack()
	})
}

func TestTwentyLargeUploadsAtOnce(t *testing.T) {
	text := multipartOf(strings.Repeat("x", orShort(9<<20, 1<<20)), "room=team")
	want := digestOf(text)
	for _, rule := range []string{"deny: [other.test], methods: [DELETE]", "allow: [other.test], fields: {room: [team]}"} {
		w := newSerialWorld(t, "egress: {rules: [{"+rule+"}]}")
		w.serve("other.test:80", sendDigest)
		client := w.client(explicit, h1)
		atOnce(t, rule, 20, func(int) error { return fetch(client, request("POST", "http://other.test/", text, asParts), nil, want) })
		w.wantMemoryBack()
	}
}

func TestWhileMemoryIsShortLargeRequestsWaitAndSmallOnesPass(t *testing.T) {
	w := newWorld(t, bound+"egress: {rules: [{allow: [api.test], paths: [/graphql], graphql: {}}]}")
	w.serve("api.test:443", func(rw http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		if r.URL.Path == "/packed" {
			rw.Header().Set("Content-Encoding", "gzip")
			_, _ = io.WriteString(rw, compress("gzip", "served"))
			return
		}
		_, _ = io.WriteString(rw, "served")
	}, h1)
	query := func(padding int) *http.Request {
		return request("POST", "https://api.test/graphql", `{"query":"{a}"}`+strings.Repeat(" ", padding), "Content-Type: application/json")
	}
	largeHead := func() *http.Request {
		return request("GET", "https://api.test/", "", "Cookie: "+strings.Repeat("x", 14<<10))
	}
	others, overHTTP2 := w.exhaust(), make(chan reply)
	go func() { overHTTP2 <- w.do(w.client(explicit, h2), largeHead()) }()
	held := []<-chan reply{w.begin(explicit, query(1<<20)), w.begin(explicit, largeHead()), overHTTP2}
	decoded := w.begin(explicit, request("GET", "https://api.test/packed", ""))
	w.awaitWaitingForMemory(4)
	w.wantServed(w.begin(explicit, query(1<<10)))

	// An HTTP/2 head that has only begun waits too.
	conn := tls.Client(w.connect(explicit, "api.test:443"), &tls.Config{RootCAs: w.roots, ServerName: "api.test", NextProtos: []string{h2}})
	fmt.Fprint(conn, http2.ClientPreface)
	frames := http2.NewFramer(conn, nil)
	_, _ = frames.WriteSettings(), frames.WriteHeaders(http2.HeadersFrameParam{StreamID: 1, BlockFragment: []byte{0x82}})
	w.awaitWaitingForMemory(5)

	others.Release()
	w.wantServed(held...)
	if got := receive(t, "the reply", decoded); got.body != compress("gzip", "served") {
		t.Errorf("got %q", got.body)
	}
	_ = conn.Close()
	w.wantMemoryBack()
}

func TestRequestsAtOnceToAColdOriginShareItsConnections(t *testing.T) {
	const requests = 100
	w := newSerialWorld(t, bound)
	var arrived sync.WaitGroup
	arrived.Add(requests)
	w.serve("api.test:443", func(rw http.ResponseWriter, _ *http.Request) {
		flush(rw, "served")
		arrived.Done()
		arrived.Wait()
	}, h2)
	client := w.client(explicit, h2)
	atOnce(t, "requests", requests, func(int) error { return fetch(client, request("GET", "https://api.test/", ""), nil, "served") })
	if dials := w.dials(); len(dials) > 4 {
		t.Errorf("%d connections were made", len(dials))
	}
}

// A transfer of this size goes through the buffers that batch TLS records, in both directions.
func TestBulkTransfersAtOnceArriveByteForByteAndMasked(t *testing.T) {
	w := newSerialWorld(t, bound)
	w.serve("api.test:443", func(rw http.ResponseWriter, r *http.Request) {
		_, _ = rw.Write(bytes.ReplaceAll(must(io.ReadAll(r.Body)), []byte("$KEY"), []byte(realKey)))
	}, h1)
	client, text := w.client(explicit, h1), strings.Repeat(randomText(9, 10_007)+"$KEY.", orShort(200, 50))
	atOnce(t, "transfers", 24, func(i int) error {
		sent := fmt.Sprint(i, text)
		return fetch(client, request("PUT", "https://api.test/", sent), nil, strings.ReplaceAll(sent, "$KEY", covered(realKey)))
	})
}
