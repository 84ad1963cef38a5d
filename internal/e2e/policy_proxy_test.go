package e2e

import (
	"fmt"
	"net/netip"
	"path/filepath"
	"slices"
	"testing"

	"github.com/postern-sandbox/postern/internal/gatewayconf"
)

// startTinyproxy runs Debian's tinyproxy on the sandbox's internet, from the agent's image.
func (s *sandbox) startTinyproxy(t *testing.T, password string) (container, netip.Addr) {
	t.Helper()
	file := filepath.Join(t.TempDir(), "tinyproxy.conf")
	write(t, file, fmt.Sprintf("Port 3128\nLogLevel Info\nBasicAuth ada %s\nConnectPort 443\nConnectPort %d\n", password, BannerPort))
	id := docker(t, "create", "--network", s.net.network, "--dns", s.net.addr.String(), "--volume", file+":/tinyproxy.conf:ro",
		"--entrypoint", "tinyproxy", inspect[string](t, string(s.container(t, "agent")), ".Image"), "-d", "-c", "/tinyproxy.conf").want(t, 0)
	t.Cleanup(func() { docker(t, "rm", "--force", id).want(t, 0) })
	docker(t, "start", id).want(t, 0)
	proxy := container(id)
	eventually(t, func() error { return proxy.logs(t).is(0, "Accepting connections") })
	return proxy, proxy.networks(t)[s.net.network].IPAddress
}

func (s *sandbox) testTinyproxy(t *testing.T) {
	password := unique("proxy") + unique("")
	proxy, addr := s.startTinyproxy(t, password)
	reloadWithPassword := func(password string) {
		operator := *s
		operator.env = append(slices.Clone(s.env), gatewayconf.ProxyPassword+"="+password)
		operator.reloadWith(t, fmt.Sprintf(`proxy: {url: "http://%s:3128", username: ada, except: ["*.direct.test"]}`, addr))
	}
	wantFrom := func(got Record, proxied bool) {
		t.Helper()
		if (got.From == addr) != proxied || got.Header.Get("Proxy-Authorization") != "" {
			t.Errorf("the proxy is %s, and the test host received %+v; want it proxied: %t, without the proxy's password", addr, got, proxied)
		}
	}

	reloadWithPassword(password)
	for origin, proxied := range map[string]bool{
		"https://relayed.example.test": true, "https://" + apiHost: true, "http://plain.example.test": true,
		"https://a.direct.test": false, "http://a.direct.test": false,
	} {
		path := unique("/call")
		s.shell(t, `curl -fsS -m 30 -H "Authorization: $API_KEY" "$1"`, origin+path).want(t, 0, "hello from")
		got := s.net.await(t, HTTP, path)
		if wantFrom(got, proxied); (got.Header.Get("Authorization") == s.net.key) != (got.Host == apiHost) {
			t.Errorf("%s received %q", origin, got.Header)
		}
	}
	line := unique("line")
	s.exec(t, probe, "tcp", fmt.Sprint("ssh.example.test:", BannerPort), line).want(t, 0, Banner+"\n"+line)
	wantFrom(s.net.await(t, TCP, line), true)
	s.fetch(t, "https://relayed.example.test:8443/").want(t, 0, "upstream_proxy", "403")
	proxy.logs(t).want(t, 0, "CONNECT relayed.example.test:443 ", "CONNECT "+apiHost+":443 ", "GET http://plain.example.test/call",
		fmt.Sprintf(":%d HTTP", BannerPort), "CONNECT relayed.example.test:8443 ")

	reloadWithPassword("wrong-" + password)
	path := unique("/unsent")
	for _, origin := range []string{"https://relayed.example.test", "https://" + apiHost} {
		s.fetch(t, origin+path).want(t, 0, "upstream_proxy", "its credentials")
	}
	// Tinyproxy 1.11 answers 401 in place of 407, which cannot be told from a server's own.
	s.exec(t, "curl", "-fsS", "-m", "30", "http://plain.example.test"+path).want(t, 22)
	s.fetch(t, "https://a.direct.test/").want(t, 0, "hello from")
	if got := s.net.received(t, path); len(got) > 0 {
		t.Errorf("with the wrong password, the test host received %+v", got)
	}
}
