package pipeline_test

import (
	"bufio"
	"crypto/tls"
	"encoding/base64"
	"fmt"
	"io"
	"net"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/postern-sandbox/postern/gateway/internal/ca"
	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/pattern"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// corporateProxy accepts every CONNECT at proxy.test, and hands its tunnel to handle.
func (w *world) corporateProxy(port string, secure bool, handle func(connect *http.Request, tunnel net.Conn)) {
	w.addRecords("proxy.test. 60 A 10.0.0.8")
	w.serveRaw("proxy.test:"+port, secure, func(conn net.Conn) {
		if connect, err := http.ReadRequest(bufio.NewReader(conn)); err == nil {
			handle(connect, conn)
		}
	})
}

const established = "HTTP/1.1 200 OK\r\n\r\n"

func TestAProxyThatInspectsTLSNeedsItsRoot(t *testing.T) {
	eachDoor(t, func(t *testing.T, d door) {
		const yaml = bound + "egress: {proxy: 'http://proxy.test:3128'}"
		w := newWorld(t, yaml)
		corporate, seen := must(ca.Open(filepath.Join(w.dir, "corporate"), time.Now)), make(chan string, 9)
		w.corporateProxy("3128", false, func(connect *http.Request, tunnel net.Conn) {
			_, _ = io.WriteString(tunnel, established)
			leaf := must(corporate.Leaf(must(pattern.ParseHost(connect.URL.Hostname()))))
			secure := tls.Server(tunnel, &tls.Config{Certificates: []tls.Certificate{*leaf}})
			if req, err := http.ReadRequest(bufio.NewReader(secure)); err == nil {
				seen <- req.Header.Get("Authorization")
				_, _ = io.WriteString(secure, "HTTP/1.1 200 OK\r\nContent-Length: 9\r\nConnection: close\r\n\r\ninspected")
			}
		})
		const authorization = "Authorization: " + placeholder
		w.wantRefusal(w.get(d, "https://api.test/", authorization), 502, refusal.UpstreamCertificate, "tls.extra_roots")
		if len(seen) > 0 {
			t.Fatalf("an untrusted proxy read %q", <-seen)
		}

		setup := w.setup(yaml)
		setup.Config.ExtraRoots = string(corporate.CertificatePEM())
		if err := w.gateway.Apply(setup); err != nil {
			t.Fatal(err)
		}
		w.roots.AppendCertsFromPEM(w.gateway.TrustBundle()) // as the agent does
		for host, want := range map[string]string{"api.test": realKey, "other.test": placeholder} {
			if got := w.get(d, "https://"+host, authorization); got.body != "inspected" || receive(t, "the request", seen) != want {
				t.Errorf("%s: got %s", host, got.body)
			}
		}
	})
}

func TestAProxyOverTLSGetsOnlyWhatThePolicyAllows(t *testing.T) {
	w := newWorld(t, "")
	w.values[gatewayconf.ProxyPassword] = "p@ss:w0rd/of the proxy"
	w.addRecords("inside.test. 60 A 10.0.0.1")
	w.apply(`
dns: {upstreams: [UPSTREAM], hosts: {fixed.test: 203.0.113.40}}
egress: {rules: [{deny: [denied.test]}], proxy: {url: "https://proxy.test", username: me}}`)
	w.corporateProxy("443", true, func(connect *http.Request, tunnel net.Conn) {
		if connect.Header.Get("Proxy-Authorization") == "Basic "+base64.StdEncoding.EncodeToString([]byte("me:p@ss:w0rd/of the proxy")) {
			_, _ = io.WriteString(tunnel, established+"to "+connect.Host) // a banner in the same packet
		}
	})
	for target, want := range map[string]string{
		"other.test:22": "other.test:22", "only-the-proxy-knows.test:22": "only-the-proxy-knows.test:22", "fixed.test:22": "203.0.113.40:22",
	} {
		wantText(t, w.connect(transparent, target), "to "+want)
	}
	before := w.dials()
	w.wantRefusal(w.get(transparent, "https://denied.test/"), 403, refusal.HostNotAllowed)
	w.wantRefusal(w.get(transparent, "https://inside.test/"), 403, refusal.PrivateAddress)
	w.wantRefusal(w.get(transparent, "https://proxy.test/"), 403, refusal.PrivateAddress)
	if dials := w.dials(); len(dials) != len(before) || len(slices.Compact(dials)) != 1 {
		t.Errorf("dialled %v", w.dials())
	}
}

func TestAProxyThatIsDownIsNotGoneRound(t *testing.T) {
	w := newWorld(t, bound+"egress: {proxy: 'http://10.0.0.8:3128'}")
	for _, url := range []string{"https://api.test/", "https://other.test/", "http://other.test/"} {
		w.wantRefusal(w.get(transparent, url), 502, refusal.UpstreamProxy, "10.0.0.8:3128")
	}
	if dials := slices.Compact(w.dials()); len(dials) != 1 || dials[0].Port() != 3128 {
		t.Errorf("dialled %v", dials)
	}
}

func TestBehindAProxyALookupDoesNotWaitOutSilentUpstreams(t *testing.T) {
	w := newWorld(t, "")
	silent, _ := listenBoth(t)
	// So many that the test's client gives up long before the last has been tried.
	w.apply("egress: {proxy: 'http://10.0.0.8:3128'}\ndns: {upstreams: [" + strings.Repeat(fmt.Sprintf("%q, ", silent.LocalAddr()), 40) + "]}")
	if got := summary(w.query("outside.test", dns.TypeA)); got != "NOERROR invented" {
		t.Errorf("got %s, want an invented address", got)
	}
}
