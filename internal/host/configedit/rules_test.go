package configedit

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/postern-sandbox/postern/internal/pattern"
	"github.com/postern-sandbox/postern/internal/policy"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// run takes a command such as "allow --private a.test b.test".
func run(text, command string) (*Result, error) {
	words := strings.Fields(strings.Replace(command, "--private", "", 1))
	var targets []pattern.Target
	for _, word := range words[1:] {
		targets = append(targets, must(pattern.ParseTarget(word)))
	}
	if words[0] == "deny" {
		return Deny([]byte(text), "postern.yaml", targets)
	}
	return Allow([]byte(text), "postern.yaml", targets, strings.Contains(command, "--private"))
}

func mustRun(t *testing.T, text, command string) *Result {
	t.Helper()
	result, err := run(text, command)
	if err != nil {
		t.Fatalf("%s on\n%s\n%v", command, text, err)
	}
	return result
}

// report takes what `postern check` does.
func report(r *Result, request string) policy.Report {
	method, target, both := strings.Cut(request, " ")
	if !both {
		method, target = "", request
	}
	return must(must(policy.New(must(r.Config.Gateway()))).Check(method, target))
}

func allows(r *Result, request string) bool { return report(r, request).Allowed }

func TestEditsTakeEffect(t *testing.T) {
	for _, test := range []struct{ rules, command, passes, refused, note string }{
		{``, "allow A.test. a.test", "a.test:80", "a.test:22", "Allowed a.test with egress.rules[0] (postern.yaml:3)"},
		{``, "allow *.a.test a.test:25 [2001:db8::1]:22 0.0.0.0/0", "a.test:25", "a.test", "Allowed"},
		{`{allow: ["*.test"]}`, "allow a.test", "a.test", "a.example", "is allowed by egress.rules[0]"},
		{`{allow: ["a.test:*"]}`, "allow a.test:587", "a.test:587", "a.test:25", "Allowed"},
		{`{allow: [10.0.0.1]}`, "allow --private 10.0.0.1", "10.0.0.1", "10.0.0.2", "Allowed"},
		{``, "allow --private host.docker.internal:81", "host.docker.internal:81", "host.docker.internal:80", "Allowed"},
		{`{deny: [a.test], methods: [DELETE]}`, "allow a.test", "GET a.test", "DELETE a.test", "egress.rules[0] (postern.yaml:3) still refuses"},
		{`{deny: [x.a.test]}`, "allow *.a.test", "y.a.test", "x.a.test", "still refuses"},
		{`{deny: [203.0.113.0/25]}`, "allow 203.0.113.0/24", "203.0.113.200", "203.0.113.1", "still refuses"},
		{`{allow: [a.test], methods: [POST], push: {repos: [x]}}`, "allow a.test", "GET a.test", "POST a.test/y/git-receive-pack", "still limits"},
		{`{allow: [a.test], methods: [GET]}`, "allow a.test", "POST a.test", "b.test", "Removed a narrower allow of a.test"},
		{`{allow: [b.test, a.test], methods: [GET]}, {deny: [a.test]}`, "allow a.test", "POST a.test", "POST b.test", "Allowed a.test with egress.rules[1]"},
		{`{allow: ["*.test"], methods: [GET]}`, "allow a.test", "POST a.test", "POST b.test", "the others pass too"},
		{`{deny: [a.test, b.test]}, {allow: ["*.test"]}`, "allow a.test", "a.test", "b.test", "Removed the deny of a.test"},
		{`{ask: [a.corp.test]}, {deny: [admin.corp.test]}`, "allow *.corp.test", "b.corp.test", "admin.corp.test", "still refuses"},
		{`{ask: [a.corp.test]}`, "allow *.corp.test", "b.corp.test", "a.corp.test", "still asks"},
		{`{ask: [a.test]}, {deny: [b.test], paths: [/admin]}`, "allow b.test a.test", "a.test", "GET b.test/admin", "b.test with egress.rules[3]"},
		{`{ask: [10.0.0.1], private: true}`, "allow 10.0.0.1 10.0.0.0/7", "10.0.0.1", "10.0.0.2", "Allowed"},
		{`{allow: ["*.test:*"]}`, "deny a.test", "b.test:22", "a.test:22", "denied by egress.rules[0]"},
		{`{allow: [a.test], methods: [GET]}, {deny: [a.test]}`, "deny a.test", "key.example", "GET a.test", "denied by egress.rules[0]"},
		{`{allow: [b.test]}, {deny: ["*.test"]}`, "deny a.test", "b.test", "a.test", "denied by egress.rules[1]"},
		{`{allow: [a.test]}`, "deny key.example", "a.test", "key.example", "denied by"},
	} {
		text := "version: 1\nsecrets: {KEY: {hosts: [key.example]}}\negress: {default: deny, rules: [" + test.rules + "]}\n"
		got := mustRun(t, text, test.command)
		if !allows(got, test.passes) || allows(got, test.refused) || !strings.Contains(strings.Join(got.Notes, "\n"), test.note) {
			t.Errorf("%+v gave\n%s%q", test, got.Text, got.Notes)
		}
	}
}

func TestAllowSaysWhatStandsInItsWay(t *testing.T) {
	for _, test := range []struct{ egress, targets, want string }{
		{`rules: [{allow: [b.test]}, {deny: ["*.test"]}]`, "a.example a.test", "egress.rules[1] (postern.yaml:2) denies it"},
		{`rules: [{deny: [a.test]}]`, "a.test:22", "egress.rules[0]"},
		{`rules: [{deny: ["a.test:80", "a.test:443"]}]`, "a.test", "egress.rules[0]"},
		{`default: none`, "a.test", "egress.default is none"},
		{``, "10.0.0.0/8", "postern allow --private"},
		{``, "host.docker.internal:81", "To allow it, run: postern allow --private host.docker.internal:81"},
		{``, "--private host.docker.internal", "by a rule that names it"},
		{``, "--private 169.254.0.0/16", "never reachable"},
	} {
		if _, err := run("version: 1\negress: {"+test.egress+"}", "allow "+test.targets); err == nil || !strings.Contains(err.Error(), test.want) {
			t.Errorf("%+v gave %v", test, err)
		}
	}
}

func TestADenyThatWouldBeRefusedIsNotWritten(t *testing.T) {
	if _, err := run("version: 1\n", "deny all"); err == nil || !strings.Contains(err.Error(), "nothing was changed") {
		t.Errorf("got %v", err)
	}
}

func TestRulesThatAnEarlierReleaseAcceptedCanBeEdited(t *testing.T) {
	got := mustRun(t, `{version: 1, egress: {rules: [{deny: [a.test], methods: [DELTE], paths: ["/{id}"]}, {allow: [b.test], methods: [GET]}]}}`, "deny c.test")
	if allows(got, "c.test") || len(got.Config.Egress.Rules) != 3 {
		t.Errorf("got %s", got.Text)
	}
}

func TestEditsBesideAPlugin(t *testing.T) {
	dir := t.TempDir()
	if err := os.WriteFile(filepath.Join(dir, "plugin.yaml"), []byte(`version: 1
description: A forge
config: {egress: {rules: [{deny: [ads.test]}, {allow: [git.test]}]}}
limits: [{deny: [git.test], methods: [DELETE]}, {deny: [never.test]}]
`), 0o644); err != nil {
		t.Fatal(err)
	}
	text := "version: 1\nplugins:\n  " + dir + ": true # ours\n"
	got := mustRun(t, text, "allow git.test ads.test")
	notes := strings.Join(got.Notes, "\n")
	if !allows(got, "ads.test") || allows(got, "DELETE git.test") || !strings.Contains(notes, "still hold for git.test") || !strings.Contains(notes, "refuses of ads.test") {
		t.Errorf("got\n%s%s", got.Text, notes)
	}
	if got := mustRun(t, text, "deny git.test"); allows(got, "git.test") {
		t.Errorf("git.test passes under\n%s", got.Text)
	}
	if _, err := run(text, "allow never.test"); err == nil || !strings.Contains(err.Error(), "the options of the plugin") {
		t.Errorf("got %v", err)
	}
}

func TestAllowLiftsNoNarrowerRuleAndDenyLeavesNoGap(t *testing.T) {
	random := rand.New(rand.NewPCG(4, 4))
	pick := func(options ...string) string { return options[random.IntN(len(options))] }
	stillRefused := 0
	for range 400 {
		text := "version: 1\negress:\n  default: " + pick("allow", "deny") + "\n  rules:\n"
		for range random.IntN(4) {
			text += fmt.Sprintf("  - %s: [\"%s%s\"]\n%s", pick("allow", "deny"), pick("a.test", "*.test", "b.test"), pick("", ":*", ":443"),
				pick("", "    methods: [DELETE]\n", "    paths: [/a]\n"))
		}
		before, denied := must(open([]byte(text), "postern.yaml")), mustRun(t, text, "deny a.test")
		allowed, err := run(text, "allow a.test")
		if before.wasValid && (must(denied.firstFault()) != nil || err == nil && must(allowed.firstFault()) != nil) {
			t.Errorf("an edit of\n%swrote a file that is refused", text)
		}
		for _, request := range []string{"GET a.test/b", "DELETE a.test/b", "GET a.test/a", "GET b.test/b", "GET http://a.test/b"} {
			was, isOther := report(before, request), strings.Contains(request, "b.test")
			if allows(denied, request) != (isOther && was.Allowed) {
				t.Errorf("%s is wrong under\n%s", request, denied.Text)
			}
			if err != nil {
				continue
			}
			now := report(allowed, request)
			if narrower := was.Code == "request_not_allowed" && was.Rule != "default" && !strings.Contains(allowed.Notes[0], "Removed"); narrower && now.Allowed ||
				was.Allowed && !now.Allowed || isOther && was.Allowed != now.Allowed || !isOther && !now.Allowed && now.Rule == "default" {
				t.Errorf("%s\nbecame %s\nunder %s", was, now, allowed.Text)
			} else if narrower {
				stillRefused++
			}
		}
	}
	if stillRefused < 20 {
		t.Errorf("only %d cases met a narrower rule", stillRefused)
	}
}
