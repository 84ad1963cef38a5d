package pipeline_test

import (
	"io"
	"net"
	"net/http"
	"strings"
	"testing"

	"github.com/postern-sandbox/postern/gateway/internal/core"
	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/refusal"
)

func TestAReloadClosesOnlyWhatLostPermission(t *testing.T) {
	eachLeg(t, func(t *testing.T, d door, version, origin string) {
		w := newWorld(t, bound)
		proceed := make(chan bool)
		stream := func(rw http.ResponseWriter, r *http.Request) {
			flush(rw, "start.")
			select {
			case <-proceed:
			case <-r.Context().Done():
			}
			flush(rw, "end.")
		}
		w.addRecords("inspected.test. 60 A 203.0.113.4")
		kept := map[string]bool{
			"https://api.test/kept": true, "https://api.test/lost": false, "https://other.test/": true,
			"https://denied.test/": false, "https://inspected.test/": false,
		}
		for _, host := range []string{"api", "other", "denied", "inspected"} {
			w.serve(host+".test:443", stream, map[bool]string{true: origin, false: version}[host == "api"])
		}
		client, bodies := w.client(d, version), map[string]io.Reader{}
		for url := range kept {
			resp := must(client.Get(url))
			defer func() { _ = resp.Body.Close() }()
			wantText(t, resp.Body, "start.")
			bodies[url] = resp.Body
		}
		w.apply(bound + "egress: {rules: [{deny: [denied.test]}, {deny: [api.test, inspected.test], paths: [/lost]}]}")
		for url, body := range bodies {
			if !kept[url] {
				if rest, err := io.ReadAll(body); err == nil || len(rest) > 0 {
					t.Errorf("%s went on: %q, %v", url, rest, err)
				}
			}
		}
		close(proceed)
		for url, body := range bodies {
			if kept[url] {
				wantText(t, body, "end.")
			}
		}
		w.event(func(e event) bool {
			return e.Host == "denied.test" && e.Kind == "tls" && e.Decision == "deny" && e.Rule == "egress.rules[0]"
		})
		w.event(func(e event) bool { return e.Path == "/lost" && e.Code == refusal.RequestNotAllowed })
	})
}

func TestAReloadClosesTunnelsAndIdleConnections(t *testing.T) {
	w := newWorld(t, bound)
	w.serve("api.test:443", say("hello"), h1)
	w.serveRaw("other.test:5432", false, echoBack)
	idle, tunnel := w.connectTLS(transparent, "api.test:443"), w.connect(transparent, "other.test:5432")
	w.send(idle, "GET / HTTP/1.1\r\nHost: api.test\r\n\r\n")
	must(io.WriteString(tunnel, "\x00"))
	wantText(t, tunnel, "\x00")
	w.apply(bound + "egress: {default: none}")
	wantClosed(t, idle)
	wantClosed(t, tunnel)
}

func TestAHostThatWasRefusedIsRelayedOnceAllowed(t *testing.T) {
	eachLeg(t, func(t *testing.T, d door, version, _ string) {
		w := newWorld(t, "egress: {default: deny}")
		w.serve("other.test:443", say("hello"), version)
		client := w.client(d, version)
		w.wantRefusal(w.do(client, request("GET", "https://other.test/", "")), 403, refusal.HostNotAllowed)
		w.apply("egress: {default: deny, rules: [{allow: [other.test]}]}")
		if got := w.do(client, request("GET", "https://other.test/", "")); got.body != "hello" || w.intercepted(got.TLS) {
			t.Errorf("got %q, intercepted: %v", got.body, w.intercepted(got.TLS))
		}
	})
}

func TestABadSetupLeavesTheOldInForce(t *testing.T) {
	w := newWorld(t, "egress: {default: deny}")
	badRule, badValue := w.setup(""), w.setup(bound)
	badRule.Config.Egress.Rules = []gatewayconf.Rule{{Allow: []string{"a.*.test"}}}
	badValue.Secrets["KEY"] = "two\r\nX-Injected: lines"
	if err := w.gateway.Apply(badRule); err == nil || !strings.Contains(err.Error(), "egress.rules[0]") {
		t.Errorf("a bad rule gave %v", err)
	}
	if err := w.gateway.Apply(badValue); err == nil || !strings.Contains(err.Error(), "KEY") || strings.Contains(err.Error(), "Injected") {
		t.Errorf("a bad value gave %v", err)
	}
	w.wantRefusal(w.get(transparent, "https://other.test/"), 403, refusal.HostNotAllowed)
}

func TestNothingPassesBeforeTheFirstSetup(t *testing.T) {
	w := newWorld(t, "")
	fresh := must(core.New(core.Options{StateDir: t.TempDir(), Log: io.Discard, Open: w.open}))
	defer func() { _ = fresh.Close() }()
	l := listen(t)
	go func() { _ = fresh.ServeProxy(l, "agent", "") }()
	w.proxy = l.Addr().String()
	w.wantRefusal(w.viaProxy("GET", "http://203.0.113.2/"), 403, refusal.HostNotAllowed)
}

func TestAReloadHoldsAnOpenTunnelToItsNewObligations(t *testing.T) {
	t.Parallel()
	const switched = "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: chat\r\n\r\n"
	for terms, want := range map[string]refusal.Code{
		"graphql: {}": refusal.InspectionRequired, "mcp: {tools: [a]}": refusal.InspectionRequired, "fields: {a: [b]}": refusal.InspectionRequired,
		"limit: {upload_total: 3}": refusal.UploadLimit, "limit: {upload_total: 1m}": "", "push: {}": "", "methods: [GET]": "",
	} {
		t.Run(terms, func(t *testing.T) {
			w := newWorld(t, bound)
			w.serveRaw("api.test:443", true, func(conn net.Conn) {
				_, _ = conn.Read(make([]byte, 999))
				_, _ = io.WriteString(conn, switched)
				echoBack(conn)
			})
			conn := w.connectTLS(transparent, "api.test:443")
			must(io.WriteString(conn, "GET /live HTTP/1.1\r\nHost: api.test\r\nConnection: Upgrade\r\nUpgrade: chat\r\n\r\n"))
			wantText(t, conn, switched)
			w.apply(bound + "egress: {rules: [{allow: [api.test], " + terms + "}]}")
			_, _ = io.WriteString(conn, "hello.")
			if want == "" {
				wantText(t, conn, "hello.")
				return
			}
			wantClosed(t, conn)
			w.eventWith(want)
		})
	}
}

func TestARequestThatIsStillBeingReadLosesASecretThatAReloadRemoves(t *testing.T) {
	const rules = "egress: {rules: [{allow: [api.test], graphql: {}}]}"
	w := newWorld(t, bound+rules)
	arrivals, conn := w.record("api.test:443", h1), w.connectTLS(transparent, "api.test:443")
	must(io.WriteString(conn, "POST / HTTP/1.1\r\nHost: api.test\r\nX-Api-Key: "+placeholder+
		"\r\nContent-Type: application/json\r\nContent-Length: 15\r\nExpect: 100-continue\r\n\r\n"))
	wantText(t, conn, "HTTP/1.1 100 Continue\r\n\r\n")
	w.apply(rules)
	w.send(conn, `{"query":"{a}"}`)
	if got := receive(t, "the request", arrivals).Header.Get("X-Api-Key"); got != placeholder {
		t.Errorf("the server got %q", got)
	}
}
