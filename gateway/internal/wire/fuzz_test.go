package wire

import (
	"bufio"
	"bytes"
	"io"
	"net/http"
	"net/http/httputil"
	"strings"
	"testing"

	"github.com/postern-sandbox/postern/gateway/internal/budget"
)

func testLimit(t *testing.T) headLimit {
	return headLimit{t.Context(), 4096, budget.New(2 * budget.Reserve).NewShare()}
}

// FuzzRequest checks that what is sent on is one request to a real server, with the same body.
func FuzzRequest(f *testing.F) {
	f.Add("POST /a HTTP/1.1\r\nHost: a\r\nContent-Length: 2\r\nConnection: x\r\nX: 1\r\n 2\r\n\r\nab")
	f.Add("PUT http://a/ HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n0\r\nT: 1\r\n\r\n")
	f.Fuzz(func(t *testing.T, raw string) {
		req, _, err := readRequest(bufio.NewReader(strings.NewReader(raw)), testLimit(t))
		if err != nil {
			return
		}
		var body []byte
		if req.Body != nil {
			if body, err = io.ReadAll(req.Body); err != nil {
				return
			}
			req.Body = bytes.NewReader(body)
		}
		var sent bytes.Buffer
		req.Target = "/" // a server may refuse an odd one
		conn := &Conn1{w: bufio.NewWriter(&sent), uploaded: make(chan error, 1)}
		conn.send(req)
		if err := <-conn.uploaded; err != nil {
			t.Fatal(err)
		}
		text, in := sent.String(), bufio.NewReader(&sent)
		got, err := http.ReadRequest(in)
		if err != nil {
			return
		}
		content, err := io.ReadAll(got.Body)
		if rest, _ := io.ReadAll(in); err == nil && (!bytes.Equal(content, body) || len(rest) > 0) {
			t.Errorf("%q is sent as %q", raw, text)
		}
	})
}

// FuzzChunks checks that a body is whole only if it is so to net/http, and then the same.
func FuzzChunks(f *testing.F) {
	for _, seed := range []string{
		"2\r\nab\r\nA;x=1\r\n0123456789\r\n", "02 \r\nab\r\n", "2\nab\r\n", "2\r\nab\n", "2\r\nabc\r\n", "+2\r\nab\r\n", "0x2\r\nab\r\n",
		" 2\r\nab\r\n", "2 ;x\r\nab\r\n", "2;\rx\r\nab\r\n", "\r\n", "00000000000000002\r\nab\r\n", "ffffffffffffffff\r\n", "9\r\n",
		strings.Repeat("1;"+strings.Repeat("x", 999)+"\r\na\r\n", 20),
	} {
		f.Add(seed + "0\r\n")
	}
	f.Fuzz(func(t *testing.T, raw string) {
		raw += "\r\n"
		if strings.Contains(raw, " ;") || strings.Contains(raw, "\t;") { // valid, though net/http refuses it
			return
		}
		rest := bufio.NewReader(strings.NewReader(raw))
		want, wantErr := io.ReadAll(httputil.NewChunkedReader(rest))
		got, err := io.ReadAll(&chunkedBody{source: bufio.NewReader(strings.NewReader(raw)), trailerLimit: testLimit(t)})
		if trailer, _ := io.ReadAll(rest); wantErr == nil && string(trailer) != "\r\n" {
			return
		}
		if (err == nil) != (wantErr == nil) || err == nil && !bytes.Equal(got, want) {
			t.Errorf("%q gave %q, %v; net/http gives %q, %v", raw, got, err, want, wantErr)
		}
	})
}

// FuzzHeads checks that a head is accepted only if net/http accepts it, and reads the same framing.
func FuzzHeads(f *testing.F) {
	for _, fields := range []string{
		"", "Content-Length: 2\r\n", "Content-Length: 2\r\nContent-Length: 2\r\n", "Content-Length: 2\r\nContent-Length: 02\r\n", "Content-Length: +2\r\n",
		"Content-Length:\r\n", "Content-Length: 2, 2\r\n", "Content-Length:\r\n 2\r\n", "Content-Length : 2\r\n", "Content-Length: 9223372036854775808\r\n",
		"Transfer-Encoding: Chunked\r\n", "Transfer-Encoding: chun\u212aed\r\n", "Transfer-Encoding: gzip, chunked\r\n", "Transfer-Encoding: identity\r\n",
		"Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked\r\n", "Transfer-Encoding: chunked\r\nContent-Length: 2\r\n",
		"Connection: a, Close\r\n", "Connection: keep-alive\r\n", "Host: b\r\n", " folded\r\n",
	} {
		for _, version := range []string{"HTTP/1.1", "HTTP/1.0", "HTTP/2.0", "HTTP/1.10"} {
			f.Add("POST", "200 OK", version, "Host: a\r\n"+fields)
		}
	}
	f.Add("G(T", "+99", "HTTP/1.1", "Host: a\r\n")
	f.Fuzz(func(t *testing.T, method, status, version, fields string) {
		// net/http also judges a request's target and the names that Trailer announces, which are left to the server.
		if strings.ContainsAny(method+status+version, "\r\n") || strings.Contains(method, " ") || strings.Contains(strings.ToLower(fields), "trailer") {
			return
		}
		open := func(first string) *bufio.Reader {
			return bufio.NewReader(strings.NewReader(first + "\r\n" + fields + "\r\n"))
		}
		if got, last, err := readRequest(open(method+" / "+version), testLimit(t)); err == nil {
			want, err := http.ReadRequest(open(method + " / " + version))
			if err != nil || got.Length != want.ContentLength || last != want.Close || got.Authority != strings.Trim(want.Host, " ") {
				t.Errorf("the request is %+v, and to net/http %+v, %v", got, want, err)
			}
		}
		if got, last, err := readResponse(open(version+" "+status), http.MethodGet, testLimit(t)); err == nil && HasBody(http.MethodGet, got.Status) {
			want, err := http.ReadResponse(open(version+" "+status), nil) //nolint:bodyclose // it is in memory
			if err != nil || got.Length != want.ContentLength || last != want.Close || got.Status != want.StatusCode {
				t.Errorf("the response is %+v, and to net/http %+v, %v", got, want, err)
			}
		}
	})
}
