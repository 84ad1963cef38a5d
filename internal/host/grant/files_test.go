package grant

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/secret"
)

func fromCommand(argv string) string {
	return "secrets: {KEY: {hosts: [a.example], from: {command: [" + argv + "]}}}\n"
}

func link(t *testing.T, target, name string) {
	t.Helper()
	_ = os.Remove(name)
	check(t, os.Symlink(target, name))
}

func wantChanged(t *testing.T, err error) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), "changed while") {
		t.Errorf("got %v, want the change noticed", err)
	}
}

func TestContentCountsWhereTheAgentCanWrite(t *testing.T) {
	for _, test := range []struct {
		name, text, file string
		asks             bool
	}{
		{"program", fromCommand("./bin/token"), "bin/token", true},
		{"program on the PATH", fromCommand("token"), "bin/token", true},
		{"argument", fromCommand("sh, 'my token'"), "my token", true},
		{"word of an argument", fromCommand("sh, -c, 'true;bin/token|cat'"), "bin/token", true},
		{"value of a flag", fromCommand("tool, --config=tool.ini"), "tool.ini", true},
		{"through a link outside", fromCommand("../into/token"), "bin/token", true},
		{"back from a link outside", fromCommand("../into/../token"), "token", true},
		{"writable mount", fromCommand("../tools/token") + "agent: {mounts: ['../tools:/t']}", "../tools/token", true},
		{"mounted file", fromCommand("../tools/token") + "agent: {mounts: ['../tools/token:/t']}", "../tools/token", true},
		{"read-only mount", fromCommand("../tools/token") + "agent: {mounts: ['../tools:/t:ro']}", "../tools/token", false},
		{"outside", fromCommand("../tools/token"), "../tools/token", false},
		{"Dockerfile", "agent: {build: bin}", "bin/Dockerfile", true},
		{"Dockerfile outside", "agent: {build: ../tools}", "../tools/Dockerfile", false},
		{"a secret's own file", "secrets: {KEY: {hosts: [a.example], from: {file: key}}}", "key", false},
	} {
		t.Run(test.name, func(t *testing.T) {
			root := enter(t)
			t.Setenv("PATH", root+"/work/bin")
			write(t, "bin/other", "")
			link(t, "work/bin", "../into")
			write(t, test.file, "one")
			accept(t, test.text)
			wantChanges(t, root, test.text, "")
			write(t, test.file, "two")
			if r := review(t, test.text); r.NeedsConsent() != test.asks || test.asks && !strings.Contains(r.Describe(0), filepath.Base(test.file)) {
				t.Errorf("want asking = %v, got:\n%s", test.asks, r.Describe(0))
			}
		})
	}
}

func TestAScriptStillCountsOnceItsMountHasGone(t *testing.T) {
	enter(t)
	write(t, "../tools/token", "one")
	text := fromCommand("../tools/token")
	accept(t, text+"agent: {mounts: ['../tools:/t']}")
	if accept(t, text).NeedsConsent() {
		t.Error("removing the mount asked")
	}
	write(t, "../tools/token", "two") // by the agent, which has the mount until it is replaced
	r := review(t, text)
	if !r.NeedsConsent() || !strings.Contains(r.Describe(0), "~ secrets.KEY.from > ") {
		t.Errorf("got:\n%s", r.Describe(0))
	}
}

func TestPipesAndHugeFilesAreNotRead(t *testing.T) {
	enter(t)
	check(t, syscall.Mkfifo("pipe", 0o600))
	accept(t, fromCommand("sh, pipe"))
	write(t, "huge", "")
	check(t, os.Truncate("huge", maxContent+1))
	if _, err := Check(parse(t, fromCommand("sh, huge"))); err == nil || !strings.Contains(err.Error(), "512 MiB") {
		t.Errorf("got %v", err)
	}
}

func TestPathsCountByWhereTheyLead(t *testing.T) {
	root := enter(t)
	write(t, "../data/key", "")
	write(t, "../private/key", "")
	link(t, "../data", "link")
	const text = "agent: {mounts: ['link:/d:ro']}\nsecrets: {KEY: {hosts: [a.example], from: {file: link/key}}}"
	r := accept(t, text)
	check(t, r.Files.VerifyBind(root+"/data", "/d"))
	wantChanged(t, r.Files.VerifyBind(root+"/private", "/d"))
	pinned, release, err := r.Files.Pin(config.Source{File: root + "/work/link/key"})
	if release(); err != nil || pinned.File != root+"/data/key" {
		t.Errorf("the pinned source is %+v, %v", pinned, err)
	}

	link(t, "../private", "link")
	wantChanged(t, r.Accept())
	wantChanges(t, root, text, "+ agent.mounts: /private (by way of /work/link) at /d, read-only\n"+
		"~ secrets.KEY.from: the file /private/key (by way of /work/link/key) (was the file /data/key (by way of /work/link/key))")
	check(t, os.RemoveAll("../data"))
	link(t, "private", "../data")
	wantChanged(t, r.Files.VerifyBind(root+"/data", "/d"))
}

func TestTheAcceptedScriptIsTheOneThatRuns(t *testing.T) {
	for _, argv := range []string{"./token.sh", "sh, token.sh"} {
		t.Run(argv, func(t *testing.T) {
			enter(t)
			write(t, "token.sh", "#!/bin/sh\necho accepted")
			cfg, files := parse(t, fromCommand(argv)), accept(t, fromCommand(argv)).Files
			values, err := secret.ResolvePinned(t.Context(), cfg, func(source config.Source) (config.Source, func(), error) {
				defer write(t, "token.sh", "#!/bin/sh\necho swapped") // after the last look
				return files.Pin(source)
			})
			if err != nil || values["KEY"] != "accepted" {
				t.Errorf("got %q, %v", values, err)
			}
			if left, _ := filepath.Glob(os.Getenv("XDG_STATE_HOME") + "/postern/*/copies-*"); len(left) > 0 {
				t.Errorf("%q was left", left)
			}
			_, err = secret.ResolvePinned(t.Context(), cfg, files.Pin)
			wantChanged(t, err)
		})
	}
}

func TestTheAcceptedRootsAreTheOnesTrusted(t *testing.T) {
	enter(t)
	certificate := func(name string) string {
		public, private, err := ed25519.GenerateKey(nil)
		check(t, err)
		template := &x509.Certificate{Subject: pkix.Name{CommonName: name}}
		der, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
		check(t, err)
		return string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}))
	}
	const text = "tls: {extra_roots: [ca.pem]}"
	corp, other := certificate("Corp"), certificate("Other")
	write(t, "ca.pem", corp)
	cfg := parse(t, text)
	r, err := Check(cfg)
	check(t, err)
	write(t, "ca.pem", corp+other)
	check(t, r.Accept())
	if gateway, err := cfg.Gateway(); err != nil || gateway.ExtraRoots != corp {
		t.Errorf("the gateway gets %q, %v", gateway.ExtraRoots, err)
	}
	if got := lines(review(t, text).Changes); len(got) != 1 || !strings.HasPrefix(got[0], "+ tls.extra_roots: CN=Other in ") {
		t.Errorf("got %q", got)
	}
}

func TestWritableFolders(t *testing.T) {
	root := enter(t)
	write(t, "../image/Dockerfile", "")
	files := accept(t, "").Files
	for dir, want := range map[string]bool{"/work": true, "/work/sub": true, "": true, "/image": false} {
		if got := files.Writable(root + dir); got != want {
			t.Errorf("Writable(%q) = %v", dir, got)
		}
	}
}
