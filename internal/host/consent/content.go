package consent

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"unicode"

	"github.com/postern-sandbox/postern/internal/config"
)

// maxContent bounds one file whose content counts, which is held in memory.
const maxContent = 256 << 20

// contents holds the Dockerfiles and scripts that the agent may have written, as they were
// when they were reviewed. A path at which there was no regular file has nil.
type contents map[string][]byte

// addContent lists what is in a file that n has this machine run or build, if the agent may have written it.
func (l *lister) addContent(n node, path string) {
	if !l.writable.contains(path) {
		return
	}
	if _, known := l.contents[path]; !known {
		content, err := readRegular(path)
		l.contents[path], l.err = content, errors.Join(l.err, err)
	}
	if content := l.contents[path]; content != nil {
		n.key += " > " + path
		g := l.add(n, digest(content))
		g.fromFile, g.Text = true, fmt.Sprintf("content of %d bytes, SHA-256 %.12s", len(content), digest(content))
	}
}

// readRegular returns nil if there is no regular file at path, as for most of a command's words.
func readRegular(path string) ([]byte, error) {
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() {
		return nil, nil //nolint:nilerr // it is no file
	}
	file, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0) // it may have become a FIFO
	if err != nil {
		return nil, fmt.Errorf("cannot read %s to see whether it has changed: %w", quote(path), errors.Unwrap(err))
	}
	content, err := io.ReadAll(io.LimitReader(file, maxContent+1))
	if len(content) > maxContent {
		content, err = nil, fmt.Errorf("%s is over %d MiB, and too large to check for changes: move it out of the workspace", quote(path), maxContent>>20)
	}
	return content, errors.Join(err, file.Close())
}

// pathOf returns the file that argv[i] would name, for a command that runs in dir.
func pathOf(dir string, argv []string, i int) string {
	if i == 0 && !strings.Contains(argv[0], "/") {
		if program, err := exec.LookPath(argv[0]); err == nil {
			return program
		}
	}
	return inFolder(dir, argv[i])
}

// inFolder keeps each "..", whose meaning depends on the links before it.
func inFolder(dir, name string) string {
	if filepath.IsAbs(name) {
		return name
	}
	return dir + "/" + strings.TrimPrefix(name, "./")
}

// namedFiles returns the paths that a command may name: its program, its arguments,
// and the words within those, as in `sh -c "./token prod"` or `--config=FILE`.
func namedFiles(dir string, argv []string) (paths []string) {
	separates := func(r rune) bool { return unicode.IsSpace(r) || strings.ContainsRune("=;&|<>()'\"`", r) }
	for i := range argv {
		paths = append(paths, pathOf(dir, argv, i))
	}
	for word := range strings.FieldsFuncSeq(strings.Join(argv[1:], " "), separates) {
		paths = append(paths, inFolder(dir, word))
	}
	slices.Sort(paths)
	return slices.Compact(paths)
}

// Content returns what a file held when it was reviewed. It returns false for one that the agent cannot have written.
func (r *Review) Content(path string) ([]byte, bool) {
	content, reviewed := r.contents[path]
	return content, reviewed
}

// Pin returns cfg's Values with commands that run copies of the reviewed scripts, so that an agent
// in a shared folder cannot swap one after the review. The copies last until release is called.
func (r *Review) Pin(cfg *config.Config) (values []config.Value, release func(), err error) {
	var copies []string
	release = func() {
		for _, dir := range copies {
			_ = os.RemoveAll(dir)
		}
	}
	for path, content := range r.contents {
		if now, err := readRegular(path); err != nil || !bytes.Equal(now, content) {
			return nil, release, fmt.Errorf("%s was changed while this command ran: run it again to see the change", quote(path))
		}
	}
	values = cfg.Values()
	for v := range values {
		argv := slices.Clone(values[v].Source.Command)
		values[v].Source.Command = argv
		for i := range argv {
			path := pathOf(cfg.Dir, argv, i)
			if !r.needsCopy(path, argv[i], i == 0) {
				continue
			}
			// No mount may expose Postern's state.
			err := inStoreDir(func(store string) error {
				dir, err := os.MkdirTemp(store, "script-")
				copies, argv[i] = append(copies, dir), filepath.Join(dir, filepath.Base(path))
				return err
			})
			if err != nil {
				return nil, release, err
			}
			if err := writeProgram(argv[i], r.contents[path]); err != nil {
				return nil, release, err
			}
		}
	}
	return values, release, nil
}

// needsCopy reports whether a word of a command stands for the reviewed file at path.
func (r *Review) needsCopy(path, word string, isProgram bool) bool {
	content := r.contents[path]
	if isProgram { // a link to a program elsewhere may depend on its own path, as a virtual environment's python does
		return content != nil && r.writable.contains(resolve(path))
	}
	// A file named "token" must not change the meaning of `gh auth token`.
	return content != nil && (strings.ContainsAny(word, "./") || bytes.HasPrefix(content, []byte("#!")))
}

func writeProgram(path string, content []byte) error {
	syscall.ForkLock.RLock() // a child that inherited the open file would keep it from running
	defer syscall.ForkLock.RUnlock()
	return os.WriteFile(path, content, 0o700)
}
