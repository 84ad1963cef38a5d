package atomicfile

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/google/go-cmp/cmp"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// listing maps each name in dir to its mode and content.
func listing(t *testing.T, dir string) map[string]string {
	t.Helper()
	entries, err := os.ReadDir(dir)
	must(t, err)
	got := map[string]string{}
	for _, entry := range entries {
		if entry.IsDir() {
			got[entry.Name()] = "folder"
			continue
		}
		info, err := entry.Info()
		must(t, err)
		data, err := os.ReadFile(filepath.Join(dir, entry.Name()))
		must(t, err)
		got[entry.Name()] = info.Mode().String() + " " + string(data)
	}
	return got
}

func TestWrite(t *testing.T) {
	dir := t.TempDir()
	must(t, Write(filepath.Join(dir, "key"), []byte("old"), 0o400))
	must(t, Write(filepath.Join(dir, "key"), []byte("new"), 0o400))
	must(t, os.Symlink("key", filepath.Join(dir, "link")))
	must(t, Write(filepath.Join(dir, "link"), []byte("file"), 0o666))
	must(t, os.Mkdir(filepath.Join(dir, "taken"), 0o700))
	if Write(filepath.Join(dir, "taken"), nil, 0o600) == nil {
		t.Error("Write replaced a folder")
	}
	want := map[string]string{"key": "-r-------- new", "link": "-rw-rw-rw- file", "taken": "folder"}
	if diff := cmp.Diff(want, listing(t, dir)); diff != "" {
		t.Error(diff)
	}
}

func TestRemoveTakesDraftsToo(t *testing.T) {
	dir := t.TempDir()
	for _, name := range []string{"key", draftPrefix("key") + "123", "key2"} {
		must(t, Write(filepath.Join(dir, name), []byte("x"), 0o600))
	}
	for range 2 {
		must(t, Remove(filepath.Join(dir, "key")))
	}
	if diff := cmp.Diff(map[string]string{"key2": "-rw------- x"}, listing(t, dir)); diff != "" {
		t.Error(diff)
	}
}
