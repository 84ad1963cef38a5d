package workspace

import (
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/postern-sandbox/postern/internal/config"
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// create makes each of "folder/", "link -> target", "fifo|", "file" and "file = content" in dir.
func create(t testing.TB, dir string, files ...string) {
	t.Helper()
	for _, file := range files {
		file, content, _ := strings.Cut(file, " = ")
		name, target, isLink := strings.Cut(file, " -> ")
		path := dir + "/" + name
		check(t, os.MkdirAll(filepath.Dir(path), 0o755))
		switch {
		case isLink:
			check(t, os.Symlink(target, path))
		case strings.HasSuffix(name, "|"):
			check(t, syscall.Mkfifo(strings.TrimSuffix(path, "|"), 0o644))
		case !strings.HasSuffix(name, "/"):
			check(t, os.WriteFile(path, []byte(content), 0o755))
		}
	}
}

// project returns the configuration of a new folder that holds files, as create takes them.
func project(t testing.TB, settings string, files ...string) *config.Config {
	t.Helper()
	dir, err := filepath.EvalSymlinks(t.TempDir())
	check(t, err)
	create(t, dir, append(files, "postern.yaml = version: 1\n"+settings)...)
	cfg, err := config.Load(filepath.Join(dir, "postern.yaml"))
	check(t, err)
	return cfg
}

func wantIn(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("missing %q in:\n%s", part, text)
		}
	}
}
