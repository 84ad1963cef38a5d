package rootfs

import (
	"encoding/pem"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/postern-sandbox/postern/agent/internal/truststore"
	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/e2e/need"
)

func cert(name string) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: []byte(name)}))
}

func read(t *testing.T, path ...string) string {
	t.Helper()
	data, err := os.ReadFile(filepath.Join(path...))
	must(t, err)
	return string(data)
}

// prepared builds an image from files, where "-> X" is a link, and prepares it twice.
func prepared(t *testing.T, files map[string]string) (root string, image *Image, warnings []error) {
	t.Helper()
	root = t.TempDir()
	for name, content := range files {
		path := filepath.Join(root, name)
		must(t, os.MkdirAll(filepath.Dir(path), 0o755))
		if target, ok := strings.CutPrefix(content, "-> "); ok {
			must(t, os.Symlink(target, path))
		} else {
			must(t, os.WriteFile(path, []byte(content), 0o644))
		}
	}
	for range 2 {
		warnings = nil
		must(t, Prepare(root, Process{Cmd: []string{"serve"}}, os.Getuid(), func(err error) { warnings = append(warnings, err) }))
	}
	image, err := Open(root, os.Getuid())
	must(t, err)
	return root, image, warnings
}

func TestTrustReachesEveryStore(t *testing.T) {
	const certifi = "usr/lib/python3/site-packages/certifi/cacert.pem"
	tests := map[string]struct {
		files map[string]string
		own   string
	}{
		"scratch": {},
		"debian":  {map[string]string{contract.SystemBundle: cert("a"), certifi: cert("a") + cert("b")}, cert("a") + cert("b")},
		"alpine":  {map[string]string{contract.SystemBundle: cert("a"), "etc/ssl/cert.pem": "-> certs/ca-certificates.crt"}, cert("a")},
		"red hat": {map[string]string{
			"etc/pki/ca-trust/extracted/pem/tls-ca-bundle.pem": cert("a"),
			"etc/pki/tls/certs/ca-bundle.crt":                  "-> ../../ca-trust/extracted/pem/tls-ca-bundle.pem",
			"etc/ssl/certs":                                    "-> ../pki/tls/certs",
		}, cert("a")},
	}
	for name, tt := range tests {
		t.Run(name, func(t *testing.T) {
			root, image, _ := prepared(t, tt.files)
			if got := read(t, root, contract.SystemBundle); got != tt.own {
				t.Errorf("without the init, the bundle is %q", got)
			}
			must(t, image.WriteTrust(filepath.Join(root, contract.RunDir), []byte(cert("gateway"))))
			stores := systemBundles
			if tt.files[certifi] != "" {
				stores = append([]string{certifi}, stores...)
			}
			for _, store := range stores {
				if diff := cmp.Diff(tt.own+cert("gateway"), read(t, root, store)); diff != "" {
					t.Errorf("%s: %s", store, diff)
				}
			}
		})
	}
}

func TestJava(t *testing.T) {
	var own, got truststore.Set
	own.AddPEM([]byte(cert("corporate")))
	store, err := own.Java()
	must(t, err)
	root, image, warnings := prepared(t, map[string]string{
		"opt/jdk/lib/security/cacerts": string(store), "opt/odd/lib/security/cacerts": "unknown",
	})
	must(t, image.WriteTrust(filepath.Join(root, contract.RunDir), []byte(cert("gateway"))))
	must(t, got.AddJava([]byte(read(t, root, "opt/jdk/lib/security/cacerts"))))
	if text := string(got.PEM()); !strings.Contains(text, cert("corporate")) || !strings.Contains(text, cert("gateway")) {
		t.Errorf("the store holds:\n%s", text)
	}
	if len(warnings) != 1 || read(t, root, "opt/odd/lib/security/cacerts") != "unknown" {
		t.Errorf("an unreadable store must be kept and reported; warnings: %v", warnings)
	}
}

func TestOpen(t *testing.T) {
	root, image, _ := prepared(t, nil)
	if diff := cmp.Diff(Process{Cmd: []string{"serve"}}, image.Process); diff != "" {
		t.Error(diff)
	}
	if target, err := os.Readlink(filepath.Join(root, "etc/passwd")); target != "../run/postern/passwd" {
		t.Errorf("/etc/passwd leads to %q, %v", target, err)
	}
	if _, err := Open(root, os.Getuid()+1); err == nil || !strings.Contains(err.Error(), "was replaced") {
		t.Errorf("with another owner: %v", err)
	}
	if _, err := Open(t.TempDir(), os.Getuid()); err == nil || !strings.Contains(err.Error(), "not prepared") {
		t.Errorf("with a plain image: %v", err)
	}
}

func TestWriteAccount(t *testing.T) {
	const root = "root:x:0:0:root:/root:/bin/bash\n"
	tests := []struct {
		name, passwd, group string
		want                []string // name, passwd, group
	}{
		{"scratch", "", "", []string{"agent", "agent:x:1000:20::/home/agent:/bin/sh\n", "agent:x:20:\n"}},
		{
			"known ids", root + "node:x:1000:1000::/home/node:/bin/false", "dialout:x:20:node\n",
			[]string{"node", root + "node:x:1000:20::/home/agent:/bin/sh\n", "dialout:x:20:node\n"},
		},
		{
			"name taken", "# note\nagent:x:7:1000::/:", "agent:x:7:",
			[]string{"agent1000", "# note\nagent:x:7:1000::/:\nagent1000:x:1000:20::/home/agent:/bin/sh\n", "agent:x:7:\nagent20:x:20:\n"},
		},
	}
	for _, tt := range tests {
		t.Run(tt.name, func(t *testing.T) {
			root, image, _ := prepared(t, map[string]string{"etc/passwd": tt.passwd, "etc/group": tt.group})
			account := Account{User: contract.User{UID: 1000, GID: 20}, Shell: "/bin/sh"}
			name, err := image.WriteAccount(filepath.Join(root, contract.RunDir), account)
			must(t, err)
			if diff := cmp.Diff(tt.want, []string{name, read(t, root, "etc/passwd"), read(t, root, "etc/group")}); diff != "" {
				t.Error(diff)
			}
		})
	}
}

func TestGitReadsIdentityAndSettingsAsText(t *testing.T) {
	need.Program(t, "git")
	root, image, _ := prepared(t, map[string]string{"etc/gitconfig": "[init]\ndefaultBranch = trunk"})
	_, err := image.WriteAccount(filepath.Join(root, contract.RunDir), Account{
		GitName: "Zoë \"Z\"\n[core]\npager = x # \\", GitEmail: "z@example.test",
		Git: []contract.GitSetting{
			{Key: `url.https://a.test/"].insteadOf`, Value: "git@a.test:"}, {Key: "alias.x", Value: "!a \"$1\" \\\n[core] #"},
		},
	})
	must(t, err)
	got, err := exec.Command("git", "config", "--list", "--file", filepath.Join(root, "etc/gitconfig")).Output()
	must(t, err)
	const want = `http.version=HTTP/1.1
init.defaultbranch=trunk
safe.directory=/workspace
safe.directory=/workspace/*
user.name=Zoë "Z" [core] pager = x # \
user.email=z@example.test
url.https://a.test/"].insteadof=git@a.test:
alias.x=!a "$1" \
[core] #
`
	if diff := cmp.Diff(want, string(got)); diff != "" {
		t.Error(diff)
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
