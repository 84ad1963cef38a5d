package workspace

import (
	"bytes"
	"encoding/base64"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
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
		cfg := project(t, "agent: {workspace: w, mounts: ['data:/data:ro', 'single:/single']}",
			"w/.gitignore = *", "data/", "single", file+" = "+content)
		_, err := Scan(t.Context(), cfg, map[string]string{"KEY": token, "OTHER": "another-value"}, "")
		wantIn(t, fmt.Sprint(err), "\n  "+file+" holds KEY\n", "move the file out", "agent.hide")
		if strings.Contains(fmt.Sprint(err), token) {
			t.Errorf("the refusal holds the value: %v", err)
		}
	}
}

func TestNeedlesAtEveryOffset(t *testing.T) {
	for _, value := range []string{"8 bytes!", "éééé", "密码密", "aaaaaaaaaaaa", token, strings.Repeat("long", 40) + "!"} {
		n := newNeedles(map[string]string{"KEY": value, "OTHER": strings.Repeat("other", 30)})
		for _, text := range spellings(value) {
			for offset := range 2 * maxStride {
				content := []byte(strings.Repeat("\n", offset) + text)
				if got, cut := n.find(content), n.find(content[:len(content)-2]); fmt.Sprint(got, cut) != "[KEY] []" {
					t.Fatalf("%q at %d: found %q, and %q without its end", text, offset, got, cut)
				}
			}
		}
	}
}

func TestScanLooksOnlyAtWhatTheAgentSees(t *testing.T) {
	cfg := project(t, "agent: {workspace: w, hide: [.env, private], mounts: ['empty:/workspace/covered']}", "empty/",
		"w/.env = "+token, "w/private/key = "+token, "w/covered/key = "+token, "outside/key = "+token,
		"w/file -> ../outside/key", "w/folder -> ../outside", "w/loop -> .", "w/fifo|", "w/near = "+token[1:])
	notes, err := Scan(t.Context(), cfg, values, "")
	if err != nil || len(notes) > 0 {
		t.Fatalf("got %q, %v", notes, err)
	}
	check(t, os.Link(filepath.Join(cfg.Dir, "w/.env"), filepath.Join(cfg.Dir, "w/hard\x1b[2J\nlink")))
	_, err = Scan(t.Context(), cfg, values, "")
	wantIn(t, fmt.Sprint(err), `"w/hard\x1b[2J\nlink" holds KEY`)
}

// What was a file or a folder when it was listed may be anything when it is opened.
func TestSwappedEntriesNeitherBlockNorLeadOut(t *testing.T) {
	cfg := project(t, "", "fifo|", "key = "+token, "link -> key", "folder -> .")
	s := newScan(cfg)
	s.needles = newNeedles(values)
	for _, name := range []string{"fifo", "link"} {
		if found, err := s.read(-1, filepath.Join(cfg.Dir, name), len(token)); err == nil {
			t.Errorf("%s was read, and held %q", name, found)
		}
	}
	w := walker{limit: maxEntries, visit: func(f *folder) { t.Errorf("entered %s", f.path) }, failed: func(string, error) {}}
	for _, name := range []string{"fifo", "folder"} {
		check(t, w.walk(t.Context(), filepath.Join(cfg.Dir, name)))
	}
}

func TestScanSaysWhatItSkipped(t *testing.T) {
	cfg := project(t, "", "huge", "large", strings.Repeat("d/", maxDepth+1), "z/.env = "+token)
	check(t, os.Truncate(filepath.Join(cfg.Dir, "huge"), 1<<40))
	check(t, os.Truncate(filepath.Join(cfg.Dir, "large"), maxFileSize))
	s := newScan(cfg)
	s.budget.Store(maxFileSize - 1)
	notes, err := s.run(t.Context(), map[string]string{"KEY": token, "PIN": "1234"}, "", time.Now())
	wantIn(t, strings.Join(notes, "\n"), "over 32 MiB: huge", "GiB of them: large", "128 folders deep", "under 8 characters: PIN")
	wantIn(t, fmt.Sprint(err), "z/.env holds KEY")

	s = newScan(cfg)
	s.entries = 3
	notes, _ = s.run(t.Context(), values, "", time.Now())
	wantIn(t, strings.Join(notes, "\n"), "beyond the first 3 files")
}

func TestScanCache(t *testing.T) {
	const other = "another-value-of-some-length"
	cfg := project(t, "", "large = "+strings.Repeat(" ", smallFile)+other)
	cache, file := filepath.Join(t.TempDir(), "cache"), filepath.Join(cfg.Dir, "large")
	later := time.Now().Add(time.Hour)
	scan := func(value string, now time.Time) (read bool, _ error) {
		s := newScan(cfg)
		_, err := s.run(t.Context(), map[string]string{"KEY": value}, cache, now)
		return s.budget.Load() < largeBudget, err
	}
	want := func(step, value string, now time.Time, wantRead, wantLeak bool) {
		t.Helper()
		if read, err := scan(value, now); read != wantRead || (err != nil) != wantLeak {
			t.Errorf("%s: read = %v, %v", step, read, err)
		}
	}
	want("a file that has only just changed", token, later.Add(-2*time.Hour), true, false)
	want("which was not remembered", token, later, true, false)
	want("again", token, later, false, false)
	stored, err := os.ReadFile(cache)
	if err != nil || len(stored) != headerSize+2*8 || bytes.Contains(stored, []byte(token)) {
		t.Errorf("the cache holds %q, %v", stored, err)
	}
	want("with another value", other, later, true, true)
	want("a leak is never remembered as clean", other, later, true, true)
	check(t, os.WriteFile(cache, stored[:headerSize-1], 0o600))
	want("with a damaged cache", token, later, true, false)

	before, err := os.Stat(file)
	check(t, err)
	create(t, cfg.Dir, "large = "+strings.Repeat(" ", int(before.Size())-len(token))+token)
	check(t, os.Chtimes(file, before.ModTime(), before.ModTime()))
	want("changed, with its size and mtime kept", token, later, true, true)

	want("with a value that could be guessed", "hunter2-pw", later, true, false)
	if _, err := os.Stat(cache); err == nil {
		t.Error("a cache was kept for a short value")
	}
}

// BenchmarkScan reads 100,000 files of 8 KiB for three secrets.
func BenchmarkScan(b *testing.B) {
	cfg := project(b, "")
	content := strings.Repeat("func (s *server) handle(request *Request) error { return nil }\n", 130)
	for i := range 100_000 {
		create(b, cfg.Dir, fmt.Sprintf("%d/%d/%d.go = %s", i/1000, i/10%100, i, content))
	}
	three := map[string]string{"A": token, "B": "ghp_" + strings.Repeat("aB3", 12), "C": "sk-ant-" + strings.Repeat("x7Y", 33)}
	for name, cache := range map[string]string{"first": "", "again": filepath.Join(b.TempDir(), "cache")} {
		scan := func() {
			_, err := newScan(cfg).run(b.Context(), three, cache, time.Now().Add(time.Hour))
			check(b, err)
		}
		scan()
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				scan()
			}
		})
	}
}
