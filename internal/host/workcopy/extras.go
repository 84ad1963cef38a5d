package workcopy

import (
	"archive/tar"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/postern-sandbox/postern/internal/atomicfile"
	"github.com/postern-sandbox/postern/internal/checkout"
	"github.com/postern-sandbox/postern/internal/textfile"
)

// extra is a file that goes to the copy beside the snapshot, and never comes back: one
// that agent.copy names, a .env without its values, or one of git's lists.
type extra struct {
	// source is the file to send. Without one, content is sent.
	source  string
	content []byte
	// version changes when the file does.
	version string
}

func generated(content []byte) extra {
	return extra{content: content, version: fmt.Sprintf("%.12x", sha256.Sum256(content))}
}

// extras holds them by their paths in the workspace.
type extras map[string]extra

// findExtras adds those of p's ignored and withheld files, and returns the paths that git must be told to ignore.
func (s *session) findExtras(p *part, found extras) (unignored []string, err error) {
	for _, name := range slices.Concat(p.status.Ignored, slices.Sorted(maps.Keys(p.withheld))) {
		start := filepath.Join(p.Dir(), name)
		err = errors.Join(err, filepath.WalkDir(start, func(file string, entry fs.DirEntry, err error) error {
			target := path.Join(p.path, name, strings.TrimPrefix(file, start))
			skipped := matches(s.Hide, target) || checkout.IsReserved(path.Base(target))
			switch {
			case errors.Is(err, fs.ErrNotExist), err == nil && skipped && !entry.IsDir():
				return nil
			case err != nil:
				return err
			case !entry.IsDir():
				return s.addExtra(found, file, target, entry)
			case skipped || !s.mayInclude(target):
				return fs.SkipDir
			}
			return nil
		}))
		if _, sent := found[path.Join(p.path, name)]; sent && p.withheld[name] != 0 {
			unignored = append(unignored, name)
		}
	}
	return unignored, err
}

// mayInclude reports whether agent.copy can match anything in the folder dir.
func (s *session) mayInclude(dir string) bool {
	return matches(s.Include, dir) || slices.ContainsFunc(s.Include, func(pattern string) bool { return len(below(pattern, dir)) > 0 })
}

func (s *session) addExtra(found extras, file, target string, entry fs.DirEntry) error {
	if isDotenv(target) && !namesItself(s.Include, target) {
		// A link is followed only to another .env, as an agent may have made it.
		real, err := filepath.EvalSymlinks(file)
		if info, statErr := os.Stat(real); err != nil || statErr != nil || !isDotenv(real) || !info.Mode().IsRegular() {
			return nil //nolint:nilerr // it is no .env
		}
		if raw, err := textfile.Read(real); err == nil {
			found[target] = generated(redactDotenv(raw, s.Secrets))
		}
		return nil
	}
	if !matches(s.Include, target) {
		return nil
	}
	info, err := entry.Info()
	if err == nil {
		found[target] = extra{source: file, version: fmt.Sprint(info.Size(), info.ModTime().UnixNano(), info.Mode())}
	}
	return err
}

// pack writes the named extras to an archive.
func (e extras) pack(archive *tar.Writer, names []string) error {
	for _, name := range names {
		var err error
		item := e[name]
		if item.source != "" {
			err = checkout.Pack(archive, item.source, name, nil)
		} else {
			header := &tar.Header{Name: name, Mode: 0o644, Size: int64(len(item.content)), ModTime: time.Now(), Format: tar.FormatGNU}
			if string(item.content) == prePushHook {
				header.Mode = 0o755
			}
			err = archive.WriteHeader(header)
			if err == nil {
				_, err = archive.Write(item.content)
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// manifest is what the copy has been given of extras, and what the user has been told is left out.
// Without it, all is sent and said again.
type manifest struct {
	Sent  map[string]string `json:"sent"`
	Named []string          `json:"named"`
	// Parts are the inner repositories that it has ever been given.
	Parts []string `json:"parts"`
	// Scanned holds the fingerprints of the secrets that all of the copy has been searched for.
	Scanned []string `json:"scanned"`
}

func (c *Copy) loadManifest() (m manifest) {
	text, _ := os.ReadFile(filepath.Join(c.StateDir, manifestFile))
	_ = json.Unmarshal(text, &m)
	return m
}

func (s *session) saveManifest(m manifest) error {
	text, err := json.Marshal(m)
	if err != nil {
		return err
	}
	file := filepath.Join(s.StateDir, manifestFile)
	if old, _ := os.ReadFile(file); string(old) == string(text) {
		return nil
	}
	return atomicfile.Write(file, text, 0o600)
}
