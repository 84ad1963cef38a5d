package consent

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/pattern"
	"github.com/postern-sandbox/postern/internal/policy"
)

func TestRules(t *testing.T) {
	egress := func(text string) string {
		fallback, rules, _ := strings.Cut(text, " ")
		return "egress: {default: " + fallback + ", rules: [" + rules + "]}"
	}
	for _, test := range []struct{ before, after, want string }{
		{"deny", "allow", "~ egress.default: allow (was deny)"},
		{"deny", "ask", "~ egress.default: ask (was deny)"},
		{"allow", "ask {ask: [a.test]}", ""},
		{"ask", "ask {allow: [a.test]}", "+ egress.rules: allow a.test"},
		{"deny", "deny {ask: [a.test]}", "+ egress.rules: ask about a.test"},
		{"allow {ask: [a.test]}", "allow", "- egress.rules: ask about a.test"},
		{"deny {ask: [a.test]}", "deny {allow: [a.test]}", "- egress.rules: ask about a.test\n+ egress.rules: allow a.test"},
		{"none", "deny", "~ egress.default: deny (was none)"},
		{"allow", "deny {allow: [a.test]}", ""},
		{"allow", "allow {allow: [a.test], private: true}, {allow: ['b.test:25']}", "+ egress.rules: allow a.test with private: true\n+ egress.rules: allow b.test:25"},
		{"deny {allow: [a.test]}", "deny {allow: [b.test, a.test, c.test]}", "+ egress.rules: allow b.test, c.test"},
		{"deny {allow: [a.test, b.test]}", "deny {deny: [c.test]}, {allow: [B.test.], reason: why}", ""},
		{"deny {allow: ['*.a.test']}", "deny {allow: ['x.a.test:443'], methods: [GET], limit: {upload_total: 1m}}", ""},
		{"deny {allow: [a.test], methods: [GET]}", "deny {allow: [a.test], methods: [GET, PUT]}", "+ egress.rules: allow a.test with methods: [GET, PUT]"},
		{"allow {deny: [a.test, b.test]}", "allow {deny: [b.test]}", "- egress.rules: deny a.test"},
		{"allow {deny: [x.a.test], methods: [PUT]}", "allow {deny: ['*.a.test']}", ""},
		{"deny {deny: [x.a.test]}, {allow: ['*.a.test']}", "deny {allow: ['*.a.test']}, {deny: [x.a.test]}", "+ egress.rules: allow *.a.test, now ahead of: deny x.a.test"},
		{"deny {allow: ['*.a.test']}, {deny: [x.a.test]}", "deny {deny: [x.a.test]}, {allow: ['*.a.test']}", ""},
		{"deny {deny: [b.test]}, {allow: [a.test]}", "deny {allow: [a.test]}, {deny: [b.test]}", ""},
		{"allow {deny: [192.0.2.0/24]}", "allow {allow: [a.test]}, {deny: [192.0.2.0/24]}", "+ egress.rules: allow a.test, now ahead of: deny 192.0.2.0/24"},
		{"allow {allow: [a.test], push: {}}", "allow", "- egress.rules: allow a.test with push: {}"},
		{"allow {allow: [a.test, b.test], limit: {upload_total: 1k}}", "allow {allow: [a.test], limit: {upload_total: 1k}}, {allow: [b.test], limit: {upload_total: 1k}}",
			"- egress.rules: allow a.test, b.test with limit: {upload_total: 1KiB}"},
	} {
		t.Run(test.before+" to "+test.after, func(t *testing.T) {
			root := enter(t)
			accept(t, egress(test.before))
			wantChanges(t, root, egress(test.after), test.want)
		})
	}
}

func pick[T any](random *rand.Rand, items ...T) T { return items[random.IntN(len(items))] }

func randomRule(random *rand.Rand) config.Rule {
	target := []string{pick(random, "a.test", "x.a.test", "*.a.test", "*.test", "192.0.2.0/24", "10.0.0.0/8") + pick(random, "", "", ":443", ":25", ":*")}
	rule := config.Rule{Methods: pick(random, nil, nil, []string{"GET"}, []string{"GET", "POST"}), Paths: pick(random, nil, nil, []string{"/r/**"}, []string{"/r/a/*"})}
	if random.IntN(3) == 0 {
		rule.Deny = target
		return rule
	}
	rule.Allow, rule.Private = target, random.IntN(5) == 0
	rule.Push = pick(random, nil, nil, nil, &gatewayconf.Push{Repos: []string{"r/a"}, Refs: []string{"main"}}, &gatewayconf.Push{Repos: []string{"r/b"}, Refs: []string{"main"}})
	return rule
}

func mutate(random *rand.Rand, rules []config.Rule) []config.Rule {
	rules = slices.Clone(rules)
	for range 1 + random.IntN(2) {
		rule := randomRule(random)
		if at := random.IntN(len(rules) + 1); at < len(rules) && random.IntN(3) > 0 {
			rule, rules = rules[at], slices.Delete(rules, at, at+1)
			if random.IntN(2) == 0 {
				continue
			}
		}
		rules = slices.Insert(rules, random.IntN(len(rules)+1), rule)
	}
	return rules
}

// passing returns the probes that the gateway's own engine lets through.
func passing(t *testing.T, s permissions) map[string]bool {
	engine, err := policy.New(gatewayconf.Config{Egress: gatewayconf.Egress{Default: s.Default, Rules: s.Rules, Gates: s.Gates}})
	check(t, err)
	passed := map[string]bool{}
	for _, name := range []string{"", "a.test", "x.a.test", "b.test"} {
		for _, addr := range []string{"192.0.2.1", "10.0.0.1", "203.0.113.1"} {
			for _, port := range []uint16{443, 25, 22} {
				dest := policy.Destination{Host: pattern.Host{Name: name, Addr: netip.MustParseAddr(addr)}, Port: port}
				for _, line := range []string{"GET /", "PUT /r/a/x", "GET /r/b", "POST /r/a/git-receive-pack", "POST /r/b/git-receive-pack"} {
					method, path, _ := strings.Cut(line, " ")
					if d := engine.Request(policy.Request{Destination: dest, Method: method, Target: path}); d.Refusal == nil && !slices.ContainsFunc(d.Obligations, refusesMain) {
						passed[fmt.Sprint(line, " to ", name, " at ", addr, ":", port)] = true
					}
				}
			}
		}
	}
	return passed
}

func TestWhatPassesUnaskedLetsNothingNewThrough(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	const trials = 800
	unasked := 0
	for range trials {
		before := permissions{Default: pick(random, "allow", "deny"), Rules: mutate(random, mutate(random, mutate(random, nil)))}
		after := permissions{Default: pick(random, before.Default, "deny"), Rules: mutate(random, before.Rules)}
		if random.IntN(4) == 0 && !slices.ContainsFunc(slices.Concat(before.Rules, after.Rules), func(r config.Rule) bool { return r.Private }) {
			before, after = permissions{Default: "allow", Gates: []gatewayconf.Gate{{Rules: before.Rules}}}, permissions{Default: "allow", Gates: []gatewayconf.Gate{{Rules: after.Rules}}}
		}
		if len(after.beyond(before)) > 0 {
			continue
		}
		unasked++
		old := passing(t, before)
		for probe := range passing(t, after) {
			if !old[probe] {
				was, _ := before.rulesFile()
				is, _ := after.rulesFile()
				t.Fatalf("%s newly passes, unasked. Before:\n%s%+v\nAfter:\n%s%+v", probe, was, before.Gates, is, after.Gates)
			}
		}
	}
	if unasked < trials/4 {
		t.Errorf("only %d of %d edits passed unasked", unasked, trials)
	}
}

func refusesMain(obligation policy.Obligation) bool {
	limit, isPush := obligation.(policy.PushLimit)
	return isPush && limit.Update("refs/heads/main", false) != nil
}
