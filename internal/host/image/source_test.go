package image

import (
	"os"
	"path/filepath"
	"testing"
	"testing/fstest"
)

// tree is a source tree with one more file. Its containers' program imports agent, which imports internal/a.
func tree(name, content string) fstest.MapFS {
	importing := func(dir string) *fstest.MapFile {
		return &fstest.MapFile{Data: []byte(`package p; import "` + module + "/" + dir + `"`)}
	}
	return fstest.MapFS{containerMain + "/main.go": importing("agent"), "agent/agent.go": importing("internal/a"), "internal/a/a.go": {}, name: {Data: []byte(content)}}
}

func TestSourceHash(t *testing.T) {
	hash := func(name, content string) string {
		sum, err := sourceHash(tree(name, content))
		if err != nil {
			t.Fatal(err)
		}
		return sum
	}
	for name, counts := range map[string]bool{
		"go.mod": true, "main.go": false, "images/Dockerfile": true, "internal/a/b.go": true, "agent/a.go": true,
		"internal/host/cli/help.go": false, "internal/unused/a.go": false, "agent/a_test.go": false, "internal/a/testdata/b": false, "internal/.a.swp": false,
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
		if err := WriteContext(tree(name, ""), dir); err != nil {
			t.Fatal(err)
		}
	}
	if entries, err := os.ReadDir(filepath.Join(dir, "agent")); err != nil || len(entries) != 2 || entries[1].Name() != "new.go" {
		t.Errorf("agent/ holds %v, %v; want agent.go and new.go", entries, err)
	}
}

func TestWriteContextSparesOtherFolders(t *testing.T) {
	dir := folder(t, map[string]string{"notes.txt": "mine"})
	if err := WriteContext(tree("main.go", ""), dir); err == nil {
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
