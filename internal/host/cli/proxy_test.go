package cli

import (
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/postern-sandbox/postern/internal/e2e/need"
)

func TestProxyReloadsOnHangup(t *testing.T) {
	if testing.Short() {
		t.Skip("builds the binary")
	}
	binary := need.Postern(t)
	origin := httptest.NewServer(http.NotFoundHandler())
	defer origin.Close()
	free, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	check(t, free.Close())
	client := &http.Client{Transport: &http.Transport{
		Proxy:             http.ProxyURL(&url.URL{Scheme: "http", Host: free.Addr().String()}),
		DisableKeepAlives: true,
	}}
	awaitStatus := func(want int) {
		t.Helper()
		var last any
		for range 600 {
			response, err := client.Get(origin.URL)
			if last = err; err == nil {
				check(t, response.Body.Close())
				if last = response.StatusCode; response.StatusCode == want {
					return
				}
			}
			time.Sleep(100 * time.Millisecond)
		}
		t.Fatalf("got %v, want status %d", last, want)
	}

	enterProject(t)
	base := fmt.Sprintf("version: 1\ndns: {upstreams: [%q]}\n", origin.Listener.Addr())
	write(t, "postern.yaml", base)
	var log strings.Builder
	cmd := exec.CommandContext(t.Context(), binary, "proxy", "--listen", free.Addr().String(), "--state", "state")
	cmd.Stdout = &log
	messages, err := cmd.StderrPipe()
	check(t, err)
	check(t, cmd.Start())
	awaitStatus(http.StatusForbidden)

	write(t, "postern.yaml", base+fmt.Sprintf("egress: {rules: [{allow: [%q], private: true}]}", origin.Listener.Addr()))
	check(t, cmd.Process.Signal(syscall.SIGHUP))
	awaitStatus(http.StatusNotFound)

	// Once a sandbox has used the file, a wider rule needs consent.
	wide := read(t, "postern.yaml")
	write(t, "postern.yaml", base)
	postern(t, "", "render", "-o", "../out", "--yes").want(t, 0)
	check(t, cmd.Process.Signal(syscall.SIGHUP))
	awaitStatus(http.StatusForbidden)
	write(t, "postern.yaml", wide)
	check(t, cmd.Process.Signal(syscall.SIGHUP))
	expect(t, messages, "with private: true")
	awaitStatus(http.StatusForbidden)

	check(t, cmd.Process.Signal(syscall.SIGTERM))
	wantExit(t, cmd, 0)
	if !strings.Contains(log.String(), `"decision":"deny"`) || !strings.Contains(read(t, "state/ca.crt"), "CERTIFICATE") {
		t.Errorf("want a refusal in the log, and a certificate in the state folder; the log:\n%s", &log)
	}
}
