package learn

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"golang.org/x/text/encoding/unicode"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/policy"
	"github.com/postern-sandbox/postern/internal/record"
	"github.com/postern-sandbox/postern/internal/refusal"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func gateway(yaml string) gatewayconf.Config {
	return must(must(config.Parse([]byte("version: 1\n"+yaml), "postern.yaml")).Gateway())
}

func logOf(events ...record.Event) string {
	var log strings.Builder
	for _, e := range events {
		if e.Decision == "" {
			e.Decision = "allow"
		}
		log.WriteString(string(must(json.Marshal(record.Line{Msg: record.MsgEvent, Event: e}))) + "\n")
	}
	return log.String()
}

func used(host string, port uint16) record.Event {
	return record.Event{Kind: "tls", Host: host, Port: port}
}
func lookup(host, qtype string) record.Event {
	return record.Event{Kind: "dns", Host: host, QueryType: qtype}
}

func TestReport(t *testing.T) {
	cfg := gateway(`
secrets: {KEY: {hosts: [api.shop.example]}}
egress:
  rules:
    - deny: [since.example]
    - {allow: [get.example, mixed.example], methods: [GET]}
    - allow: ["*.mine.example"]
`)
	log := logOf(
		lookup("b.example", "A"), used("b.example", 443), used("B.example.", 80), used("b.example", 22), used("cdn.a.example", 443),
		used("203.0.113.7", 443), used("2001:db8::1", 5432), used("10.0.0.1", 80), used("host.docker.internal", 443),
		record.Event{Kind: "tcp", Host: "db.example", Port: 5432, Private: true},
		lookup("_db._tcp.a.example", "SRV"), lookup("open.example", "A"), lookup("six.example", "AAAA"),
		used("api.shop.example", 443), used("x.mine.example", 443), used("since.example", 443),
		record.Event{Kind: "http", Host: "get.example", Port: 443, Method: "GET"},
		record.Event{Kind: "http", Host: "get.example", Port: 443, Method: "PUT", Decision: "deny", Code: refusal.RequestNotAllowed},
		record.Event{Kind: "http", Host: "mixed.example", Port: 443, Method: "POST"}, record.Event{Kind: "http", Host: "mixed.example", Port: 443, Method: "GET"},
		lookup("typo.example", "A"), record.Event{Kind: "http", Host: "typo.example", Port: 443, Code: refusal.UpstreamDNS},
		lookup("mail.example", "A"), record.Event{Kind: "tcp", Host: "mail.example", Port: 25, Decision: "deny", Code: refusal.MailPortClosed},
		record.Event{Kind: "dns", Host: "data.example", QueryType: "TXT", Decision: "deny", Code: "x\n- allow: [\x1b"},
		used("a.example]\n    - allow: [evil.example", 443), used("*.com", 443), used("0.0.0.0/0", 443), record.Event{Kind: "docker", Host: "dind"},
	)
	const want = `# Learnt from 28 events. The agent chose these hosts: read them before you allow them.
egress:
  default: deny
  rules:  # below any of your own
    - allow:
        - cdn.a.example
        - b.example
        - "b.example:22"
        - "203.0.113.7"
        - "[2001:db8::1]:5432"
    - allow:
        - "db.example:5432"
        - "host.docker.internal:443"
        - "10.0.0.1:80"
      private: true
    # Only looked up: remove what the work does not need
    - allow:
        - "_db._tcp.a.example"
        - open.example
    # Used, and allowed by your own rules: leave out if you keep those
    - allow:
        - x.mine.example
    - allow:
        - "mixed.example:443"
      methods: [POST]
# Allowed by a secret, a plugin, or a rule that you must keep:
#   get.example:443 (egress.rules[1])
#   api.shop.example:443 (secret KEY)
# Never reached, and left out:
#   typo.example:443 (upstream_dns)
# Refused, and left out:
#   data.example (x\n- allow: [\x1b)
#   get.example:443 (request_not_allowed)
#   mail.example:25 (mail_port_closed)
#   since.example:443 (host_not_allowed)
# Events that name no valid host: 3
`
	for name, saved := range map[string]string{
		"plain":         log,
		"among others":  "not JSON\n{\"msg\":\"ready\",\"host\":\"x.example\"}\n" + strings.Repeat("x", 2*maxLine) + "\n" + log + `{"msg":"egr`,
		"by Compose":    strings.ReplaceAll("\n"+log, "\n{", "\ngateway_1  | {"),
		"by PowerShell": must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(strings.ReplaceAll(log, "\n", "\r\n"))),
	} {
		if diff := cmp.Diff(want, must(FromLog(strings.NewReader(saved), cfg)).String()); diff != "" {
			t.Errorf("%s (-want +got):\n%s", name, diff)
		}
	}
	if got := gateway(want).Egress; len(got.Rules) != 5 || got.Default != gatewayconf.DefaultDeny {
		t.Errorf("the report loads as %+v", got)
	}
}

func TestLearntRulesLeaveNoAllowIdle(t *testing.T) {
	const own = "    - {allow: [a.example, 'b.example:443', c.example], methods: [GET]}\n"
	request := func(host string, port uint16, method string) record.Event {
		return record.Event{Kind: "http", Host: host, Port: port, Method: method}
	}
	log := logOf(request("a.example", 443, "PUT"), request("a.example", 80, "PUT"), request("b.example", 80, "PUT"), request("c.example", 443, "DELTE"))
	learnt := must(FromLog(strings.NewReader(log), gateway("egress:\n  default: ask\n  rules:\n"+own))).String()
	pasted := must(policy.New(gateway(strings.Replace(learnt, "your own\n", "\n"+own, 1))))
	if findings := pasted.Findings(); len(findings) > 0 {
		t.Errorf("%s\nhas %v", learnt, findings)
	}
	for url, want := range map[string]bool{"https://a.example": true, "http://a.example": true, "http://b.example": true, "https://b.example": false} {
		if got := must(pasted.Check("PUT", url)); got.Allowed != want {
			t.Errorf("%s\ngives %s", learnt, got)
		}
	}
}

func TestWildcardsAreOnlySuggestedAndNeverOverSharedDomains(t *testing.T) {
	var events []record.Event
	for _, parent := range []string{
		"cdn.example.com", "com", "co.uk", "github.io", "pages.dev", "me.github.io", "amazonaws.com", "s3.amazonaws.com",
		"us-west-2.amazonaws.com", "compute.amazonaws.com", "googleapis.com", "slack.com", "kawasaki.jp", "internal",
	} {
		for i := range minSiblings {
			events = append(events, used(fmt.Sprintf("h%d.%s", i, parent), 443))
		}
	}
	got := must(FromLog(strings.NewReader(logOf(events...)), gateway("")))
	if diff := cmp.Diff([]Remark{{"*.cdn.example.com", "4 names"}}, got.Wildcards); diff != "" || len(got.Rules[0].Allow) != len(events) {
		t.Errorf("%s\n%s", diff, got)
	}
}

func TestDestinationsAreBounded(t *testing.T) {
	var events []record.Event
	for i := range maxDestinations + 5 {
		events = append(events, record.Event{Kind: "dns", Host: fmt.Sprintf("h%d.example", i), Decision: "deny"})
	}
	got := must(FromLog(strings.NewReader(logOf(events...)), gateway("")))
	if text := got.String(); len(got.Refused) != maxDestinations || !strings.Contains(text, "Incomplete: 5 events") || strings.Count(text, "\n") > 2*maxRemarks {
		t.Errorf("%d refused, and:\n%.5000s", len(got.Refused), text)
	}
}
