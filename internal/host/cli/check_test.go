package cli

import "testing"

func TestEveryCommandThatAppliesRulesRefusesThoseThatFailOpen(t *testing.T) {
	enterProject(t)
	const head = "version: 1\nsecrets: {KEY: {hosts: [api.example.test]}}\negress:\n  default: deny\n  rules:\n"
	const onlyGet = head + "    - {allow: [api.example.test], methods: [GET]}\n"
	const missing = `- deny: ["api.example.test"]`
	write(t, "postern.yaml", onlyGet)
	for _, args := range [][]string{
		{"check", "DELETE", "https://api.example.test"}, {"render"}, {"deny", "b.example"}, {"proxy", "--listen", "127.0.0.1:0", "--state", "state"},
	} {
		postern(t, "", append(args, "--yes")...).want(t, 2, "postern.yaml:6: egress.rules[0]", "the secret KEY", missing)
	}
	if read(t, "postern.yaml") != onlyGet {
		t.Error("a file that is refused was written to")
	}

	write(t, "postern.yaml", onlyGet+"    "+missing+"\n")
	postern(t, "", "check", "DELETE", "https://api.example.test").want(t, 1)
	if got := postern(t, "", "check", "GET", "https://api.example.test"); got.Status != 0 || got.Stderr != "" {
		t.Errorf("with the deny added, got %+v", got)
	}
	postern(t, "", "deny", "“b.example”").want(t, 2, "curly quote")
	postern(t, "", "allow", "api.example.test").want(t, 0, "Removed a narrower allow")
	postern(t, "", "check", "DELETE", "https://api.example.test").want(t, 0)
}
