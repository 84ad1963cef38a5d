package debian

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/postern-sandbox/postern/internal/e2e/need"
)

func TestSourcesFor(t *testing.T) {
	tests := []struct {
		name, targets string
		want          []string
	}{
		{"repeats and vendors", `http://mirror.test/debian/ bookworm main
http://mirror.test/debian/ bookworm main
http://mirror.test/extra/ bookworm contrib
https://vendor.test/node/ nodistro main
https://vendor.test/sql/ bookworm-pgdg main
https://flat.test/ ./ $(COMPONENT)`,
			[]string{stanza("http://mirror.test/debian/", "bookworm")}},
		{"another release", "http://a.test/ trixie main\nhttp://b.test/ stable-security main\nhttp://a.test/ trixie-backports main",
			[]string{stanza("http://a.test/", "bookworm"), stanza("http://b.test/", "bookworm-security")}},
		{"not Debian", "http://ubuntu.test/ noble main", []string{
			stanza("http://deb.debian.org/debian", "bookworm"), stanza("http://deb.debian.org/debian-security", "bookworm-security")}},
	}
	for _, test := range tests {
		t.Run(test.name, func(t *testing.T) {
			if diff := cmp.Diff(strings.Join(test.want, "\n"), sourcesFor(test.targets)); diff != "" {
				t.Errorf("(-want +got):\n%s", diff)
			}
		})
	}
}

func TestAptRunsNoHookAndTrustsNoUnsignedMirror(t *testing.T) {
	need.Program(t, "apt-get")
	host := t.TempDir()
	hookRan := filepath.Join(host, "hook-ran")
	index := filepath.Join(host, "dists/bookworm/main/binary-amd64/Packages")
	if err := os.MkdirAll(filepath.Dir(index), 0o755); err != nil {
		t.Fatal(err)
	}
	for name, content := range map[string]string{
		index:                           "Package: toy\nVersion: 1\nArchitecture: amd64\nFilename: toy.deb\nSize: 1\n",
		filepath.Join(host, "apt.conf"): `APT::Update::Pre-Invoke { "touch ` + hookRan + `"; }; Acquire::AllowInsecureRepositories "true";`,
	} {
		if err := os.WriteFile(name, []byte(content), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	t.Setenv("APT_CONFIG", filepath.Join(host, "apt.conf"))
	t.Setenv("LC_ALL", "C")

	a := &apt{dir: t.TempDir(), arch: "amd64"}
	if err := a.update(t.Context(), stanza("file:"+host, suite)); err != nil {
		t.Fatalf("a failing mirror is not tolerated: %v", err)
	}
	_, err := a.download(t.Context(), "", []string{"toy"})
	if err == nil || !strings.Contains(err.Error(), "Unable to locate package toy") || !strings.Contains(err.Error(), "Release file") {
		t.Errorf("error = %v; want the package missing, and the mirror's fault", err)
	}
	if exists(hookRan) {
		t.Error("the host's hook ran")
	}
}
