package policy

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"
)

func TestWarnings(t *testing.T) {
	for rules, want := range map[string]string{
		`{allow: ["*.a.test"]}, {deny: ["x.a.test:443"]}`:                          "egress.rules[1] can never match x.a.test:443: egress.rules[0] comes first",
		`{deny: ["*.test"]}, {allow: ["*.a.test:22"]}`:                             "*.a.test:22",
		`{allow: [a.test]}, {allow: [a.test], push: {refs: [x]}}`:                  "egress.rules[1]",
		`{allow: [a.test]}, {deny: [a.test], methods: [DELETE]}`:                   "on ports 80 and 443",
		`{deny: [a.test], paths: ["/a/**"]}, {allow: [a.test], paths: ["/a/*/b"]}`: "egress.rules[1]",
		`{deny: [203.0.113.0/24]}, {allow: [203.0.113.128/25]}`:                    "203.0.113.128/25",
		`{deny: [api.test]}`:                                                            "secret KEY can never match",
		`{allow: [169.254.169.254], private: true}`:                                     "never reachable",
		`{allow: [10.0.0.0/8]}`:                                                         "private: true",
		`{allow: [host.docker.internal], private: true}`:                                "its port",
		`{allow: [api.test], methods: [GET]}, {deny: [api.test]}`:                       "",
		`{allow: [a.test]}, {deny: [a.test]}`:                                           "",
		`{allow: ["a.test:*"]}, {allow: ["a.test:587"]}`:                                "",
		`{allow: ["*.test"]}, {allow: [db.test], private: true}`:                        "",
		`{deny: [a.test], methods: [PUT]}, {allow: [a.test]}, {allow: ["*.a.test"]}`:    "",
		`{allow: [a.test], methods: [GET, POST]}, {allow: [a.test], graphql: {}}`:       "for POST, egress.rules[0]",
		`{allow: ["a.test:443"]}, {allow: [a.test], push: {}}`:                          "for POST, egress.rules[0]",
		`{allow: [a.test], methods: [GET]}, {allow: [a.test], graphql: {}}`:             "",
		`{allow: [a.test], push: {repos: [a/b]}}, {allow: [a.test], push: {refs: [x]}}`: "",
	} {
		got := strings.Join(compile(t, "secrets: {KEY: {hosts: [api.test]}}\negress: {rules: ["+rules+"]}").Warnings(), "\n")
		if !strings.Contains(got, want) || want == "" && got != "" {
			t.Errorf("%s: got %q, want %q", rules, got, want)
		}
	}
}

// errorsOf returns what a user's file would be refused for.
func errorsOf(t *testing.T, yaml string) string {
	t.Helper()
	_, err := compile(t, yaml).Verify(func(key, format string, args ...any) error { return fmt.Errorf(key+": "+format, args...) })
	if err == nil {
		return ""
	}
	return err.Error()
}

func TestRulesThatFailOpenAreErrors(t *testing.T) {
	const get = "{allow: [a.test], methods: [GET]}"
	for egress, want := range map[string]string{
		`rules: [` + get + `]`:                                                        "egress.rules[0]: does not limit a.test to its methods or paths, since egress.default allows the other requests: to refuse them, add `- deny: [\"a.test\"]`",
		`rules: [{allow: [a.test], paths: [/a]}]`:                                     "egress.default allows",
		`default: deny, rules: [{allow: [b.test, api.test], methods: [GET]}]`:         "limit api.test to its methods or paths, since the secret KEY allows",
		`default: deny, rules: [{allow: [registry.npmjs.org], paths: ["/@acme/**"]}]`: "the plugin npm allows",
		`default: deny, rules: [` + get + `, {allow: ["*.test"]}]`:                    "egress.rules[1] allows",
		`default: deny, rules: [` + get + `, {allow: [a.test], paths: ["/**"]}]`:      "egress.rules[1] allows",
		`default: deny, rules: [` + get + `, {allow: [a.test]}, {deny: [a.test]}]`:    "egress.rules[1] allows",
		`default: deny, rules: [{allow: [a.test]}, ` + get + `]`:                      "egress.rules[0] comes first and allows all",
		`rules: [` + get + `, {deny: [a.test], methods: [DELETE]}]`:                   "egress.default allows",
		`rules: [` + get + `, {deny: [b.test, "a.test:22", 10.0.0.0/8]}]`:             "egress.default allows",
		`rules: [{allow: ["*.a.test:8443"], methods: [GET]}]`:                         `- deny: ["*.a.test:8443"]`,
		`rules: [{allow: [a.test]}, {deny: [a.test], methods: [DELETE]}]`:             "egress.rules[1]: can never match a.test: on ports 80 and 443, egress.rules[0] comes first",
		`rules: [{allow: ["*.test"]}, {deny: [a.test]}]`:                              `write "a.test:*"`,
		`rules: [{ask: ["*.test"]}, {deny: [a.test], paths: [/a]}]`:                   "move this rule above",
		`rules: [{allow: ["*.test"]}, {ask: [a.test]}]`:                               "move this rule above",
		`rules: [{allow: [a.test]}, {ask: [a.test], methods: [PUT]}]`:                 "move this rule above",
		`rules: [{allow: [a.test]}, {allow: [a.test], mcp: {tools: [a]}}]`:            "move this rule above",

		`default: deny, rules: [{allow: ["*.test"], methods: [GET]}]`:                      "egress.rules[0]: does not limit api.test to its methods or paths, since the secret KEY allows",
		`rules: [{allow: ["*.test"], paths: [/a]}, {deny: [b.test]}]`:                      "to keep them, add `- allow: [\"api.test\"]`",
		`default: deny, rules: [{allow: ["*.test"], methods: [GET]}, {deny: [api.test]}]`:  "",
		`default: deny, rules: [{allow: ["*.test"], methods: [GET]}, {allow: [api.test]}]`: "",
		`default: deny, rules: [{allow: ["*.npmjs.org"], methods: [GET]}]`:                 "",

		`rules: [` + get + `, {deny: [a.test], methods: [POST, PUT, PATCH, DELETE], paths: [/a]}]`:           "egress.default allows",
		`rules: [` + get + `, {deny: [a.test], methods: [POST, PUT, PATCH, DELETE]}]`:                        "",
		`rules: [{allow: [a.test], methods: [GET, POST]}, {ask: ["*.test"], methods: [PUT, PATCH, DELETE]}]`: "",

		`default: deny, rules: [` + get + `]`:                                                       "",
		`default: ask, rules: [` + get + `]`:                                                        "",
		`default: none, rules: [` + get + `]`:                                                       "",
		`rules: [` + get + `, {allow: [a.test], methods: [PUT]}, {deny: [a.test]}]`:                 "",
		`rules: [` + get + `, {ask: ["*.test"]}]`:                                                   "",
		`rules: [` + get + `, {deny: [a.test], paths: [/admin]}]`:                                   "",
		`rules: [` + get + `, {allow: [a.test], limit: {upload_total: 1m}}]`:                        "",
		`rules: [{allow: [api.test], methods: [GET]}, {deny: [api.test]}]`:                          "",
		`rules: [{allow: ["*.a.test"], methods: [GET]}, {deny: [x.a.test]}]`:                        "",
		`default: deny, rules: [{allow: ["*.a.test"], methods: [GET]}, {allow: [x.a.test]}]`:        "",
		`default: deny, rules: [{allow: [203.0.113.0/24], methods: [GET]}, {allow: [203.0.113.0]}]`: "",
		`rules: [{allow: [a.test], paths: ["/**"]}]`:                                                "",
		`rules: [{allow: [a.test], methods: [GET], private: true}]`:                                 "",
		`rules: [{allow: [a.test], paths: [/graphql], graphql: {}}]`:                                "",
		`rules: [{allow: ["*.test"]}, {deny: ["a.test:*"]}]`:                                        "",
		`rules: [{allow: [a.test]}, {ask: [a.test]}]`:                                               "",
		`rules: [{deny: ["*.test"]}, {deny: [a.test]}, ` + get + `]`:                                "",
	} {
		got := errorsOf(t, "secrets: {KEY: {hosts: [api.test]}}\nplugins: {npm: true}\negress: {"+egress+"}")
		if !strings.Contains(got, want) || want == "" && got != "" {
			t.Errorf("%s: got %q, want %q", egress, got, want)
		}
	}
}

func TestRemovingAnAllowThatIsCalledIdleChangesNoVerdict(t *testing.T) {
	random := rand.New(rand.NewPCG(5, 5))
	pick := func(options ...string) string { return options[random.IntN(len(options))] }
	idle := 0
	for range 500 {
		head := "egress:\n  default: " + pick("allow", "deny", "ask") + "\n  rules:\n"
		rules := make([]string, 1+random.IntN(4))
		for i := range rules {
			rules[i] = fmt.Sprintf("  - {%s: [%q]%s%s}\n", pick("allow", "allow", "deny", "ask"), pick("a.test", "*.test", "b.test"),
				pick("", ", methods: [GET]", ", methods: [PUT]"), pick("", "", ", paths: [/a]"))
		}
		p := compile(t, head+strings.Join(rules, ""))
		for _, finding := range p.Findings() {
			if !strings.HasPrefix(finding.Message, "does not limit") {
				continue
			}
			idle++
			without := compile(t, head+strings.Join(rules[:finding.Rule], "")+strings.Join(rules[finding.Rule+1:], ""))
			for _, method := range []string{"GET", "PUT", "DELETE"} {
				for _, url := range []string{"a.test/a", "a.test/b", "b.test/a", "b.test/b", "c.test/a"} {
					before, _ := p.Check(method, url)
					if after, _ := without.Check(method, url); before.Decision != after.Decision {
						t.Fatalf("%s %s changes without rule %d of\n%s%s", method, url, finding.Rule, head, strings.Join(rules, ""))
					}
				}
			}
		}
	}
	if idle < 50 {
		t.Errorf("only %d rules were idle", idle)
	}
}

func TestAPluginsLimitsMustRefuseSomething(t *testing.T) {
	dir := t.TempDir()
	for limits, refuses := range map[string]bool{
		`{allow: [a.test], methods: [GET]}`:                   false,
		`{allow: [a.test]}, {deny: [a.test], methods: [PUT]}`: false,
		`{allow: [a.test], methods: [GET]}, {deny: [a.test]}`: true,
		`{allow: [a.test], fields: {room: [team]}}`:           true,
	} {
		if err := os.WriteFile(filepath.Join(dir, "plugin.yaml"), []byte("version: 1\ndescription: A\nlimits: ["+limits+"]"), 0o644); err != nil {
			t.Fatal(err)
		}
		got := errorsOf(t, "plugins: {"+dir+": true}")
		if refuses && got != "" || !refuses && !strings.Contains(got, "refuses nothing, since what matches none of its rules passes: end it with `- deny: [\"a.test\"]`") {
			t.Errorf("%s: got %q", limits, got)
		}
	}
}

// BenchmarkPathRules reports how many times the work of 1,000 path rules on one host 10,000 are.
// Ten small policies take turns, so that both sides use as much of the processor's caches, and all paths are equally long.
func BenchmarkPathRules(b *testing.B) {
	for _, bench := range []struct {
		name, kind string
		work       func(*Policy)
	}{
		{"warnings", "deny", func(p *Policy) { p.Warnings() }},
		{"warnings of allows", "allow", func(p *Policy) { p.Warnings() }},
		{"request", "deny", func(p *Policy) { _, _ = p.Check("GET", "https://a.test/repos/acme/none") }},
	} {
		b.Run(bench.name, func(b *testing.B) {
			var policies [2][]*Policy
			for i, count := range []int{1000, 10_000} {
				var yaml strings.Builder
				for n := range count {
					fmt.Fprintf(&yaml, "  - {%s: [a.test], paths: [\"/repos/*/r%04d%s\"]}\n", bench.kind, n, []string{"/**", "-*"}[n%2])
				}
				for range 10_000 / count {
					policies[i] = append(policies[i], compile(b, "secrets: {KEY: {hosts: [b.test]}}\negress:\n  rules:\n"+yaml.String()+"  - deny: [a.test]"))
				}
			}
			var took [2]time.Duration
			for b.Loop() {
				for i, side := range policies {
					runtime.GC()
					start := time.Now()
					for _, p := range side {
						bench.work(p)
					}
					took[i] += time.Since(start) / time.Duration(len(side))
				}
			}
			b.ReportMetric(float64(took[1])/float64(took[0]), "times")
			b.ReportMetric(took[1].Seconds()*1000/float64(b.N), "ms/10k")
		})
	}
}
