package scan

import (
	"encoding/base64"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

const token = "sk-real+0123456789/abcdef"

var values = map[string]string{"KEY": token}

func utf16(text, format string) (wide string) {
	for _, r := range text {
		wide += fmt.Sprintf(format, r)
	}
	return wide
}

func TestScanFinds(t *testing.T) {
	basic := func(user string) string { return base64.StdEncoding.EncodeToString([]byte(user + token + "!")) }
	for file, content := range map[string]string{
		"w/.env":              "KEY=" + token + "\r\n",
		"w/.git/config":       "url = https://x:" + url.QueryEscape(token) + "@example.test",
		"w/little":            "\xff\xfe" + utf16(token, "%c\x00"),
		"w/big":               "\xfe\xff" + utf16(token, "\x00%c"),
		"w/basic0":            basic("ab:"),
		"w/basic1":            basic("abc:"),
		"w/basic2":            basic("abcd:"),
		"w/node_modules/a/b":  strings.Repeat("x", 1<<20) + token,
		"w/objects/not-git's": token,
		"data/notes":          token,
		"single":              token,
	} {
		dir := project(t, "w/.gitignore = *", "data/", "single", file+" = "+content)
		mounts := []Mount{{dir + "/w", "/workspace"}, {dir + "/data", "/data"}, {dir + "/single", "/single"}}
		_, err := Mounts(t.Context(), dir, mounts, map[string]string{"KEY": token, "OTHER": "another-value"})
		wantIn(t, fmt.Sprint(err), "\n  "+file+" holds KEY\n", "move the file out")
		if strings.Contains(fmt.Sprint(err), token) {
			t.Errorf("the refusal holds the value: %v", err)
		}
	}
}

func TestScanLooksOnlyAtWhatTheAgentSees(t *testing.T) {
	dir := project(t, "empty/", "w/covered/key = "+token, "outside/key = "+token,
		"w/file -> ../outside/key", "w/folder -> ../outside", "w/loop -> .", "w/fifo|", "w/near = "+token[1:])
	mounts := []Mount{{dir + "/w", "/workspace"}, {dir + "/empty", "/workspace/covered"}}
	notes, err := Mounts(t.Context(), dir, mounts, values)
	if err != nil || len(notes) > 0 {
		t.Fatalf("got %q, %v", notes, err)
	}
	check(t, os.Link(filepath.Join(dir, "outside/key"), filepath.Join(dir, "w/hard\x1b[2J\nlink")))
	_, err = Mounts(t.Context(), dir, mounts, values)
	wantIn(t, fmt.Sprint(err), `w/hard\u001b[2J\u000alink holds KEY`)
}

// What was a file or a folder when it was listed may be anything when it is opened.
func TestSwappedEntriesNeitherBlockNorLeadOut(t *testing.T) {
	dir := project(t, "fifo|", "key = "+token, "link -> key", "folder -> .")
	s := newScan(dir)
	s.matcher = New(values)
	for _, name := range []string{"fifo", "link"} {
		if found, err := s.read(-1, filepath.Join(dir, name), len(token)); err == nil {
			t.Errorf("%s was read, and held %q", name, found)
		}
	}
	w := walker{limit: maxEntries, visit: func(f *folder) { t.Errorf("entered %s", f.path) }, failed: func(string, error) {}}
	for _, name := range []string{"fifo", "folder"} {
		check(t, w.walk(t.Context(), filepath.Join(dir, name)))
	}
}

func TestScanSaysWhatItSkipped(t *testing.T) {
	dir := project(t, "huge", "large", strings.Repeat("d/", maxDepth+1), "z/.env = "+token)
	check(t, os.Truncate(filepath.Join(dir, "huge"), 1<<40))
	check(t, os.Truncate(filepath.Join(dir, "large"), maxFileSize))
	s := newScan(dir)
	s.budget.Store(maxFileSize - 1)
	notes, err := s.run(t.Context(), []Mount{{dir, "/workspace"}}, map[string]string{"KEY": token, "PIN": "1234"})
	wantIn(t, strings.Join(notes, "\n"), "over 32 MiB: huge", "GiB of them: large", "128 folders deep", "under 8 characters: PIN")
	wantIn(t, fmt.Sprint(err), "z/.env holds KEY")

	s = newScan(dir)
	s.entries = 3
	notes, _ = s.run(t.Context(), []Mount{{dir, "/workspace"}}, values)
	wantIn(t, strings.Join(notes, "\n"), "beyond the first 3 files")
}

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

// project returns a new folder that holds files, as create takes them.
func project(t testing.TB, files ...string) string {
	dir := t.TempDir()
	create(t, dir, files...)
	return dir
}

func wantIn(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("missing %q in:\n%s", part, text)
		}
	}
}
