package policy

import (
	"fmt"
	"maps"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/pattern"
	"github.com/postern-sandbox/postern/internal/refusal"
)

func compile(t testing.TB, yaml string) *Policy {
	t.Helper()
	cfg, err := config.Parse([]byte("version: 1\n"+yaml), "postern.yaml")
	if err != nil {
		t.Fatal(err)
	}
	snapshot, err := cfg.Gateway()
	if err != nil {
		t.Fatal(err)
	}
	p, err := New(snapshot)
	if err != nil {
		t.Fatal(err)
	}
	return p
}

// expect maps "[METHOD ]TARGET" to "relay", "intercept" or a refusal's code.
func expect(t *testing.T, yaml string, want map[string]string) {
	t.Helper()
	p, got := compile(t, yaml), map[string]string{}
	for question := range want {
		method, target, hasMethod := strings.Cut(question, " ")
		if !hasMethod {
			method, target = "", question
		}
		switch report, err := p.Check(method, target); {
		case err != nil:
			got[question] = "error"
		case !report.Allowed:
			got[question] = string(report.Code)
		case report.Intercepted:
			got[question] = "intercept"
		default:
			got[question] = "relay"
		}
	}
	if diff := cmp.Diff(want, got); diff != "" {
		t.Errorf("under %s (-want +got):\n%s", yaml, diff)
	}
}

const (
	noHost    = "host_not_allowed"
	noRequest = "request_not_allowed"
)

func TestHostsAndPorts(t *testing.T) {
	expect(t, "", map[string]string{
		"a.test": "relay", "a.test:22": "relay", "a.test:25": "mail_port_closed", "203.0.113.1:587": "mail_port_closed",
		"127.1": "invalid_host", "http://2130706433/": "invalid_host", "ftp://a.test": "error", "a..test": "error", "G(T a.test": "error",
	})
	expect(t, `
secrets: {KEY: {hosts: [api.test, "blocked.test", "smtp.test:465"]}}
egress:
  default: deny
  rules:
    - deny: [bad.web.test, blocked.test]
    - allow: ["*.web.test", "git.test:22", "any.test:*", "203.0.113.0/24:5432", "mail.test:587"]`, map[string]string{
		"a.web.test": "relay", "http://A.b.WEB.test./": "relay", "a.web.test:8443": noHost, "web.test": noHost, "aweb.test": noHost,
		"bad.web.test": noHost, "git.test:22": "relay", "git.test": noHost, "any.test:9": "relay", "any.test:25": "mail_port_closed",
		"mail.test:587": "relay", "smtp.test:465": "intercept", "203.0.113.9:5432": "relay", "[64:ff9b::203.0.113.9]:5432": "relay",
		"203.0.113.9:443": noHost, "api.test": "intercept", "api.test:8443": noHost, "blocked.test": noHost,
		"https://a.web.test@evil.test/": noHost, "https://evil.test#@a.web.test": noHost,
	})
	expect(t, "secrets: {KEY: {hosts: [api.test]}}\negress: {default: none, rules: [{allow: [a.test]}]}",
		map[string]string{"a.test": noHost, "api.test": noHost})
}

func TestNamesAreAlsoJudgedByTheirAddresses(t *testing.T) {
	const hosts = "dns: {hosts: {db.test: 10.0.0.5, cdn.test: 203.0.113.5}}\n"
	expect(t, hosts, map[string]string{"db.test": "private_address", "localhost:3000": "private_address", "cdn.test": "relay"})
	expect(t, hosts+`egress: {rules: [{deny: [203.0.113.0/24]}, {allow: ["10.0.0.0/8:5432"], private: true}]}`,
		map[string]string{"cdn.test": noHost, "db.test:5432": "relay", "db.test": "private_address"})
	expect(t, hosts+`egress: {default: deny, rules: [{allow: [203.0.113.0/24]}]}`, map[string]string{"cdn.test": noHost, "203.0.113.5": "relay"})
	expect(t, hosts+`egress: {rules: [{allow: ["*.test"]}, {allow: [db.test], methods: [GET], private: true}]}`,
		map[string]string{"GET db.test": "intercept", "POST db.test": "private_address"})
	expect(t, `egress: {rules: [{allow: ["*.internal:*", host.docker.internal, "host.docker.internal:11434"], private: true}]}`,
		map[string]string{"host.docker.internal:11434": "relay", "host.docker.internal:2375": "private_address", "host.docker.internal:443": "private_address"})
}

func TestClassify(t *testing.T) {
	p := compile(t, "")
	for class, addrs := range map[Class]string{
		Public: "1.1.1.1 192.0.2.1 198.51.100.1 203.0.113.1 2001:db8::1 2606:4700::1 ::ffff:1.1.1.1 64:ff9b::1.1.1.1 2002:101:101:: 172.32.0.1 100.128.0.1",
		Private: "127.0.0.1 127.9.9.9 ::1 10.0.0.1 172.31.255.255 192.168.0.1 100.64.0.1 fd12::1 fec0::1 198.19.0.1 2001:2::1 240.0.0.1 " +
			"::ffff:10.0.0.1 64:ff9b::10.0.0.1 2002:7f00:1:: ::10.0.0.1 ::ffff:0:10.0.0.1",
		Forbidden: "0.0.0.0 0.1.2.3 :: 169.254.169.254 169.254.170.2 fe80::1 fe80::1%eth0 224.0.0.1 ff02::1 255.255.255.255 100.100.100.200 168.63.129.16 " +
			"192.0.0.192 fd00:ec2::254 ::ffff:169.254.169.254 64:ff9b::169.254.169.254 2002:a9fe:a9fe:: 2001::1 100.127.0.1 100.127.200.1",
	} {
		for text := range strings.FieldsSeq(addrs) {
			if got := p.Classify(netip.MustParseAddr(text)); got != class {
				t.Errorf("%s is of class %d, want %d", text, got, class)
			}
		}
	}
	expect(t, `egress: {rules: [{allow: ["0.0.0.0/0:*", "::/0:*"], private: true}]}`,
		map[string]string{"169.254.169.254:80": "forbidden_address", "[fd00:ec2::254]:80": "forbidden_address", "10.0.0.1:80": "relay"})
}

func each(outcome, prefix string, paths ...string) map[string]string {
	want := map[string]string{}
	for _, path := range paths {
		want[prefix+path] = outcome
	}
	return want
}

func TestNoSpellingGetsRoundAPathRule(t *testing.T) {
	const at = "https://a.test"
	deny := `egress: {rules: [{deny: [a.test], paths: ["/admin/**", "/v1/*/keys"]}]}`
	expect(t, deny, each(noRequest, at,
		"/admin", "/admin/", "/admin/x", "//admin", "/./admin", "/x/../admin", "/x//../admin", "/x/y//../../admin", "/../admin", "/admin/../x",
		"/%61dmin", "/ADMIN", "/admin%2Fx", "/x%2F..%2Fadmin", "/x/%2e%2E/admin", "/x/%252e%252e/admin", "/%2561dmin", `/x\..\admin`, "/x%5c..%5cadmin",
		"/admin;a=b/x", "/x/..;/admin", "/admin%00", "/admin%3Fx", "/admin?x=/../y", "/v1/a/keys", "/v1//a/keys/", "/v1/a%2Fkeys", "/v1/a%2Fb/keys"))
	expect(t, deny, each("intercept", at, "/", "/administrator", "/x/admin", "/x/../y", "/v1/a/b/keys", "/@scope%2fadmin", "/x?next=/admin", "/100%", "/.well-known/x"))

	for _, allow := range []string{
		`egress: {default: deny, rules: [{allow: [a.test], paths: ["/public/**"]}]}`,
		`egress: {rules: [{allow: [a.test], paths: ["/public/**"]}, {deny: [a.test], paths: ["/**"]}]}`,
	} {
		expect(t, allow, each(noRequest, at, "/secret", "/public/../secret", "/public/%2e%2e/secret", "/public/a%2F..%2F..%2Fsecret",
			"/public/..;/secret", `/public/..\secret`, "/public/%252e%252e/secret", "/secret/../public/x", "/public%2Fx", "/publicity", "/PUBLIC/x"))
		expect(t, allow, each("intercept", at, "/public", "/public//x", "/public/a/../b", "/p%75blic/x", "/public/a%2Fb", "/public/a;b"))
	}
	expect(t, `egress: {rules: [{allow: [a.test], paths: ["/u/*"]}, {deny: [a.test], paths: ["/u/*/admin"]}]}`,
		map[string]string{at + "/u/x%2Fadmin": noRequest, at + "/u/x%2Fy": "intercept"})
}

func TestEncodedSlashesOfNPMAndGitLabStillWork(t *testing.T) {
	for _, rest := range []string{"", ", {deny: [a.test]}", `, {deny: [a.test], paths: ["/**"]}`} {
		yaml := `egress: {default: deny, rules: [{allow: [a.test], paths: ["/@acme/**", "/api/v4/projects/*/issues", "/api/v4/projects/acme%2Fshop/**"]}` + rest + "]}"
		expect(t, yaml, each("intercept", "https://a.test", "/@acme%2fui", "/@acme/ui/-/ui-1.0.0.tgz", "/api/v4/projects/a%2Fb%2Fc/issues", "/api/v4/projects/acme%2fshop/jobs"))
		expect(t, yaml, each(noRequest, "https://a.test", "/@other%2fui", "/@acme%2f..", "/api/v4/projects/acme%2Fother/jobs"))
	}
}

func TestEveryMethodAndPathThatARequestNamesMustPass(t *testing.T) {
	p := compile(t, `egress: {default: deny, rules: [{deny: [a.test], paths: [/admin]}, {allow: [a.test], methods: [get, POST]}]}`)
	for header, want := range map[[2]string]bool{
		{"Accept", "*/*"}: true, {"X-HTTP-Method-Override", "GET"}: true, {"X-Original-URL", "/x"}: true,
		{"x-http-method-override", "DELETE"}: false, {"X-HTTP-Method", "GET, put"}: false, {"X_Method_Override", "DELETE"}: false,
		{"X-Original-URL", "/admin?x"}: false, {"X-Rewrite-URL", "/x/../admin"}: false,
	} {
		req := Request{Destination: Destination{pattern.Host{Name: "a.test"}, 443}, Method: "POST", Target: "/", Header: maps.All(map[string]string{header[0]: header[1]})}
		if got := p.Request(req).Refusal == nil; got != want {
			t.Errorf("with %v allowed is %v", header, got)
		}
	}
}

func TestLookup(t *testing.T) {
	for yaml, names := range map[string]map[string]bool{
		`egress: {rules: [{deny: [a.test, "b.test:443"]}, {deny: [c.test], methods: [PUT]}]}`: {"a.test": false, "b.test": true, "c.test": true, "d.test": true},
		`egress: {default: deny, rules: [{deny: ["a.test:22"]}, {allow: ["a.test:22", "b.test:22", "c.test:*", "m.test:25"]}]}`: {
			"a.test": false, "b.test": true, "c.test": true, "m.test": true, "x.b.test": false,
		},
	} {
		for name, want := range names {
			if got := compile(t, yaml).Lookup(name).Refusal == nil; got != want {
				t.Errorf("under %s, %s resolves: %v", yaml, name, got)
			}
		}
	}
}

func refusalOfPush(decision Decision, ref string, deletes bool) *refusal.Refusal {
	for _, obligation := range decision.Obligations {
		if limit, ok := obligation.(PushLimit); ok && limit.Update(ref, deletes) != nil {
			return limit.Update(ref, deletes)
		}
	}
	return nil
}

func TestOnlyHostsWhoseRequestsCouldDifferAreIntercepted(t *testing.T) {
	for rules, want := range map[string]string{
		`rules: [{allow: [a.test], methods: [GET]}]`:                                     "relay",
		`rules: [{allow: [a.test], paths: [/a]}, {allow: [a.test], methods: [PUT]}]`:     "relay",
		`default: deny, rules: [{allow: [a.test], methods: [GET]}, {allow: ["*.test"]}]`: "relay",
		`rules: [{allow: [a.test]}, {deny: [a.test], methods: [PUT]}]`:                   "relay",
		`default: deny, rules: [{allow: [a.test], methods: [GET]}]`:                      "intercept",
		`default: ask, rules: [{allow: [a.test], methods: [GET]}]`:                       "intercept",
		`rules: [{allow: [a.test], methods: [GET]}, {deny: [a.test]}]`:                   "intercept",
		`rules: [{allow: [a.test], methods: [GET]}, {deny: [a.test], paths: [/a]}]`:      "intercept",
		`rules: [{ask: [a.test], methods: [PUT]}]`:                                       "intercept",
		`rules: [{allow: [a.test], paths: [/a], graphql: {}}]`:                           "intercept",
		`rules: [{allow: [a.test], limit: {upload_total: 1m}}]`:                          "intercept",
		`rules: [{allow: [a.test], paths: ["/**"]}]`:                                     "intercept",
	} {
		expect(t, "egress: {"+rules+"}", map[string]string{"a.test:443": want})
	}
	const plugins = "plugins: {pypi: true, go: true}\n"
	expect(t, plugins, each("relay", "", "pypi.org", "files.pythonhosted.org", "proxy.golang.org", "storage.googleapis.com"))
	expect(t, plugins+"egress: {default: deny}", map[string]string{"pypi.org": "intercept", "POST pypi.org": noRequest})
}

func TestAStarWithinANameOpensNoLookAlike(t *testing.T) {
	expect(t, `egress: {default: deny, rules: [{allow: ["models.*.cloud.example", "*-ai.apis.example", "api.*.amazonaws.com", "*-aiplatform.googleapis.com", "models.*.googleapis.com"]}]}`,
		map[string]string{
			"models.eu.cloud.example": "relay", "models.a.b.cloud.example": noHost, "models.cloud.example": noHost, "storage.eu.cloud.example": noHost,
			"eu-ai.apis.example": "relay", "x.eu-ai.apis.example": noHost, "eu-ai.apis.example.test": noHost, "us-east5-aiplatform.googleapis.com": "relay",
			"api.eu-west-1.amazonaws.com": "relay", "api.s3.amazonaws.com": noHost,
			"api.us-east-1.amazonaws.com": "relay", "api.s3.us-east-1.amazonaws.com": noHost, "models.storage.googleapis.com": noHost,
		})
	expect(t, `egress: {rules: [{deny: ["api.*.amazonaws.com"]}]}`, each(noHost, "api.", "eu-west-1.amazonaws.com", "s3.amazonaws.com"))
}

func TestScopes(t *testing.T) {
	for _, tc := range []struct {
		wide, narrow     gatewayconf.Rule
		covers, overlaps bool
	}{
		{allow("*.a.test"), allow("x.*.a.test"), true, true},
		{allow("x.*.a.test"), allow("*.a.test"), false, true},
		{allow("x-*.a.test"), allow("*-y.a.test"), false, true},
		{allow("x-*.a.test"), allow("y-*.a.test"), false, false},
		{allow("x*.a.test"), allow("x-*.a.test"), true, true},
		{allow("api.*.amazonaws.com"), allow("api.s3.amazonaws.com"), false, true},
		{allow("a.test:*"), allow("a.test:22"), true, true},
		{allow("a.test:*"), allow("a.test:25"), false, false},
		{allow("a.test:22"), allow("a.test:*"), false, true},
		{allow("a.test"), gatewayconf.Rule{Deny: []string{"a.test"}}, false, true},
		{allow("10.0.0.0/8"), allow("10.1.0.0/16"), true, true},
		{allow("10.0.0.0/8"), allow("a.test"), false, false},
		{gatewayconf.Rule{Allow: []string{"a.test"}, Methods: []string{"get"}}, allow("a.test"), false, true},
	} {
		wide, narrow := ScopesOf(tc.wide)[0], ScopesOf(tc.narrow)[0]
		if wide.Covers(narrow) != tc.covers || wide.Overlaps(narrow) != tc.overlaps || narrow.Overlaps(wide) != tc.overlaps {
			t.Errorf("%v and %v: covers is %v, overlaps is %v", wide, narrow, wide.Covers(narrow), wide.Overlaps(narrow))
		}
	}
}

func allow(target string) gatewayconf.Rule { return gatewayconf.Rule{Allow: []string{target}} }

func TestPushLimits(t *testing.T) {
	p := compile(t, `
egress:
  rules:
    - {allow: [a.test], push: {repos: [acme/shop.git], refs: ["agent/*", "refs/tags/test-*"]}}
    - {allow: [a.test], push: {repos: ["scratch/**"], refs: ["*"], delete: true}}`)
	for push, want := range map[string]bool{
		"/acme/shop.git refs/heads/agent/x": true, "/Acme/Shop refs/heads/agent/a/b": true, "/acme/shop refs/tags/test-1": true,
		"/acme/shop refs/heads/main": false, "/acme/shop refs/tags/v1": false, "/acme/shop refs/tags/agent/x": false,
		"/acme/shop refs/heads/agent/../main": false, "/acme/shop refs/heads/agent/x delete": false, "/acme/shop2 refs/heads/agent/x": false,
		"/scratch/a/b refs/heads/main delete": true, "/scratch/a refs/tags/v1": false, "/scratch/../acme/shop refs/heads/main": false,
		"/scratch/%2e%2e/acme/shop refs/heads/main": false,
	} {
		parts := strings.Fields(push)
		for _, service := range []string{"/git-receive-pack", "/git-receive-p%61ck/", "//Git-Receive-Pack?x"} {
			decision := p.Request(Request{Destination: Destination{pattern.Host{Name: "a.test"}, 443}, Method: "POST", Target: parts[0] + service})
			allowed := refusalOfPush(decision, parts[1], len(parts) > 2) == nil
			if want && service == "/git-receive-pack" && !allowed || !want && allowed {
				t.Errorf("%s by %s: want allowed to be %v", push, service, want)
			}
		}
	}
}

// BenchmarkRules reports the rate under 10,000 rules as a share of that under 10.
func BenchmarkRules(b *testing.B) {
	var policies [2]*Policy
	for i, count := range []int{10, 10_000} {
		var yaml strings.Builder
		for n := range count {
			fmt.Fprintf(&yaml, "  - allow: [\"*.host%d.test\"]\n", count-n)
		}
		policies[i] = compile(b, "egress:\n  default: deny\n  rules:\n"+yaml.String())
	}
	var took [2]time.Duration
	for b.Loop() {
		for i, p := range policies {
			start := time.Now()
			for range 1000 {
				p.Connect(Destination{pattern.Host{Name: "www.host1.test"}, 443})
			}
			took[i] += time.Since(start)
		}
	}
	b.ReportMetric(float64(took[0])/float64(took[1]), "ratio")
}
