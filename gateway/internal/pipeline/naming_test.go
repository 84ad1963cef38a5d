package pipeline_test

import (
	"bufio"
	"crypto/tls"
	"io"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/postern-sandbox/postern/gateway/internal/pipeline"
	"github.com/postern-sandbox/postern/gateway/internal/wire"
	"github.com/postern-sandbox/postern/internal/pattern"
	"github.com/postern-sandbox/postern/internal/refusal"
)

func (w *world) intercepted(state *tls.ConnectionState) bool {
	return state.VerifiedChains[0][1].Subject.String() != must(w.webCA.Leaf(pattern.Host{Name: "x"})).Leaf.Issuer.String()
}

func TestOnlyHostsThatNeedItAreIntercepted(t *testing.T) {
	eachDoor(t, func(t *testing.T, d door) {
		w := newWorld(t, bound+"egress: {rules: [{deny: [denied.test], paths: [/admin]}]}")
		for host, want := range map[string]bool{"api.test": true, "denied.test": true, "other.test": false} {
			w.serve(host+":443", say("hello"), h1)
			if got := w.get(d, "https://"+host, "Connection: close"); got.body != "hello" || w.intercepted(got.TLS) != want {
				t.Errorf("%s: got %q, intercepted: %v", host, got.body, w.intercepted(got.TLS))
			}
		}
		w.event(func(e event) bool {
			return e.Kind == "tls" && e.Host == "other.test" && e.Decision == "allow" && e.Rule == "default" && e.BytesUp > 0 && e.BytesDown > 0
		})
	})
}

func TestServersThatSpeakFirstAreRelayed(t *testing.T) {
	eachDoor(t, func(t *testing.T, d door) {
		w := newWorld(t, `egress: {default: deny, rules: [{deny: [other.test], methods: [DELETE]}, {allow: ["other.test:*"]}]}`)
		bulk := randomText(6, orShort(20<<20, 1<<20))
		for _, port := range []string{"22", "3306", "7777"} {
			w.serveRaw("other.test:"+port, false, func(conn net.Conn) {
				_, _ = io.WriteString(conn, "SSH-2.0-test\r\n")
				echoBack(conn)
			})
			conn := w.connect(d, "other.test:"+port)
			wantText(t, conn, "SSH-2.0-test\r\n")
			for _, text := range []string{"ping", " pong", "\n"} { // each could still be the start of HTTP
				must(io.WriteString(conn, text))
				wantText(t, conn, text)
			}
			go func() { _, _ = io.WriteString(conn, bulk); wire.CloseWrite(conn) }()
			if got := string(must(io.ReadAll(conn))); got != bulk {
				t.Errorf("port %s: got %s back", port, digest(got))
			}
		}
		w.event(func(e event) bool {
			return e.Kind == "tcp" && e.Host == "other.test" && e.Port == 7777 && e.BytesUp == int64(len(bulk))+10 && e.BytesDown == e.BytesUp+14
		})
	})
}

func TestARefusedProtocolIsClosedAndLoggedAsRefused(t *testing.T) {
	eachDoor(t, func(t *testing.T, d door) {
		w := newWorld(t, "egress: {default: deny, rules: [{allow: [other.test]}]}")
		wantClosed(t, w.connect(d, "other.test:22"))
		if e := w.eventWith(refusal.HostNotAllowed); e.Decision != "deny" || e.Host != "other.test" || e.Port != 22 || len(w.dials()) > 0 {
			t.Errorf("logged %+v after dialling %v", e, w.dials())
		}
	})
}

// splitHello sends the first TLS record as many small records, in smaller segments.
type splitHello struct {
	net.Conn
	done bool
}

func (c *splitHello) Write(p []byte) (int, error) {
	if c.done {
		return c.Conn.Write(p)
	}
	c.done = true
	var records []byte
	for piece := range slices.Chunk(p[5:], 97) {
		records = append(append(records, p[0], p[1], p[2], 0, byte(len(piece))), piece...)
	}
	for _, segment := range slices.Concat(slices.Collect(slices.Chunk(records[:8], 1)), slices.Collect(slices.Chunk(records[8:], 61))) {
		must(c.Conn.Write(segment))
		time.Sleep(time.Millisecond)
	}
	return len(p), nil
}

func TestASplitPostQuantumHelloIsNamed(t *testing.T) {
	eachDoor(t, func(t *testing.T, d door) {
		w := newWorld(t, bound+"egress: {default: deny, rules: [{allow: [other.test]}]}")
		for host, want := range map[string]int{"api.test": 200, "other.test": 200, "denied.test": 403} {
			w.serve(host+":443", say(host), h1)
			conn := tls.Client(&splitHello{Conn: w.connect(d, "203.0.113.77:443")},
				&tls.Config{RootCAs: w.roots, ServerName: host, CurvePreferences: []tls.CurveID{tls.X25519MLKEM768}})
			if got := w.send(conn, "GET / HTTP/1.1\r\nHost: "+host+"\r\n\r\n"); got.StatusCode != want || !strings.Contains(got.body, host) {
				t.Errorf("%s: got %d %s", host, got.StatusCode, got.body)
			}
		}
		if slices.Contains(w.dials(), netip.MustParseAddrPort("203.0.113.77:443")) {
			t.Error("the address that the client chose was dialled")
		}
	})
}

func TestAHelloOrHeadThatNeverEndsIsCutOff(t *testing.T) {
	w := newWorld(t, "egress: {limits: {handshake: 300ms}}")
	for _, start := range []string{"\x16\x03\x01\x02\x00\x01\x00\x01", "\x16\x03\x01\x00\x04\x01\xff\xff\xff", "\x15\x03\x01\x00\x02\x01\x5a"} {
		conn := w.connect(transparent, "other.test:443")
		must(io.WriteString(conn, start))
		wantClosed(t, conn)
	}
	w.wantRefusal(w.send(w.connect(transparent, "other.test:80"), "GET / HTTP/1.1\r\nHost: ot"), 400, refusal.BadRequest, "egress.limits.handshake")
	w.eventWith(refusal.HandshakeFailed)
	if len(w.dials()) > 0 {
		t.Errorf("dialled %v", w.dials())
	}
}

func TestAnAllowedAddressOpensNothingElse(t *testing.T) {
	eachDoor(t, func(t *testing.T, d door) {
		w := newWorld(t, "egress: {default: deny, rules: [{allow: [other.test]}]}")
		w.serve("other.test:80", say("allowed"))
		secure := tls.Client(w.connect(d, "other.test:443"), &tls.Config{RootCAs: w.roots, ServerName: "denied.test"})
		w.wantRefusal(w.send(secure, "GET / HTTP/1.1\r\nHost: denied.test\r\n\r\n"), 403, refusal.HostNotAllowed, "postern allow denied.test")

		plain := w.connect(d, "other.test:80")
		if got := w.send(plain, "GET / HTTP/1.1\r\nHost: other.test\r\n\r\n"); got.body != "allowed" {
			t.Errorf("got %q", got.body)
		}
		w.wantRefusal(w.send(plain, "\r\nGET / HTTP/1.1\r\nHost: denied.test\r\n\r\n"), 403, refusal.HostNotAllowed)

		overHTTP2 := request("GET", "http://other.test/", "")
		overHTTP2.Host = "denied.test"
		w.wantRefusal(w.do(w.client(d, h2), overHTTP2), 403, refusal.HostNotAllowed)
	})
}

func TestStayingSilentGainsNothing(t *testing.T) {
	eachDoor(t, func(t *testing.T, d door) {
		w := newWorld(t, `egress: {default: deny, rules: [{allow: ["other.test:7777"]}]}`)
		dialled, heard := make(chan bool, 1), make(chan string, 1)
		w.serveRaw("other.test:7777", false, func(conn net.Conn) {
			dialled <- true
			got, _ := io.ReadAll(conn)
			heard <- string(got)
		})
		conn := w.connect(d, "other.test:7777")
		receive(t, "the dial for a silent client", dialled)
		late := tls.Client(conn, &tls.Config{RootCAs: w.roots, ServerName: "denied.test"})
		w.wantRefusal(w.send(late, "GET / HTTP/1.1\r\nHost: denied.test\r\n\r\n"), 403, refusal.HostNotAllowed)
		if got := receive(t, "the server's end", heard); got != "" {
			t.Errorf("the server heard %q", got)
		}

		conn = w.connect(d, "other.test:7777")
		must(io.WriteString(conn, "GE"))
		receive(t, "the dial for a halting client", dialled)
		w.wantRefusal(w.send(conn, "T / HTTP/1.1\r\nHost: denied.test\r\n\r\n"), 403, refusal.HostNotAllowed)
		if got := receive(t, "the server's end", heard); strings.Contains(got, "\n") {
			t.Errorf("the server heard %q", got)
		}
	})
}

func TestAnInterceptedHostIsNeverRelayed(t *testing.T) {
	eachDoor(t, func(t *testing.T, d door) {
		w := newWorld(t, `secrets: {KEY: {hosts: ["api.test:7777"]}}`)
		w.addRecords("alias.test. 60 A 203.0.113.1")
		w.serve("api.test:7777", say("hello"), h1)
		opaque := w.connect(d, "api.test:7777")
		must(io.WriteString(opaque, "\x00binary"))
		wantClosed(t, opaque)
		w.eventWith(refusal.InspectionRequired)

		// With no SNI, late, and after another name was given the same address.
		w.query("alias.test", dns.TypeA)
		conn := w.connect(d, map[door]string{transparent: "203.0.113.1:7777", explicit: "api.test:7777"}[d])
		time.Sleep(pipeline.ShortTimeout + 200*time.Millisecond)
		if len(w.dials()) > 0 {
			t.Fatalf("dialled %v", w.dials())
		}
		nameless := tls.Client(conn, &tls.Config{InsecureSkipVerify: true})
		got := w.send(nameless, "GET / HTTP/1.1\r\nHost: api.test\r\n\r\n")
		if issuer := nameless.ConnectionState().PeerCertificates[0].Issuer; got.body != "hello" ||
			issuer.String() != must(w.gateway.Parts.Authority.Leaf(pattern.Host{Name: "x"})).Leaf.Issuer.String() {
			t.Errorf("got %q under a certificate from %s", got.body, issuer)
		}
	})
}

func TestANamelessConnectionNeedsAnAnswerOrAnAddressRule(t *testing.T) {
	w := newWorld(t, `egress: {default: deny, rules: [{allow: ["other.test:5432", "203.0.113.128/25:5432"]}]}`)
	opens := func(hostPort string) bool {
		w.serveRaw(hostPort, false, echoBack)
		conn := w.connect(transparent, hostPort)
		must(io.WriteString(conn, "\x00\n"))
		line, _ := bufio.NewReader(conn).ReadString('\n')
		return line == "\x00\n"
	}
	if opens("203.0.113.2:5432") {
		t.Error("an address opened before DNS had given it out")
	}
	w.query("other.test", dns.TypeA)
	for hostPort, want := range map[string]bool{
		"203.0.113.2:5432": true, "203.0.113.2:5433": false, "203.0.113.200:5432": true, "203.0.113.200:5433": false, "203.0.113.3:5432": false,
	} {
		if opens(hostPort) != want {
			t.Errorf("%s: want open to be %v", hostPort, want)
		}
	}
	w.apply(`egress: {rules: [{deny: ["other.test:5432"]}]}`)
	if opens("203.0.113.2:5432") {
		t.Error("the default opened the address of a name that is denied on this port")
	}
}

func TestBytesRightBehindAConnectAreKept(t *testing.T) {
	w := newWorld(t, "")
	w.serveRaw("other.test:7777", false, echoBack)
	conn := must(net.Dial("tcp", w.proxy))
	defer func() { _ = conn.Close() }()
	must(io.WriteString(conn, "CONNECT other.test:7777 HTTP/1.0\r\n\r\n\x00early"))
	wantText(t, conn, "HTTP/1.1 200 Connection established\r\n\r\n\x00early")
}
