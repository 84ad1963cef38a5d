package pipeline_test

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/miekg/dns"

	"github.com/postern-sandbox/postern/internal/record"
	"github.com/postern-sandbox/postern/internal/refusal"
)

func summary(reply *dns.Msg) string {
	parts := []string{dns.RcodeToString[reply.Rcode]}
	for _, rr := range reply.Answer {
		text := strings.TrimPrefix(rr.String(), rr.Header().String())
		if addr, err := netip.ParseAddr(text); err == nil && netip.MustParsePrefix("100.127.128.0/17").Contains(addr) {
			text = "invented"
		}
		parts = append(parts, text)
	}
	return strings.Join(parts, " ")
}

func TestDNSAnswers(t *testing.T) {
	w := newWorld(t, "dns: {upstreams: [UPSTREAM], hosts: {Fixed.Test.: 203.0.113.40}}")
	w.addRecords("api.test. 60 AAAA 2001:db8::1", `api.test. 60 HTTPS 1 . ech="AA=="`, "api.test. 60 MX 10 mail.test.", `api.test. 60 TXT "text"`,
		"_db._tcp.test. 60 SRV 1 2 27017 api.test.", "www.test. 60 CNAME cdn.test.", "cdn.test. 60 CNAME api.test.",
		"loop.test. 60 A 127.0.0.1", "inside.test. 60 A 10.0.0.1", "six.test. 60 AAAA 2001:db8::2", "circle.test. 60 CNAME circle.test.")
	for question, want := range map[string]string{
		"api.test A": "NOERROR 203.0.113.1", "API.Test A": "NOERROR 203.0.113.1", "fixed.test A": "NOERROR 203.0.113.40",
		"api.test AAAA": "NOERROR", "api.test HTTPS": "NOERROR", "api.test SVCB": "NOERROR", "missing.test AAAA": "NOERROR",
		"api.test MX": "NOERROR 10 mail.test.", "api.test TXT": `NOERROR "text"`, "_db._tcp.test SRV": "NOERROR 1 2 27017 api.test.",
		"www.test A": "NOERROR cdn.test. api.test. 203.0.113.1", "circle.test A": "SERVFAIL", "missing.test A": "NXDOMAIN",
		"loop.test A": "NOERROR invented", "six.test A": "NOERROR invented", "inside.test A": "NOERROR 10.0.0.1",
	} {
		name, qtype, _ := strings.Cut(question, " ")
		reply := w.query(name, dns.StringToType[qtype])
		if got := summary(reply); got != want || len(reply.Answer) > 0 && reply.Answer[0].Header().Name != name+"." {
			t.Errorf("%s: got %v, want %s", question, reply, want)
		}
	}
	before := len(w.lookups())
	w.query("www.test", dns.TypeA)
	if len(w.lookups()) != before {
		t.Error("a cached name was looked up again")
	}
	want := record.Event{Peer: "agent", Kind: "dns", Decision: "allow", Host: "www.test", QueryType: "A", Rule: "default"}
	got := w.event(func(e event) bool { return e.Host == "www.test" })
	want.Duration = got.Duration
	if diff := cmp.Diff(want, got.Event); diff != "" {
		t.Error(diff)
	}
}

func TestARefusedNameIsNeverSentUpstream(t *testing.T) {
	for _, egress := range []string{`{default: deny}`, `{default: none, rules: [{allow: ["*.test"]}]}`, `{rules: [{deny: ["*.test"]}]}`} {
		t.Run(egress, func(t *testing.T) {
			w := newWorld(t, "egress: "+egress)
			for qtype, want := range map[uint16]string{dns.TypeA: "NOERROR invented", dns.TypeAAAA: "NOERROR", dns.TypeTXT: "NOERROR"} {
				if reply := w.query("data.denied.test", qtype); summary(reply) != want || !strings.Contains(reply.String(), "host_not_allowed") {
					t.Errorf("got %v, want %s with the reason", reply, want)
				}
			}
			for _, d := range []door{transparent, explicit} {
				w.wantRefusal(w.get(d, "https://denied.test/"), 403, refusal.HostNotAllowed, "denied.test")
				w.wantRefusal(w.get(d, "http://denied.test/"), 403, refusal.HostNotAllowed, "denied.test")
			}
			if len(w.lookups())+len(w.dials()) > 0 {
				t.Errorf("looked up %v and dialled %v", w.lookups(), w.dials())
			}
		})
	}
}

func TestAnInventedAddressWorksOnceItsNameIsAllowed(t *testing.T) {
	w := newWorld(t, "egress: {default: deny}")
	w.serveRaw("other.test:22", false, func(conn net.Conn) { _, _ = conn.Write([]byte("banner")) })
	invented := w.query("other.test", dns.TypeA).Answer[0].(*dns.A).A.String()
	w.apply(`egress: {default: deny, rules: [{allow: ["other.test:22"]}]}`)
	wantText(t, w.connect(transparent, invented+":22"), "banner")
}

func TestLargeAnswersAreTruncatedOverUDPAndWholeOverTCP(t *testing.T) {
	w := newWorld(t, "")
	for i := range 40 {
		w.addRecords(fmt.Sprintf(`big.test. 60 TXT "%d%s"`, i, strings.Repeat("x", 100)), fmt.Sprintf("many.test. 60 A 203.0.113.%d", i))
	}
	ask := func(network, name string, qtype, size uint16) *dns.Msg {
		query := new(dns.Msg).SetQuestion(name, qtype)
		if size > 0 {
			query.SetEdns0(size, false)
		}
		reply, _, err := (&dns.Client{Net: network}).Exchange(query, w.dnsTCP)
		return must(reply, err)
	}
	if reply := ask("udp", "many.test.", dns.TypeA, 0); !reply.Truncated {
		t.Errorf("without EDNS: %v", reply)
	}
	if reply := ask("udp", "many.test.", dns.TypeA, 1232); reply.Truncated || len(reply.Answer) != 40 {
		t.Errorf("with EDNS: %v", reply)
	}
	if udp, tcp := ask("udp", "big.test.", dns.TypeTXT, 4096), ask("tcp", "big.test.", dns.TypeTXT, 0); !udp.Truncated || tcp.Truncated || len(tcp.Answer) != 40 {
		t.Errorf("truncated over UDP: %v; %d records over TCP", udp.Truncated, len(tcp.Answer))
	}
}

func TestDNSFailsOverBetweenUpstreams(t *testing.T) {
	w := newWorld(t, "")
	silent, _ := listenBoth(t)
	failing, _ := listenBoth(t)
	asked := make(chan bool, 9)
	go func() {
		_ = dns.ActivateAndServe(nil, failing, dns.HandlerFunc(func(rw dns.ResponseWriter, query *dns.Msg) {
			asked <- true
			_ = rw.WriteMsg(new(dns.Msg).SetRcode(query, dns.RcodeServerFailure))
		}))
	}()
	w.apply(fmt.Sprintf(`dns: {upstreams: ["%s", "%s", UPSTREAM]}`, silent.LocalAddr(), failing.LocalAddr()))
	for _, host := range []string{"api.test", "other.test"} {
		w.serve(host+":80", say("reached"))
		if got := w.get(explicit, "http://"+host); got.body != "reached" {
			t.Errorf("%s: got %s", host, got.body)
		}
	}
	if len(asked) != 1 {
		t.Errorf("the failing upstream was asked %d times, want once", len(asked))
	}
}

func TestDNSHasARate(t *testing.T) {
	w := newWorld(t, "egress: {limits: {dns_per_second: 2}}")
	var answers []string
	for range 50 {
		answers = append(answers, summary(w.query("api.test", dns.TypeA)))
	}
	if answers[0] == "REFUSED" || !slices.Contains(answers, "REFUSED") {
		t.Errorf("got %v", answers)
	}
	w.event(func(e event) bool { return e.Code == refusal.RateLimited })
	eventually(t, "queries are answered again", func() bool { return summary(w.query("api.test", dns.TypeA)) != "REFUSED" })
}
