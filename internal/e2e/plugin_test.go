package e2e

import (
	"os"
	"path/filepath"
	"regexp"
	"testing"
)

func TestThePluginOfTheManual(t *testing.T) {
	t.Parallel()
	n := newInternet(t)
	s := newSandbox(t, n, settings{Egress: "default: deny, rules: [{allow: [" + apiHost + "]}]"})
	page, err := os.ReadFile(filepath.Join(checkout, "docs", "plugins.md"))
	check(t, err)
	write(t, filepath.Join(s.dir, "acme", "plugin.yaml"), string(regexp.MustCompile("(?s)\n(# acme/plugin.yaml\n.*?)```").FindSubmatch(page)[1]))
	s.rewrite(t, "version: 1\n", "version: 1\nplugins: {./acme: {teams: [red, blue]}}\n")
	token := unique("acme-real")
	s.env = append(s.env, "ACME_TOKEN="+token)
	s.runAsOrdinaryUser(t) // where it can, since root would own the files and the volume anyway
	s.up(t)

	s.exec(t, "acme", "POST", "/teams/blue/notes").want(t, 0, "hello from")
	if got := n.await(t, HTTP, "/teams/blue/notes").Header.Get("Authorization"); got != "Bearer "+token {
		t.Errorf("the API received %q, want the real token", got)
	}
	s.exec(t, "acme", "POST", "/teams/green/notes").want(t, 0, "only the listed teams' data may be changed")
	if got := s.awaitEvent(t, "http", "/teams/green"); got.Rule != "plugin ./acme" || got.Decision != "deny" || len(n.received(t, "/teams/green")) > 0 {
		t.Errorf("the log has %+v, want a refusal by the plugin that reaches nobody", got)
	}
	place(s.exec).wantFacts(t, map[string]fact{
		"the file":   {"cat ~/.config/acme.json", `{"teams": ["red","blue"]}`},
		"its owner":  {"find ~/.config ! -uid $(id -u) -o ! -gid $(id -g) | wc -l", "0"},
		"git":        {"git ls-remote --get-url acme:shop", "https://" + apiHost + "/shop"},
		"the volume": {"echo kept > /var/cache/acme/a && cat /var/cache/acme/a", "kept"},
	})
}
