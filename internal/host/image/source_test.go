package image

import (
	"os"
	"path/filepath"
	"testing"
	"testing/fstest"
)

func TestSourceHash(t *testing.T) {
	hash := func(name, content string) string {
		sum, err := sourceHash(fstest.MapFS{"go.sum": {}, name: {Data: []byte(content)}})
		if err != nil {
			t.Fatal(err)
		}
		return sum
	}
	for name, counts := range map[string]bool{
		"go.mod": true, "main.go": true, "images/Dockerfile": true, "internal/a/script.sh": true, "agent/a.go": true,
		"main_test.go": false, "gateway/a_test.go": false, "internal/a/testdata/b": false, "internal/.a.swp": false,
		"README.md": false, "workspace/main.go": false, ".env": false,
	} {
		if changed := hash(name, "before") != hash(name, "after"); changed != counts {
			t.Errorf("editing %s: hash changed = %v, want %v", name, changed, counts)
		}
	}
	if hash("agent/a.go", "") == hash("agent/b.go", "") {
		t.Error("a rename leaves the hash as it was")
	}
}

func TestWriteContextReplacesAnEarlierOne(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "context")
	for _, name := range []string{"agent/old.go", "agent/new.go"} {
		if err := WriteContext(fstest.MapFS{name: {}}, dir); err != nil {
			t.Fatal(err)
		}
	}
	if entries, err := os.ReadDir(filepath.Join(dir, "agent")); err != nil || len(entries) != 1 || entries[0].Name() != "new.go" {
		t.Errorf("agent/ holds %v, %v; want new.go alone", entries, err)
	}
}

func TestWriteContextSparesOtherFolders(t *testing.T) {
	dir := folder(t, map[string]string{"notes.txt": "mine"})
	if err := WriteContext(fstest.MapFS{"main.go": {}}, dir); err == nil {
		t.Error("no error")
	}
	if _, err := os.Stat(filepath.Join(dir, "notes.txt")); err != nil {
		t.Error(err)
	}
}

// folder returns a new folder that holds files, all executable.
func folder(t *testing.T, files map[string]string) string {
	t.Helper()
	dir := t.TempDir()
	for name, content := range files {
		if err := writeFile(filepath.Join(dir, name), []byte(content), 0o755); err != nil {
			t.Fatal(err)
		}
	}
	return dir
}
