package pipeline_test

import (
	"bytes"
	"compress/flate"
	"compress/gzip"
	"compress/zlib"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/andybalholm/brotli"
	"github.com/coder/websocket"
	"github.com/klauspost/compress/zstd"

	"github.com/postern-sandbox/postern/internal/refusal"
)

func covered(text string) string { return strings.Repeat("*", len(text)) }

var compressions = []string{"gzip", "deflate", "br", "zstd"}

type flushingWriter interface {
	io.WriteCloser
	Flush() error
}

func compressor(coding string, w io.Writer) flushingWriter {
	switch coding {
	case "gzip":
		return gzip.NewWriter(w)
	case "deflate":
		return zlib.NewWriter(w)
	case "raw deflate":
		return must(flate.NewWriter(w, 1))
	case "br":
		return brotli.NewWriterLevel(w, 2)
	}
	return must(zstd.NewWriter(w, zstd.WithEncoderConcurrency(1)))
}

func compress(coding, text string) string {
	var packed bytes.Buffer
	w := compressor(coding, &packed)
	must(io.WriteString(w, text))
	_ = w.Close()
	return packed.String()
}

func decompressor(coding string, r io.Reader) io.Reader {
	switch coding {
	case "gzip":
		return must(gzip.NewReader(r))
	case "deflate":
		return must(zlib.NewReader(r))
	case "br":
		return brotli.NewReader(r)
	}
	return must(zstd.NewReader(r, zstd.WithDecoderConcurrency(1)))
}

func TestEchoesAreMaskedInEveryPartOfAResponse(t *testing.T) {
	eachLeg(t, func(t *testing.T, d door, client, origin string) {
		w := newWorld(t, bound)
		w.serve("api.test:443", func(rw http.ResponseWriter, r *http.Request) {
			key := r.Header.Get("X-Api-Key")
			rw.Header().Set("Link", key)
			rw.WriteHeader(http.StatusEarlyHints)
			rw.Header().Set("Location", "/login?key="+url.QueryEscape(key))
			rw.WriteHeader(http.StatusFound)
			for _, b := range []byte("bad key " + key + ".") {
				flush(rw, string(b))
			}
			rw.Header().Set(http.TrailerPrefix+"X-Seen", key)
		}, origin)
		var hint string
		trace := &httptrace.ClientTrace{Got1xxResponse: func(_ int, header textproto.MIMEHeader) error {
			hint = header.Get("Link")
			return nil
		}}
		req := request("GET", "https://api.test/", "", "X-Api-Key: "+placeholder)
		got := w.do(w.client(d, client), req.WithContext(httptrace.WithClientTrace(t.Context(), trace)))
		for place, pair := range map[string][2]string{
			"hint":     {hint, covered(realKey)},
			"redirect": {got.Header.Get("Location"), "/login?key=" + covered(url.QueryEscape(realKey))},
			"body":     {got.body[:8] + got.body[11:], "bad key " + covered(realKey)[3:] + "."}, // a pause may free three bytes
			"trailer":  {got.Trailer.Get("X-Seen"), covered(realKey)},
		} {
			if pair[0] != pair[1] {
				t.Errorf("the %s is %q, want %q", place, pair[0], pair[1])
			}
		}
		w.event(func(e event) bool { return slices.Equal(e.Masked, []string{"KEY"}) })
	})
}

func TestBasicEchoesAndReplacedValuesAreMasked(t *testing.T) {
	w := newWorld(t, bound)
	w.serve("api.test:443", func(rw http.ResponseWriter, r *http.Request) { flush(rw, r.Header.Get("Authorization")+" "+realKey) }, h1)
	w.values["KEY"] = "the-new-value-0123456789"
	w.apply(bound)
	got := w.get(transparent, "https://api.test/", "Authorization: Basic "+base64.StdEncoding.EncodeToString([]byte("ab:"+placeholder)))
	if want := "Basic YWI6" + strings.Repeat("*", 32) + " " + covered(realKey); got.body != want {
		t.Errorf("got %q, want %q", got.body, want)
	}
}

func TestEchoesAreMaskedInsideCompression(t *testing.T) {
	w := newWorld(t, bound)
	filler := strings.Repeat("filler ", 30_000)
	text, want := filler+realKey+filler, filler+covered(realKey)+filler
	client := w.client(transparent, h1)
	for name, packed := range map[string]string{
		"gzip": compress("gzip", text), "deflate": compress("deflate", text), "br": compress("br", text), "zstd": compress("zstd", text),
		"Deflate":  compress("raw deflate", text),
		"GZIP":     compress("gzip", text[:len(filler)+9]) + compress("gzip", text[len(filler)+9:]),
		"gzip, br": compress("br", compress("gzip", text)),
	} {
		for _, length := range []string{"X-None: 0", "Content-Length: " + strconv.Itoa(len(packed))} {
			w.serve("api.test:443", answer(200, packed, "Content-Encoding: "+name, length), h1)
			w.apply(bound)
			got := w.do(client, request("GET", "https://api.test/", ""))
			var body io.Reader = strings.NewReader(got.body)
			for _, coding := range slices.Backward(strings.Split(strings.ToLower(got.Header.Get("Content-Encoding")), ", ")) {
				body = decompressor(coding, body)
			}
			if decoded, err := io.ReadAll(body); string(decoded) != want || errors.Join(err, got.err) != nil {
				t.Errorf("%s with %s: %s (%v, %v), want it masked", name, length, digest(string(decoded)), err, got.err)
			}
		}
	}
}

func TestCompressedStreamsAreNotHeldBack(t *testing.T) {
	for _, coding := range compressions {
		for _, contentType := range []string{"text/event-stream", "application/x-ndjson"} {
			t.Run(coding+" "+contentType, func(t *testing.T) {
				w := newWorld(t, bound)
				events, received := []string{"one\n\n", realKey + "\n\n", "three\n\n"}, make(chan bool)
				w.serve("api.test:443", func(rw http.ResponseWriter, r *http.Request) {
					rw.Header().Set("Content-Type", contentType)
					rw.Header().Set("Content-Encoding", coding)
					rw.Header().Set("Accept-Ranges", "bytes") // as some caches say of everything
					rw.Header().Set("X-Commit-Hash", "0a1b")
					packer := compressor(coding, rw)
					for _, text := range events {
						_, _ = io.WriteString(packer, text)
						_ = packer.Flush()
						flush(rw, "")
						select {
						case <-received:
						case <-r.Context().Done():
						}
					}
					_ = packer.Close()
				}, h2)
				resp := must(w.client(transparent, h1).Get("https://api.test/"))
				defer func() { _ = resp.Body.Close() }()
				body := decompressor(coding, resp.Body)
				for _, text := range events {
					wantText(t, body, strings.ReplaceAll(text, realKey, covered(realKey)))
					received <- true
				}
				if rest, err := io.ReadAll(body); len(rest) > 0 || err != nil {
					t.Errorf("then %q, %v", rest, err)
				}
			})
		}
	}
}

func TestCompressedDownloadsKeepTheirBytes(t *testing.T) {
	for _, coding := range compressions {
		t.Run(coding, func(t *testing.T) {
			w := newWorld(t, bound)
			large := randomText(5, orShort(9<<20, 64<<10))
			files := map[string]string{
				"/small": compress(coding, strings.Repeat("text ", 9999)), "/large": compress(coding, large),
				"/leaky": compress(coding, large+strings.Repeat("text ", 99)+realKey+strings.Repeat("text ", 99)),
			}
			w.serve("api.test:443", func(rw http.ResponseWriter, r *http.Request) {
				file, status := files[r.URL.Path], 200
				var from, to int
				if _, err := fmt.Sscanf(r.Header.Get("Range"), "bytes=%d-%d", &from, &to); err == nil {
					rw.Header().Set("Content-Range", fmt.Sprintf("bytes %d-%d/%d", from, to, len(file)))
					file, status = file[from:to+1], 206
				}
				answer(status, file, "Content-Encoding: "+coding, "Content-Length: "+strconv.Itoa(len(file)))(rw, r)
			}, h1)
			for _, path := range []string{"/small", "/large"} {
				file := files[path]
				if got := w.get(transparent, "https://api.test"+path); got.body != file || got.ContentLength != int64(len(file)) {
					t.Errorf("%s: got %s (%v), want %s", path, digest(got.body), got.err, digest(file))
				}
				split := len(file) * 15 / 16
				first := w.get(transparent, "https://api.test"+path, fmt.Sprintf("Range: bytes=0-%d", split-1))
				second := w.get(transparent, "https://api.test"+path, fmt.Sprintf("Range: bytes=%d-%d", split, len(file)-1))
				if first.body+second.body != file {
					t.Errorf("%s: the ranges (%d %v, %d %v) do not make the file", path, first.StatusCode, first.err, second.StatusCode, second.err)
				}
			}
			if testing.Short() {
				return // only a download of over 8 MiB is cut
			}
			got := w.get(transparent, "https://api.test/leaky")
			decoded, _ := io.ReadAll(decompressor(coding, strings.NewReader(got.body)))
			if got.err == nil || bytes.Contains(decoded, []byte(realKey[:6])) || len(decoded) < 8<<20 {
				t.Errorf("a download with the key in it ended in %v after %d bytes, want it cut just before the key", got.err, len(decoded))
			}
			if e := w.eventWith(refusal.BodyCut); len(e.Masked) != 1 {
				t.Errorf("logged %+v", e)
			}
		})
	}
}

func TestASlowDownloadOfUnknownLengthKeepsItsBytes(t *testing.T) {
	file := compress("gzip", strings.Repeat("text ", 99_999))
	for _, sign := range []string{
		`ETag: "1"`, "Last-Modified: Mon, 01 Jan 2024 00:00:00 GMT", "Content-Disposition: attachment; filename=a", "Content-Type: application/x-tar",
		"Content-Type: application/gzip", "Repr-Digest: sha-256=:AA==:", "X-Goog-Hash: crc32c=AA==", "Trailer: X-Amz-Checksum-Crc32", "a.tar.gz?v=1",
	} {
		t.Run(sign, func(t *testing.T) {
			w := newWorld(t, bound)
			name, value, isHeader := strings.Cut(sign, ": ")
			started := make(chan bool, 1)
			w.serve("api.test:443", func(rw http.ResponseWriter, _ *http.Request) {
				rw.Header().Set("Content-Type", "text/plain")
				rw.Header().Set("Content-Encoding", "gzip")
				rw.Header().Set("Accept-Ranges", "bytes")
				if isHeader {
					rw.Header().Set(name, value)
				}
				flush(rw, file[:100])
				<-started
				flush(rw, file[100:])
			}, h1)
			resp := must(w.client(transparent, h1).Get("https://api.test/" + name))
			defer func() { _ = resp.Body.Close() }()
			started <- true
			if got, err := io.ReadAll(resp.Body); string(got) != file {
				t.Errorf("got %s (%v), want %s", digest(string(got)), err, digest(file))
			}
		})
	}
}

func TestWhatCannotBeSearchedIsNotPassedOn(t *testing.T) {
	w := newWorld(t, bound)
	packed := compress("gzip", strings.Repeat("text ", 99)+realKey)
	for _, origin := range []http.HandlerFunc{
		answer(200, "opaque", "Content-Encoding: dcz"),
		answer(200, "opaque", "Content-Encoding: novel"),
		answer(200, packed, "Content-Encoding: gzip, gzip, gzip, gzip"),
		answer(206, packed, "Content-Encoding: gzip", "Content-Range: bytes 0-99/100"),
	} {
		w.serve("api.test:443", origin, h1)
		w.apply(bound)
		w.wantRefusal(w.get(transparent, "https://api.test/", "Accept-Encoding: novel"), 502, refusal.Unmaskable)
	}
}

// The error about a certificate lists the names in it.
func TestAFailureThatQuotesTheServerHoldsNoSecret(t *testing.T) {
	w := newWorld(t, "")
	w.values["KEY"] = secondKey
	w.apply(bound)
	w.route("api.test:443", w.served[w.serveAs(secondKey+".test", "203.0.113.200:443")])
	w.wantRefusal(w.get(transparent, "https://api.test/"), 502, refusal.UpstreamCertificate, "valid for [REDACTED].test")
}

func TestWebSocket(t *testing.T) {
	eachDoor(t, func(t *testing.T, d door) {
		for _, mode := range []websocket.CompressionMode{websocket.CompressionDisabled, websocket.CompressionContextTakeover, websocket.CompressionNoContextTakeover} {
			t.Run(fmt.Sprint("compression ", mode), func(t *testing.T) { testWebSocket(t, d, mode) })
		}
	})
}

func testWebSocket(t *testing.T, d door, mode websocket.CompressionMode) {
	w := newWorld(t, bound)
	ctx, cancel := context.WithTimeout(t.Context(), patient)
	defer cancel()
	w.serve("api.test:443", func(rw http.ResponseWriter, r *http.Request) {
		key := r.Header.Get("Authorization")
		conn := must(websocket.Accept(rw, r, &websocket.AcceptOptions{CompressionMode: mode, CompressionThreshold: 1, Subprotocols: []string{"v1"}}))
		conn.SetReadLimit(-1)
		for kind, data, err := conn.Read(ctx); err == nil; kind, data, err = conn.Read(ctx) {
			switch text := strings.ReplaceAll(string(data), "$KEY", key); {
			case strings.HasPrefix(text, "bye"):
				_ = conn.Close(websocket.StatusPolicyViolation, text)
			case strings.HasPrefix(text, "fragments"):
				fragments := must(conn.Writer(ctx, kind))
				for piece := range slices.Chunk([]byte(text), 7) {
					must(fragments.Write(piece))
				}
				_ = fragments.Close()
			default:
				_ = conn.Write(ctx, kind, []byte(text))
			}
		}
	}, h2, h1)
	client := w.client(d, h1)
	client.Timeout = 0
	conn, resp, err := websocket.Dial(ctx, "wss://api.test/", &websocket.DialOptions{ //nolint:bodyclose // Dial owns it
		HTTPClient: client, HTTPHeader: http.Header{"Authorization": {placeholder}}, CompressionMode: mode, Subprotocols: []string{"v1"},
	})
	if err != nil || conn.Subprotocol() != "v1" || (resp.Header.Get("Sec-WebSocket-Extensions") == "") != (mode == websocket.CompressionDisabled) {
		t.Fatalf("the handshake gave %v, %v", resp, err)
	}
	conn.SetReadLimit(-1)
	large := strings.Repeat("0123456789", 20_000)
	for _, text := range []string{"hello", "", "ends in " + realKey[:12], "key $KEY", "key $KEY", "fragments of $KEY", large + "$KEY" + large, "hello"} {
		_ = conn.Write(ctx, websocket.MessageText, []byte(text))
		kind, got, err := conn.Read(ctx)
		if want := strings.ReplaceAll(text, "$KEY", covered(realKey)); string(got) != want || kind != websocket.MessageText {
			t.Fatalf("got %.60q (%v), want %.60q", got, err, want)
		}
	}
	_ = conn.Write(ctx, websocket.MessageText, []byte("bye $KEY"))
	_, _, err = conn.Read(ctx)
	if closed, _ := errors.AsType[websocket.CloseError](err); closed.Code != websocket.StatusPolicyViolation || closed.Reason != "bye "+covered(realKey) {
		t.Errorf("it ended in %v", err)
	}
	w.event(func(e event) bool {
		return e.Status == 101 && len(e.Secrets) == 1 && len(e.Masked) == 1 && e.Code == ""
	})
}

func TestOtherUpgradesAreCarriedAndMasked(t *testing.T) {
	const switched = "HTTP/1.1 101 For $KEY\r\nConnection: Upgrade\r\nUpgrade: tcp\r\nX-Seen: $KEY\r\n\r\n$KEY"
	w := newWorld(t, bound)
	w.serveRaw("api.test:443", true, func(conn net.Conn) {
		_, _ = conn.Read(make([]byte, 999))
		_, _ = io.WriteString(conn, strings.ReplaceAll(switched, "$KEY", realKey))
		echoBack(conn)
	})
	conn := w.connectTLS(transparent, "api.test:443")
	must(io.WriteString(conn, "POST /attach HTTP/1.1\r\nHost: api.test\r\nConnection: Upgrade\r\nUpgrade: tcp\r\n\r\n"))
	wantText(t, conn, strings.ReplaceAll(switched, "$KEY", covered(realKey)))
	must(io.WriteString(conn, "input."))
	_ = conn.CloseWrite()
	if got, err := io.ReadAll(conn); string(got) != "input." || err != nil {
		t.Errorf("after a half-close: %q, %v", got, err)
	}
	// Unasked, a 101 would open a tunnel that no rule has seen.
	w.wantRefusal(w.send(w.connectTLS(transparent, "api.test:443"), "GET / HTTP/1.1\r\nHost: api.test\r\nConnection: Upgrade\r\nUpgrade: h2c\r\n\r\n"), 502, refusal.UpstreamFailed)
}
