package grant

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
)

const (
	dockerfile = "Dockerfile"
	// maxContent bounds the sum of the files that are held in memory.
	maxContent = 512 << 20
	// maxLinks is more than any system follows in one path.
	maxLinks = 64
)

// Files holds the files and links that grants refer to as they were when they were
// judged, so that what was accepted is what gets used. A nil *Files holds nothing.
type Files struct {
	// dir is where commands run.
	dir string
	// roots are what the agent can write, or once could, after symbolic links.
	roots []string
	// targets says where paths lead, and binds which of those may be mounted at a place.
	targets map[string]string
	binds   map[string][]string
	// contents has nil for a path that is no regular file.
	contents map[string][]byte
	size     int64
}

func newFiles(dir string, roots []string) *Files {
	slices.Sort(roots)
	return &Files{dir: dir, roots: slices.Compact(roots), targets: map[string]string{}, binds: map[string][]string{}, contents: map[string][]byte{}}
}

// resolve follows symbolic links in as much of path as exists.
func resolve(path string) string {
	if resolved, err := filepath.EvalSymlinks(path); err == nil {
		return resolved
	}
	if parent := filepath.Dir(path); parent != path {
		return filepath.Join(resolve(parent), filepath.Base(path))
	}
	return path
}

func (f *Files) follow(path string) string {
	if _, known := f.targets[path]; !known {
		f.targets[path] = resolve(path)
	}
	return f.targets[path]
}

func (f *Files) noteBind(source, at string) { f.binds[at] = append(f.binds[at], f.follow(source)) }

// writable reports whether the agent can change what an absolute path leads to:
// the file itself, or any folder or link on the way.
func (f *Files) writable(path string) bool {
	at, rest := "/", strings.Split(path, "/")
	for links := 0; len(rest) > 0 && links < maxLinks; {
		name := rest[0]
		if rest = rest[1:]; name != ".." && f.holds(at) {
			return true
		}
		target, err := os.Readlink(filepath.Join(at, name))
		if err != nil {
			at = filepath.Join(at, name)
			continue
		}
		if links++; filepath.IsAbs(target) {
			at = "/"
		}
		rest = append(strings.Split(target, "/"), rest...)
	}
	return f.holds(at)
}

// holds reports whether path, which has no link in it, lies in a root. It compares
// files and not spellings, which differ where case is ignored.
func (f *Files) holds(path string) bool {
	for ; ; path = filepath.Dir(path) {
		if info, err := os.Stat(path); err == nil && slices.ContainsFunc(f.roots, func(root string) bool {
			other, err := os.Stat(root)
			return err == nil && os.SameFile(info, other)
		}) {
			return true
		}
		if path == filepath.Dir(path) {
			return false
		}
	}
}

// Writable reports whether the agent can write some part of the folder dir, or once could.
func (f *Files) Writable(dir string) bool {
	return f != nil && (f.writable(dir) || slices.ContainsFunc(f.roots, (&Files{roots: []string{dir}}).holds))
}

// read returns the content of path, if it is a regular file that the agent can write.
func (f *Files) read(path string) (content []byte, found bool, err error) {
	content, known := f.contents[path]
	if !known && f.writable(path) {
		content, err = readRegular(path, maxContent-f.size)
		f.contents[path], f.size = content, f.size+int64(len(content))
	}
	return content, content != nil, err
}

// readRegular returns nil if path is no regular file. It never waits on a pipe.
func readRegular(path string, limit int64) ([]byte, error) {
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() {
		return nil, nil //nolint:nilerr // most of a command's arguments are no paths at all
	}
	file, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return nil, fmt.Errorf("cannot read %s to see whether it changed: %w", quote(path), errors.Unwrap(err))
	}
	defer func() { _ = file.Close() }()
	info, err := file.Stat()
	if err != nil || !info.Mode().IsRegular() {
		return nil, changedError(path)
	}
	if info.Size() > limit {
		return nil, fmt.Errorf("with %s, the files to check come to more than %d MiB: move it to where the agent cannot write", quote(path), maxContent>>20)
	}
	content := make([]byte, info.Size())
	if _, err := io.ReadFull(file, content); err != nil {
		return nil, changedError(path)
	}
	return content, nil
}

// namedBy returns the paths that a command may name: its program, each argument,
// and each word in an argument, as in `sh -c "./token prod"` or `--config=FILE`.
func (f *Files) namedBy(argv []string) []string {
	paths := []string{f.program(argv[0])}
	for _, arg := range argv[1:] {
		paths = append(paths, f.abs(arg))
		for word := range strings.FieldsFuncSeq(arg, func(r rune) bool { return unicode.IsSpace(r) || strings.ContainsRune("=;&|<>()'\"`", r) }) {
			paths = append(paths, f.abs(word))
		}
	}
	slices.Sort(paths)
	return slices.Compact(paths)
}

func (f *Files) program(name string) string {
	if !strings.Contains(name, "/") {
		if found, err := exec.LookPath(name); err == nil {
			return found
		}
	}
	return f.abs(name)
}

// abs keeps each "..", which after a link does not undo the name before it.
func (f *Files) abs(path string) string {
	if filepath.IsAbs(path) {
		return path
	}
	return f.dir + "/" + strings.TrimPrefix(path, "./")
}

// Verify fails if a file or link is no longer as it was judged.
func (f *Files) Verify() error {
	if f == nil {
		return nil
	}
	for path, target := range f.targets {
		if resolve(path) != target {
			return changedError(path)
		}
	}
	for path, content := range f.contents {
		if now, err := readRegular(path, int64(len(content))); err != nil || (now == nil) != (content == nil) || !bytes.Equal(now, content) {
			return changedError(path)
		}
	}
	return nil
}

// VerifyBind fails if the configuration mounts something at the place at, and source
// is not what was judged, or has since become a link.
func (f *Files) VerifyBind(source, at string) error {
	if f != nil && len(f.binds[at]) > 0 && (!slices.Contains(f.binds[at], source) || resolve(source) != source) {
		return changedError(f.binds[at][0])
	}
	return nil
}

func changedError(path string) error {
	return fmt.Errorf("%s changed while Postern was checking it: run the command again to see the change", quote(path))
}

// Dockerfile returns the accepted Dockerfile of the folder dir, or nil if the
// agent cannot write it.
func (f *Files) Dockerfile(dir string) []byte {
	if f == nil {
		return nil
	}
	content, judged := f.contents[filepath.Join(dir, dockerfile)]
	if judged && content == nil {
		return []byte{} // one that has appeared since is not accepted
	}
	return content
}
