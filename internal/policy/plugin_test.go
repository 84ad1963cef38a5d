package policy

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/postern-sandbox/postern/internal/pattern"
)

// forge returns the start of a configuration that uses a plugin with limits.
func forge(t *testing.T) string {
	t.Helper()
	dir := t.TempDir()
	err := os.WriteFile(filepath.Join(dir, "plugin.yaml"), []byte(`version: 1
description: A forge
config:
  secrets: {TOKEN: {hosts: [api.test]}}
  egress: {rules: [{deny: [ads.test]}, {allow: [git.test, cdn.test]}]}
limits:
  - {allow: [api.test], paths: ["/repos/mine/**"]}
  - {deny: [api.test], methods: [POST, DELETE], reason: only mine may be changed}
  - {allow: [git.test], push: {refs: ["agent/*"]}}
  - {allow: [other.test]}
`), 0o644)
	if err != nil {
		t.Fatal(err)
	}
	return "plugins: {" + dir + ": true}\n"
}

func TestAPluginsLimitsHoldWhateverAllowsTheHost(t *testing.T) {
	for _, egress := range []string{"{default: deny}", "{default: allow}", "{default: deny, rules: [{allow: [api.test, git.test]}]}"} {
		expect(t, forge(t)+"egress: "+egress, map[string]string{
			"GET https://api.test/repos/theirs":              "intercept",
			"POST https://api.test/repos/mine/issues":        "intercept",
			"POST https://api.test/repos/theirs":             "request_not_allowed",
			"POST https://api.test/repos/mine/../theirs/x":   "request_not_allowed",
			"GET https://api.test/repos/theirs?_method=POST": "request_not_allowed",
			"git.test:443": "intercept",
			"cdn.test:443": "relay",
			"ads.test:443": noHost,
		})
	}
}

func TestAPluginsLimitsAllowNothingAndItsHostsComeAfterTheUsersRules(t *testing.T) {
	expect(t, forge(t)+"egress: {default: deny, rules: [{deny: [api.test], methods: [DELETE]}, {deny: [git.test, cdn.test]}, {allow: [ads.test]}]}",
		map[string]string{
			"DELETE https://api.test/repos/mine/x": "request_not_allowed",
			"git.test:443":                         noHost,
			"cdn.test:443":                         noHost,
			"other.test:443":                       noHost,
			"ads.test:443":                         "relay",
		})
}

func TestAPushPassesThePluginsLimitAndTheUsers(t *testing.T) {
	p := compile(t, forge(t)+`egress: {rules: [{allow: [git.test], push: {refs: [main, agent/a]}}]}`)
	push := p.Request(Request{Destination: Destination{pattern.Host{Name: "git.test"}, 443}, Method: "POST", Target: "/r.git/git-receive-pack"})
	for ref, wantRule := range map[string]string{"main": "plugin /", "agent/b": "egress.rules[0]", "agent/a": ""} {
		if r := refusalOfPush(push, "refs/heads/"+ref, false); (r == nil) != (wantRule == "") || r != nil && !strings.HasPrefix(r.Rule, wantRule) {
			t.Errorf("%s: got %v, want it refused by %q", ref, r, wantRule)
		}
	}
}

func TestCheckNamesThePlugin(t *testing.T) {
	p := compile(t, forge(t)+"egress: {default: deny, rules: [{allow: [git.test]}]}")
	if warnings := p.Warnings(); len(warnings) > 0 {
		t.Errorf("got the warnings %q", warnings)
	}
	for target, want := range map[string]string{
		"https://api.test/repos/mine": "allow", "https://cdn.test": "allow", "https://ads.test": "postern allow ads.test",
		"https://api.test/x": "only mine may be changed (request_not_allowed)\n  fix      Ask the operator to change the options of the plugin /",
	} {
		if report, err := p.Check("POST", target); err != nil || !strings.HasPrefix(report.Rule, "plugin /") || !strings.Contains(report.String(), want) {
			t.Errorf("%s: got %s, %v; want the plugin's name and %q", target, report, err, want)
		}
	}
}
