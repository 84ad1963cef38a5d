package pipeline_test

import (
	"crypto/tls"
	"fmt"
	"io"
	"log"
	"math/rand/v2"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/postern-sandbox/postern/internal/policy"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// viaProxy sends a request whose host no client library has tidied.
func (w *world) viaProxy(method, url string) reply {
	w.t.Helper()
	conn := must(net.Dial("tcp", w.proxy))
	defer func() { _ = conn.Close() }()
	return w.send(conn, method+" "+url+" HTTP/1.1\r\nHost: x\r\n\r\n")
}

// The world's dialer only records these attempts: nothing is sent.
func TestAddressesAreJudgedWhereTheyAreDialled(t *testing.T) {
	w := newWorld(t, `egress: {rules: [{deny: [198.51.100.0/24]}, {allow: ["*.trusted.test:*", "172.16.0.0/12"], private: true}]}`)
	w.addRecords("private.test. 0 A 10.1.2.3", "loop.test. 0 A 127.0.0.1", "six.test. 0 AAAA 64:ff9b::a01:203",
		"meta.trusted.test. 0 A 169.254.169.254", "self.trusted.test. 0 A 203.0.113.250", "link.trusted.test. 0 A 100.127.0.1",
		"machine.trusted.test. 0 A 172.17.0.1", "blocked.test. 0 A 198.51.100.7")
	for host, code := range map[string]refusal.Code{
		"private.test": refusal.PrivateAddress, "loop.test": refusal.PrivateAddress, "six.test": refusal.PrivateAddress,
		"localhost": refusal.PrivateAddress, "[::ffff:10.1.2.3]": refusal.PrivateAddress, "[::1]": refusal.PrivateAddress,
		"meta.trusted.test": refusal.ForbiddenAddress, "self.trusted.test:3128": refusal.ForbiddenAddress,
		"link.trusted.test": refusal.ForbiddenAddress, "0.0.0.0": refusal.ForbiddenAddress,
		"machine.trusted.test": refusal.PrivateAddress, "172.17.0.1": refusal.PrivateAddress, "host.docker.internal": refusal.PrivateAddress,
		"blocked.test": refusal.HostNotAllowed,
		"2130706433":   refusal.InvalidHost, "0x7f.1": refusal.InvalidHost, "127.1": refusal.InvalidHost, "0177.0.0.1": refusal.InvalidHost,
	} {
		if got := w.viaProxy("GET", "http://"+host+"/"); got.code() != code || got.StatusCode != 403 {
			t.Errorf("%s: got %d %s, want %s", host, got.StatusCode, got.body, code)
		}
	}
	for _, d := range []door{transparent, explicit} {
		w.wantRefusal(w.get(d, "https://private.test/"), 403, refusal.PrivateAddress, "10.1.2.3", "postern allow --private private.test")
		w.wantRefusal(w.get(d, "https://meta.trusted.test/"), 403, refusal.ForbiddenAddress)
	}
	if len(w.dials()) > 0 {
		t.Errorf("dialled %v", w.dials())
	}
}

func TestRebindingCannotWin(t *testing.T) {
	w := newWorld(t, "")
	w.addRecords("mixed.test. 0 A 10.1.2.3", "mixed.test. 0 A 203.0.113.8", "mixed.test. 0 A 203.0.113.9")
	w.serve("203.0.113.9:80", say("public"))
	client := w.client(explicit, h1)
	if got := w.do(client, request("GET", "http://mixed.test/", "")); got.body != "public" {
		t.Errorf("got %q", got.body)
	}
	w.mu.Lock()
	w.zone = w.zone[:len(w.zone)-2]
	w.mu.Unlock()
	w.wantRefusal(w.do(client, request("GET", "http://mixed.test/", "")), 403, refusal.PrivateAddress)
	if slices.ContainsFunc(w.dials(), func(to netip.AddrPort) bool { return to.Addr().IsPrivate() }) {
		t.Errorf("dialled %v", w.dials())
	}
}

func TestPrivateRulesOpenWhatTheyName(t *testing.T) {
	eachDoor(t, func(t *testing.T, d door) {
		w := newWorld(t, `
dns: {upstreams: [UPSTREAM], hosts: {host.docker.internal: 172.17.0.1, model.test: 127.0.0.1}}
egress: {rules: [{allow: ["host.docker.internal:11434", "model.test:5432"], private: true}]}`)
		w.serve("172.17.0.1:11434", say("local model"))
		w.serveRaw("127.0.0.1:5432", false, echoBack)
		if got := w.get(d, "http://host.docker.internal:11434/"); got.body != "local model" {
			t.Errorf("got %s", got.body)
		}
		w.wantRefusal(w.get(d, "http://host.docker.internal:2375/"), 403, refusal.PrivateAddress, "--private host.docker.internal:2375")
		conn := w.connect(d, "model.test:5432")
		must(io.WriteString(conn, "\x00query"))
		wantText(t, conn, "\x00query")
	})
}

func TestMailPortsNeedARuleThatNamesThem(t *testing.T) {
	w := newWorld(t, `egress: {rules: [{allow: ["other.test:*", "other.test:587"]}]}`)
	w.serveRaw("other.test:587", false, func(conn net.Conn) { _, _ = io.WriteString(conn, "220 ready") })
	wantText(t, w.connect(transparent, "other.test:587"), "220 ready")
	wantClosed(t, w.connect(transparent, "other.test:25"))
	w.wantRefusal(w.get(transparent, "https://other.test:465/"), 403, refusal.MailPortClosed, "postern allow other.test:465")
	if dials := w.dials(); len(dials) != 1 {
		t.Errorf("dialled %v", dials)
	}
}

func TestCheckAndTheLiveGatewayAgree(t *testing.T) {
	hosts := map[string]string{"a.test": "203.0.113.1", "x.a.test": "203.0.113.2", "b.test": "198.51.100.1", "in.test": "10.0.0.1", "203.0.113.9": "203.0.113.9"}
	names := []string{"a.test", "x.a.test", "b.test", "in.test", "203.0.113.9"}
	eachDoor(t, func(t *testing.T, d door) {
		w := newWorld(t, "")
		for _, name := range names {
			for _, port := range []string{"443", "8443", "465"} {
				w.route(hosts[name]+":"+port, w.served[w.serveAs(name, "203.0.113.200:"+port)])
			}
			w.serve(hosts[name]+":80", say("reached"))
		}
		random := rand.New(rand.NewPCG(4, uint64(len(d))))
		pick := func(options ...string) string { return options[random.IntN(len(options))] }
		outcomes := map[refusal.Code]int{}
		for range orShort(40, 20) {
			yaml := "dns: {upstreams: [UPSTREAM], hosts: {a.test: 203.0.113.1, x.a.test: 203.0.113.2, b.test: 198.51.100.1, in.test: 10.0.0.1}}\n" +
				pick("", "", `secrets: {KEY: {hosts: ["*.a.test", in.test]}}`+"\n") +
				"egress:\n  default: " + pick("allow", "allow", "allow", "deny", "deny", "deny", "none") + "\n  rules:\n"
			for range 1 + random.IntN(5) {
				yaml += fmt.Sprintf("  - {%s: [\"%s%s\"]%s%s}\n", pick("allow", "private: true, allow", "deny"),
					pick("a.test", "*.a.test", "*.test", "b.test", "in.test", "203.0.113.0/24", "10.0.0.0/8"), pick("", "", ":*", ":8443", ":465"),
					pick("", "", ", methods: [GET]", ", methods: [DELETE]"), pick("", "", `, paths: ["/a/**"]`, `, paths: ["/*"]`))
			}
			w.apply(yaml)
			offline := must(policy.New(w.setup(yaml).Config))
			for range 8 {
				method := pick("GET", "DELETE")
				url := strings.Replace(pick("https://H", "https://H", "http://H", "https://H:8443", "https://H:465"), "H", pick(names...), 1) +
					pick("/", "/a/b", "/b", "/b/../a/c", "/a%2Fb")
				want := must(offline.Check(method, url))
				got := w.do(w.client(d, h1), request(method, url, "", "Connection: close"))
				outcomes[want.Code]++
				if got.code() != want.Code || (got.body == "reached") != want.Allowed || want.Allowed && got.TLS != nil && w.intercepted(got.TLS) != want.Intercepted {
					t.Errorf("%s %s under\n%s\ncheck says %s\nthe gateway says %d %s", method, url, yaml, want, got.StatusCode, got.body)
				}
			}
		}
		if len(outcomes) < 5 {
			t.Errorf("the cases reach only %v", outcomes)
		}
	})
}

// serveAs serves name's certificate at a spare address, which it returns.
func (w *world) serveAs(name, spare string) netip.AddrPort {
	l := w.listenAs(spare)
	server := &http.Server{Handler: say("reached"), ErrorLog: log.New(io.Discard, "", 0)}
	go func() { _ = server.Serve(tls.NewListener(l, w.serverTLS(name+":443"))) }()
	w.t.Cleanup(func() { _ = server.Close() })
	return w.addressOf(spare)
}
