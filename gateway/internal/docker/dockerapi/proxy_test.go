package dockerapi

import (
	"archive/tar"
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/record"
	"github.com/postern-sandbox/postern/internal/refusal"
)

type fixture struct {
	t      *testing.T
	addr   string
	daemon *httptest.Server
	events chan record.Event
	pinned chan contract.Bind
}

// start serves a proxy before daemon. Port 8080 cannot be opened, nor /workspace/link pinned.
func start(t *testing.T, daemon http.HandlerFunc) *fixture {
	f := &fixture{t: t, daemon: httptest.NewServer(daemon), events: make(chan record.Event, 2*maxCalls), pinned: make(chan contract.Bind, 8)}
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	f.addr = l.Addr().String()
	t.Cleanup(func() { _ = l.Close(); f.daemon.Close() })
	p := &Proxy{
		Dial: func(context.Context) (net.Conn, error) { return net.Dial("tcp", f.daemon.Listener.Addr().String()) },
		Pin: func(_ context.Context, bind contract.Bind) error {
			f.pinned <- bind
			if bind.Source == "/workspace/link" {
				return contract.PinError("it leads out")
			}
			return nil
		},
		Sync:   func(context.Context) map[uint16]error { return map[uint16]error{8080: errors.New("in use")} },
		Record: func(e *record.Event) { f.events <- *e }, Log: slog.New(slog.DiscardHandler),
		Watch: func(net.Conn) (func(), *refusal.Refusal) { return func() {}, nil },
	}
	go func() { _ = p.Serve(l, "agent") }()
	return f
}

// send writes a call, and then more, and returns the head of the answer.
func (f *fixture) send(line, header, body, more string) (*http.Response, *net.TCPConn, io.Reader) {
	f.t.Helper()
	conn, err := net.Dial("tcp", f.addr)
	if err != nil {
		f.t.Fatal(err)
	}
	f.t.Cleanup(func() { _ = conn.Close() })
	fmt.Fprintf(conn, "%s HTTP/1.1\r\nHost: dind\r\n%sContent-Length: %d\r\n\r\n%s%s", line, header, len(body), body, more)
	in := bufio.NewReader(conn)
	answer, err := http.ReadResponse(in, nil)
	if err != nil {
		f.t.Fatal(err)
	}
	return answer, conn.(*net.TCPConn), in
}

func (f *fixture) want(line, body string, status int, text string) *http.Response {
	f.t.Helper()
	answer, _, _ := f.send(line, "", body, "")
	if got, err := io.ReadAll(answer.Body); err != nil || answer.StatusCode != status || !strings.Contains(string(got), text) {
		f.t.Errorf("%s: got %d %s, %v; want %d with %s", line, answer.StatusCode, got, err, status, text)
	}
	return answer
}

const upgrade = "Connection: Upgrade\r\nUpgrade: tcp\r\n"

func TestARefusalIsDockersAndIsLogged(t *testing.T) {
	f := start(t, func(_ http.ResponseWriter, r *http.Request) { t.Error("the daemon got", r.URL) })
	f.want("POST /v1.41/containers/create?name=private", `{"HostConfig":{"Privileged":true}}`, 403, `{"message":"Postern refuses HostConfig.Privileged: `)
	if e := <-f.events; e.Decision != record.Deny || e.Code != refusal.DockerNotAllowed || e.Kind != "docker" || e.Peer != "agent" || e.Path != "/v1.41/containers/create" {
		t.Errorf("the event is %+v", e)
	}
	f.want("POST /v1.41/containers/create", `{"HostConfig":{"Binds":["/workspace/link:/x"]}}`, 403, "it leads out")
}

func TestADeadDaemonIsNamed(t *testing.T) {
	f := start(t, nil)
	f.daemon.Close()
	f.want("GET /v1.41/info", "", 502, "cannot reach the Docker sidecar")
	if e := <-f.events; e.Decision == record.Deny || e.Code != refusal.DockerUnavailable {
		t.Errorf("the event is %+v", e)
	}
}

func TestNoNewerAPIIsOfferedOrUsed(t *testing.T) {
	f := start(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Api-Version", "1.99")
		fmt.Fprintf(w, `{"ApiVersion":"1.99","MinAPIVersion":"1.44","Path":%q}`, r.URL.Path)
	})
	answer := f.want("GET /version", "", 200, `{"ApiVersion":"1.57","MinAPIVersion":"1.44","Path":"/v1.57/version"}`)
	if got := answer.Header.Get("Api-Version"); got != "1.57" {
		t.Error("the header offers", got)
	}
}

func TestRawStreamsOutliveTheirInput(t *testing.T) {
	f := start(t, func(w http.ResponseWriter, _ *http.Request) {
		conn, _, _ := http.NewResponseController(w).Hijack()
		fmt.Fprint(conn, "HTTP/1.1 101 UPGRADED\r\n"+upgrade+"Content-Type: raw\r\n\r\nfirst ")
		input, _ := io.ReadAll(conn)
		fmt.Fprintf(conn, "got %s", input)
		_ = conn.Close()
	})
	for header, status := range map[string]int{upgrade: 101, "": 200} {
		answer, conn, stream := f.send("POST /v1.41/containers/c/attach", header, "{}", "early ")
		fmt.Fprint(conn, "late")
		_ = conn.CloseWrite()
		if got, _ := io.ReadAll(stream); answer.StatusCode != status || answer.Header.Get("Content-Type") != "raw" || string(got) != "first got early late" {
			t.Errorf("got %d %v %q", answer.StatusCode, answer.Header, got)
		}
	}
}

func TestNothingFollowsAnUpgradeThatFailed(t *testing.T) {
	f := start(t, func(_ http.ResponseWriter, r *http.Request) {
		if !strings.HasSuffix(r.URL.Path, "/start") {
			t.Error("the daemon got", r.URL)
		}
	})
	for _, body := range []string{`{}`, `{"Detach":true}`} {
		answer, _, stream := f.send("POST /v1.41/exec/e/start", upgrade, body, "GET /v1.41/info HTTP/1.1\r\nHost: dind\r\n\r\n")
		if rest, _ := io.ReadAll(stream); answer.StatusCode != 200 || bytes.Contains(rest, []byte("HTTP/")) {
			t.Errorf("got %d, and then %q", answer.StatusCode, rest)
		}
	}
}

func TestStreamsAreFlushedBoundedAndCancelled(t *testing.T) {
	left := make(chan struct{}, maxCalls)
	f := start(t, func(w http.ResponseWriter, r *http.Request) {
		_ = http.NewResponseController(w).Flush()
		<-r.Context().Done()
		left <- struct{}{}
	})
	var last net.Conn
	for range maxCalls {
		_, last, _ = f.send("POST /v1.41/containers/c/wait", "", "", "")
	}
	f.want("GET /v1.41/info", "", 429, "512 Docker calls at once")
	<-f.events
	_ = last.Close()
	<-left
	if e := <-f.events; e.Code != refusal.ClientLeft {
		t.Errorf("the event is %+v", e)
	}
}

func TestACutAnswerLooksCut(t *testing.T) {
	f := start(t, func(w http.ResponseWriter, _ *http.Request) {
		_ = http.NewResponseController(w).Flush()
		panic(http.ErrAbortHandler)
	})
	answer, _, _ := f.send("GET /v1.41/images/get", "", "", "")
	if _, err := io.ReadAll(answer.Body); err == nil || (<-f.events).Code != refusal.BodyCut {
		t.Error("it looks whole")
	}
}

func TestCopyPinsAndCleans(t *testing.T) {
	bind := contract.Bind{Source: "/workspace/a"}
	f := start(t, func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodGet {
			fmt.Fprintf(w, `{"Mounts":[{"Source":%q}]}`, bind.Pinned())
		} else if entry, err := tar.NewReader(r.Body).Next(); err == nil {
			fmt.Fprintf(w, "mode %o", entry.Mode)
		}
	})
	archive := func(kind byte) string {
		var text strings.Builder
		_ = tar.NewWriter(&text).WriteHeader(&tar.Header{Name: "f", Typeflag: kind, Mode: 0o4755})
		return text.String()
	}
	f.want("PUT /v1.41/containers/c/archive", archive(tar.TypeReg), 200, "mode 755")
	if got := <-f.pinned; got != bind {
		t.Error("pinned", got)
	}
	f.want("PUT /v1.41/containers/c/archive", archive(tar.TypeBlock), 403, "it is a device")
	f.want("GET /v1.41/containers/c/json", "", 200, `"Source":"/workspace/a"`)

	var shown strings.Builder
	if err := copyUnpinned(&shown, iotest.OneByteReader(strings.NewReader("<"+bind.Pinned()+">"))); err != nil || shown.String() != "</workspace/a>" {
		t.Errorf("byte by byte: %s, %v", &shown, err)
	}
}

func TestAStartFailsOnAPortThatTheAgentHolds(t *testing.T) {
	killed := make(chan string, 1)
	f := start(t, func(w http.ResponseWriter, r *http.Request) {
		switch port := strings.Split(r.URL.Path, "/")[2]; {
		case r.Method == http.MethodGet:
			fmt.Fprintf(w, `{"Id":"whole","NetworkSettings":{"Ports":{"80/tcp":[{"HostPort":%q}]}}}`, port)
		case strings.HasSuffix(r.URL.Path, "/kill"):
			killed <- port
		}
	})
	f.want("POST /v1.41/containers/8081/start", "", 200, "")
	f.want("POST /v1.41/containers/8080/start", "", 409, "port 8080 at the agent's localhost: in use")
	if got := <-killed; got != "whole" {
		t.Error("killed", got)
	}
}
