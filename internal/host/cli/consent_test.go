package cli

import (
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/creack/pty"
	"github.com/google/go-cmp/cmp"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/e2e/need"
	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/host/plan"
	"github.com/postern-sandbox/postern/internal/host/sandbox/sandboxtest"
)

// commandConfig has a secret whose command leaves the file `ran`.
const commandConfig = `version: 1
name: shop
secrets:
  SHOP_KEY: {hosts: [api.shop.example], from: {command: [/bin/sh, -c, ": > ../ran; echo value"]}}
`

// fakeDocker notes each call in ../calls, and then runs script.
func fakeDocker(t *testing.T, script string) {
	t.Helper()
	check(t, os.WriteFile(filepath.Join(os.Getenv("PATH"), "docker"), []byte("#!/bin/sh\necho \"$*\" >> ../calls\n"+script), 0o755))
}

func exists(name string) bool {
	_, err := os.Stat(name)
	return err == nil
}

func TestNothingHappensBeforeConsent(t *testing.T) {
	enterProject(t)
	write(t, "postern.yaml", commandConfig)
	fakeDocker(t, "exit 1")
	for _, args := range []string{"up", "up --build", "run", "reload", "build", "render -o ../out"} {
		postern(t, "y\n", strings.Fields(args)...).want(t, 1, "beyond the defaults", "+ secrets.SHOP_KEY.hosts: api.shop.example", "--yes")
	}
	if exists("../ran") || exists("../calls") || exists("../out") {
		t.Fatal("something was run or written")
	}
	postern(t, "", "render").want(t, 0)
	postern(t, "", "up", "--yes").want(t, 1, "runs [/bin/sh", "Accepted with --yes")
	check(t, os.Remove("../ran"))

	write(t, "postern.yaml", commandConfig+"egress: {default: deny}")
	if got := postern(t, "", "up"); strings.Contains(got.Stderr, "beyond") || !exists("../ran") {
		t.Errorf("a narrowing did not pass: %+v", got)
	}
	write(t, "postern.yaml", commandConfig)
	postern(t, "", "up").want(t, 1, "egress.default: allow (was deny)")

	sandboxtest.Start(t)
	postern(t, "", "down").want(t, 0)
	postern(t, "", "up").want(t, 1, "beyond what you last accepted")
	postern(t, "", "down", "--volumes").want(t, 0)
	if exists(filepath.Join(os.Getenv("XDG_STATE_HOME"), "postern", "_grants")) {
		t.Error("the records' folder was left")
	}
	postern(t, "", "up").want(t, 1, "beyond the defaults")
}

func TestAFaultInTheFileCannotSteerTheTerminal(t *testing.T) {
	enterProject(t)
	write(t, "postern.yaml", `{version: 1, "\e[2J\nforged": 1}`)
	postern(t, "", "up").want(t, 2, `postern.yaml:1: \u001b[2J\u000aforged`)
}

func TestThePrompt(t *testing.T) {
	if testing.Short() {
		t.Skip("builds the binary")
	}
	binary := need.Postern(t)
	for _, test := range []struct {
		name, answer    string
		piped, accepted bool
	}{
		{"yes", "y\n", false, true},
		{"enter", "\n", false, false},
		{"Ctrl-C", "\x03", false, false},
		{"yes beside a pipe", "yes\n", true, true},
		{"no beside a pipe", "n\n", true, false},
	} {
		t.Run(test.name, func(t *testing.T) {
			enterProject(t)
			write(t, "postern.yaml", commandConfig)
			fakeDocker(t, "exit 1")
			pipe, into, err := os.Pipe()
			check(t, err)
			_, err = into.WriteString("y\n")
			check(t, err)
			check(t, into.Close())
			cmd := exec.CommandContext(t.Context(), binary, "run")
			if test.piped {
				cmd.Stdin = pipe
			}
			terminal, err := pty.StartWithAttrs(cmd, &pty.Winsize{Rows: 24, Cols: 80}, &syscall.SysProcAttr{Setsid: true, Setctty: true, Ctty: 2})
			check(t, err)
			defer func() { _ = terminal.Close() }()
			expect(t, terminal, "Accept these 3 changes? [y/N]")
			if exists("../ran") {
				t.Error("the command ran before the answer")
			}
			write(t, "postern.yaml", strings.Replace(commandConfig, "../ran", "../swapped", 1))
			_, err = terminal.WriteString(test.answer)
			check(t, err)
			go func() { _, _ = io.Copy(io.Discard, terminal) }()
			wantExit(t, cmd, 1)
			if left, err := io.ReadAll(pipe); err != nil || string(left) != "y\n" || exists("../ran") != test.accepted || exists("../swapped") {
				t.Errorf("the pipe holds %q (%v); the shown command ran: %v, the swapped one: %v", left, err, exists("../ran"), exists("../swapped"))
			}
		})
	}
}

func TestAnEditAcceptsItselfAlone(t *testing.T) {
	enterProject(t)
	accepted := func() result { return postern(t, "", "render", "-o", "../out") }
	postern(t, "", "allow", "first.example").want(t, 0, "other changes are not accepted")
	accepted().want(t, 1, "SHOP_KEY")
	postern(t, "", "render", "-o", "../out", "--yes").want(t, 0)
	postern(t, "", "allow", "--private", "a.example:5432").want(t, 0)
	accepted().want(t, 0)

	docker := sandboxtest.Start(t)
	t.Setenv("SHOP_KEY", realKey)
	write(t, "postern.yaml", read(t, "postern.yaml")+"agent: {share: true}\n")
	postern(t, "", "up", "--yes").want(t, 0)
	inForce := &docker.Container("shop", plan.Gateway).Setup.Config.Egress
	write(t, "postern.yaml", strings.NewReplacer("first.example", "evil.example", "default: deny", "default: allow").Replace(read(t, "postern.yaml")))
	postern(t, "", "allow", "b.example", "--yes").want(t, 0, "other changes are not accepted", "has the new rules")
	postern(t, "", "deny", "c.example").want(t, 0, "has the new rules")
	want := gatewayconf.Egress{Default: "deny", Rules: []config.Rule{
		{Deny: []string{"c.example"}}, {Allow: []string{"first.example"}}, {Allow: []string{"a.example:5432"}, Private: true}, {Allow: []string{"b.example"}},
	}}
	if diff := cmp.Diff(want, gatewayconf.Egress{Default: inForce.Default, Rules: inForce.Rules}); diff != "" {
		t.Errorf("the gateway was given (-want +got):\n%s", diff)
	}
	accepted().want(t, 1, ":\n  ~ egress.default: allow (was deny)\n  + egress.rules: allow evil.example\npostern:")

	// The defaults are no stand-in for the rules that the gateway has.
	t.Setenv("XDG_STATE_HOME", t.TempDir())
	if postern(t, "", "deny", "d.example").want(t, 1, "is saved", "no record"); len(inForce.Rules) != len(want.Rules) {
		t.Error("the gateway was given rules")
	}
}

func TestInitAcceptsWhatItWrites(t *testing.T) {
	enterProject(t)
	postern(t, "", "init", "--yes", "anthropic").want(t, 0)
	written := read(t, "postern.yaml")
	write(t, "postern.yaml", written+"\nnetwork: {external: corp}\n")
	postern(t, "", "render", "-o", "../out").want(t, 1, "accepted:\n  + network.external: corp\npostern:")
	write(t, "postern.yaml", written)
	postern(t, "", "render", "-o", "../out").want(t, 0, "ANTHROPIC_API_KEY")
}

func TestTheProxyChecksOnlyAFileThatASandboxHasUsed(t *testing.T) {
	enterProject(t)
	postern(t, "", "init", "--yes").want(t, 0)
	write(t, "postern.yaml", testConfig)
	proxy := func() result { return postern(t, "", "proxy", "--listen", "127.0.0.1:0", "--state", "../state") }
	proxy().want(t, 2, "SHOP_KEY is missing")
	postern(t, "", "render", "-o", "../out", "--yes").want(t, 0)
	proxy().want(t, 2, "SHOP_KEY is missing")
	write(t, "postern.yaml", commandConfig)
	if proxy().want(t, 1, "beyond what you last accepted"); exists("../ran") {
		t.Error("the command ran")
	}
}
