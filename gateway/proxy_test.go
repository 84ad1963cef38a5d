package gateway

import (
	"bufio"
	"context"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"log"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/contract"
)

func TestWhatALibraryLogsIsRedacted(t *testing.T) {
	const key = "sk-real-0123456789abcdef"
	defer slog.SetDefault(slog.Default())
	cfg := must(config.Parse([]byte("{version: 1, secrets: {KEY: {hosts: [a.test]}}, dns: {upstreams: ['127.0.0.1:9']}}"), config.FileName))
	ctx, stop := context.WithTimeout(t.Context(), time.Minute)
	defer stop()
	output, into := io.Pipe()
	go func() {
		into.CloseWithError(RunProxy(ctx, ProxyOptions{Listen: "127.0.0.1:0", StateDir: t.TempDir(), Log: into,
			Load: func(context.Context) (contract.Setup, error) {
				return contract.Setup{Config: must(cfg.Gateway()), Secrets: map[string]string{"KEY": key}}, nil
			}}))
	}()
	var got string
	for lines := bufio.NewScanner(output); lines.Scan(); {
		if line := lines.Text(); strings.Contains(line, "listening") {
			log.Print("a library saw ", key)
		} else if strings.Contains(line, "a library saw") {
			got = line
			stop()
		}
	}
	if got == "" || strings.Contains(got, key) {
		t.Errorf("the log has %q", got)
	}
}

func TestAProxyThatOthersCanReachNeedsItsToken(t *testing.T) {
	defer slog.SetDefault(slog.Default())
	var reached atomic.Int32
	origin := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		reached.Add(1)
		if r.Header.Get("Proxy-Authorization") != "" {
			t.Error("the token was forwarded")
		}
	}))
	defer origin.Close()
	at, state := origin.Listener.Addr().String(), t.TempDir()
	cfg := must(config.Parse([]byte("{version: 1, egress: {default: deny, rules: [{allow: ['"+at+"'], private: true}]}, dns: {upstreams: ['127.0.0.1:9']}}"), config.FileName))
	ctx, stop := context.WithTimeout(t.Context(), time.Minute)
	defer stop()
	output, into := io.Pipe()
	go func() {
		into.CloseWithError(RunProxy(ctx, ProxyOptions{Listen: "0.0.0.0:0", StateDir: state, Log: into,
			Load: func(context.Context) (contract.Setup, error) { return contract.Setup{Config: must(cfg.Gateway())}, nil }}))
	}()
	var listening struct{ Address netip.AddrPort }
	lines := bufio.NewReader(output)
	for !listening.Address.IsValid() {
		_ = json.Unmarshal(must(lines.ReadBytes('\n')), &listening)
	}
	token := strings.TrimSpace(string(must(os.ReadFile(filepath.Join(state, tokenFile)))))
	basic := func(pair string) string { return "Basic " + base64.StdEncoding.EncodeToString([]byte(pair)) }

	served := int32(0)
	for credential, want := range map[string]int{
		basic("anyone:" + token): 200, basic(token + ":"): 200, "bearer " + token: 200,
		"": 407, basic(":"): 407, basic("anyone:" + token[1:]): 407, basic("anyone:" + token + "x"): 407, "Basic " + token: 407,
	} {
		head := " HTTP/1.1\r\nHost: " + at + "\r\nproxy-authorization: " + credential + "\r\n\r\n"
		for _, request := range []string{
			"GET http://" + at + "/" + token + head,
			"CONNECT " + at + head + "GET / HTTP/1.1\r\nHost: " + at + "\r\n\r\n",
		} {
			conn := must(net.Dial("tcp", fmt.Sprint("127.0.0.1:", listening.Address.Port())))
			must(io.WriteString(conn, request))
			answers := bufio.NewReader(conn)
			got := must(http.ReadResponse(answers, &http.Request{Method: http.MethodHead}))
			if got.StatusCode == 200 && strings.HasPrefix(request, "CONNECT") {
				got = must(http.ReadResponse(answers, nil))
			}
			if got.StatusCode != want || want == 407 && got.Header.Get("Proxy-Authenticate") == "" {
				t.Errorf("%q got %s, %v", request, got.Status, got.Header)
			}
			if want == 200 {
				served++
			}
			_ = conn.Close()
		}
	}
	stop()
	if rest := string(must(io.ReadAll(lines))); strings.Contains(rest, token) || !strings.Contains(rest, "proxy_token_required") {
		t.Errorf("the log is %s", rest)
	}
	if reached.Load() != served {
		t.Errorf("%d requests reached the server, want %d", reached.Load(), served)
	}
}

func TestTheProxysTokenIsKeptAndPrivate(t *testing.T) {
	options, everywhere := ProxyOptions{StateDir: t.TempDir()}, netip.IPv6Unspecified()
	path := filepath.Join(options.StateDir, tokenFile)
	if token := must(proxyToken(everywhere, options)); token == "" || must(proxyToken(everywhere, options)) != token || must(os.Stat(path)).Mode() != 0o600 {
		t.Errorf("the token %q changed, or others can read it", token)
	}
	if must(proxyToken(netip.IPv6Loopback(), options)) != "" || must(proxyToken(everywhere, ProxyOptions{NoToken: true})) != "" {
		t.Error("loopback and --no-token need no token")
	}
	for _, weak := range []string{"", "\n", "short"} {
		if err := os.WriteFile(path, []byte(weak), 0o600); err != nil {
			t.Fatal(err)
		}
		if _, err := proxyToken(everywhere, options); err == nil {
			t.Errorf("the token %q was taken", weak)
		}
	}
}
