package consent

import (
	"bytes"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/postern-sandbox/postern/internal/config"
)

func storedRecord(t *testing.T) (path string, text []byte) {
	t.Helper()
	path, err := storePath(parse(t, "").Path())
	check(t, err)
	text, err = os.ReadFile(path)
	check(t, err)
	return path, text
}

// The samples are never regenerated: a release that fails here would ask every user again.
func TestTheAcceptanceOfEachFormatStillHolds(t *testing.T) {
	text, err := os.ReadFile("testdata/v1.yaml")
	check(t, err)
	stored, err := os.ReadFile("testdata/v1.json")
	check(t, err)
	t.Setenv("XDG_STATE_HOME", t.TempDir())
	const file = "/nonexistent/shop/postern.yaml"
	path, err := storePath(file)
	check(t, err)
	write(t, filepath.Join(filepath.Dir(path), "8fd60809e76bc210ce675460ff65e937.json"), string(stored))
	for _, test := range []struct {
		text []byte
		asks bool
	}{{text, false}, {bytes.Replace(text, []byte("DELETE"), []byte("PUT"), 1), true}} {
		cfg, err := config.Parse(test.text, file)
		check(t, err)
		r, err := Check(cfg)
		check(t, err)
		if r.NeedsConsent() != test.asks {
			t.Errorf("want asking = %v, got:\n%s", test.asks, r.Describe(0))
		}
	}
}

func TestADamagedAcceptanceAsks(t *testing.T) {
	enter(t)
	accept(t, "egress: {rules: [{deny: [a.example]}]}")
	path, good := storedRecord(t)
	for name, text := range map[string]string{
		"empty":          "",
		"cut":            string(good[:len(good)/2]),
		"no content":     `{"version": 1}`,
		"a rule is lost": strings.Replace(string(good), `"rules"`, `"rulez"`, 1),
		"later format":   strings.Replace(string(good), `"version": 1`, `"version": 2`, 1),
	} {
		write(t, path, text)
		if r := review(t, ""); !r.NeedsConsent() || !Used(parse(t, "")) || !strings.Contains(r.Describe(0), "is unknown: "+path) {
			t.Errorf("%s: got:\n%s", name, r.Describe(0))
		}
	}
	accept(t, "")
	if review(t, "").NeedsConsent() {
		t.Error("accepting did not mend the record")
	}
}

func TestTheAcceptanceHoldsNoSecret(t *testing.T) {
	enter(t)
	t.Setenv("KEY", "hunter2")
	write(t, "token", "echo hunter2")
	const text = `egress: {proxy: "http://me:hunter2@proxy.example"}
agent: {env: {A: hunter2}, command: [login, hunter2], steps: [{script: hunter2}], files: {.netrc: hunter2}}
secrets:
  KEY: {hosts: [a.example], set: {X-Other: hunter2}}
  OTHER: {hosts: [a.example], from: {command: [./token, hunter2]}}`
	accept(t, text)
	path, stored := storedRecord(t)
	if info, err := os.Stat(path); err != nil || info.Mode() != 0o600 || bytes.Contains(stored, []byte("hunter2")) {
		t.Errorf("the record has the mode %v (%v), and holds:\n%s", info.Mode(), err, stored)
	}
	if shown := review(t, `egress: {proxy: "http://you:hunter2@other.example"}`).Describe(0); strings.Contains(shown, "hunter2") {
		t.Errorf("the proxy's password was shown:\n%s", shown)
	}
}

func TestTheAcceptanceCannotBeShakenOff(t *testing.T) {
	const open = "version: 1\n"
	for name, shake := range map[string]func(t *testing.T) (file string){
		"removed file": func(t *testing.T) string { t.Chdir("ci"); return "" },
		"linked file": func(t *testing.T) string {
			write(t, "ci/other.yaml", open)
			link(t, "other.yaml", "ci/postern.yaml")
			return "ci/postern.yaml"
		},
		"linked folder": func(t *testing.T) string {
			write(t, "other/postern.yaml", open)
			link(t, "other", "ci")
			return "ci/postern.yaml"
		},
		"another spelling": func(t *testing.T) string {
			write(t, "ci/postern.yaml", open)
			link(t, "work", "../alias")
			return "../alias/ci/postern.yaml"
		},
	} {
		t.Run(name, func(t *testing.T) {
			enter(t)
			check(t, os.Mkdir("ci", 0o755))
			check(t, AcceptWritten([]byte(open+"egress: {default: deny}"), "ci/postern.yaml"))
			cfg, err := config.Load(shake(t))
			check(t, err)
			r, err := Check(cfg)
			check(t, err)
			if !strings.Contains(r.Describe(0), "egress.default: allow (was deny)") {
				t.Errorf("got:\n%s", r.Describe(0))
			}
			check(t, Forget(cfg))
			if r, err = Check(cfg); err != nil || r.NeedsConsent() {
				t.Errorf("after Forget: %+v, %v", r, err)
			}
		})
	}
}

func TestAcceptWrittenTakesTheTextAlone(t *testing.T) {
	enter(t)
	write(t, "ca.pem", certificate(t, "Corp"))
	const text = "tls: {extra_roots: [ca.pem]}\nagent: {packages: [jq]}"
	check(t, AcceptWritten([]byte("version: 1\n"+text), config.FileName))
	if got := lines(review(t, text+"\nname: chosen").Changes); len(got) != 1 || !strings.Contains(got[0], "CN=Corp") || Used(parse(t, text)) {
		t.Errorf("got %q, used: %v", got, Used(parse(t, text)))
	}
}

// The sample lists the content of a Dockerfile and a script, and a certificate.
func TestAnAcceptanceThatListsFilesStillHolds(t *testing.T) {
	sample, err := filepath.Abs("testdata/v1-files")
	check(t, err)
	root := enter(t)
	check(t, os.CopyFS(".", os.DirFS(sample)))
	stored, err := os.ReadFile("accepted.json")
	check(t, err)
	old, err := decode(stored)
	check(t, err)
	// Digests depend on the sample's folder, which does not exist here, so its files are given in place of being read.
	text, err := os.ReadFile("postern.yaml")
	check(t, err)
	cfg, err := config.Parse(text, old.File)
	check(t, err)
	cfg.TLS.ExtraRoots = []string{root + "/work/ca.pem"}
	l := &lister{cfg: cfg, writable: writableFolders{root + "/work", cfg.Dir}, contents: contents{
		cfg.Dir + "/Dockerfile": []byte("FROM scratch\n"), cfg.Dir + "/token.sh": []byte("changed since"),
	}}
	l.walk(node{Value: reflect.ValueOf(cfg).Elem(), class: settingText})
	check(t, l.err)
	if changes := (permissions{Values: l.permissions}).valuesBeyond(old.permissions); len(changes) != 1 || !strings.Contains(changes[0].Was, "7 bytes") {
		t.Errorf("it asks about %q, want only the script", lines(changes))
	}
}
