package scan

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/postern-sandbox/postern/internal/termtext"
)

const (
	// maxFileSize is the largest file that is read.
	maxFileSize = 32 << 20
	// largeBudget bounds the bytes read from files over smallFile. Smaller ones are
	// always read, so that huge sparse files cannot crowd out a .env.
	largeBudget = 4 << 30
	smallFile   = 64 << 10
)

// Mount is a file or folder of the host, free of symbolic links, and where the agent sees it.
type Mount struct{ Source, Target string }

// scan is one search for secrets.
type scan struct {
	base    string // paths are shown relative to it
	matcher *Matcher
	entries int64        // the most to look at
	budget  atomic.Int64 // what is left of largeBudget
	buffers sync.Pool

	mu      sync.Mutex          // guards the rest
	leaks   map[string][]string // the names of secrets, by file
	skipped map[string][]string // files, by reason
}

// Mounts fails if a file that the agent would see through mounts holds one of values, which
// are keyed by their secrets' names. The notes say what it skipped. Paths are shown relative to base.
func Mounts(ctx context.Context, base string, mounts []Mount, values map[string]string) (notes []string, _ error) {
	return newScan(base).run(ctx, mounts, values)
}

func newScan(base string) *scan {
	s := &scan{base: base, entries: maxEntries, leaks: map[string][]string{}, skipped: map[string][]string{}}
	s.budget.Store(largeBudget)
	s.buffers.New = func() any { return new([]byte) }
	return s
}

func (s *scan) run(ctx context.Context, mounts []Mount, values map[string]string) (notes []string, _ error) {
	if len(mounts) == 0 {
		return nil, nil
	}
	for name, value := range values {
		if len(value) < MinValue {
			s.skip(fmt.Sprintf("values under %d characters", MinValue), name)
		}
	}
	s.matcher = New(values)
	if !s.matcher.Empty() {
		if err := s.search(ctx, mounts); err != nil {
			return nil, err
		}
	}
	for _, reason := range slices.Sorted(maps.Keys(s.skipped)) {
		names := slices.Compact(slices.Sorted(slices.Values(s.skipped[reason])))
		notes = append(notes, fmt.Sprintf("the scan for secrets skipped %s: %s", reason, firstOf(names, 3, ", ")))
	}
	return notes, s.refusal()
}

func (s *scan) search(ctx context.Context, mounts []Mount) error {
	w := walker{limit: s.entries, failed: s.unreadable}
	for _, mount := range mounts {
		if info, err := os.Stat(mount.Source); err == nil && info.Mode().IsRegular() {
			s.file(unix.AT_FDCWD, "", mount.Source)
			continue
		}
		covered := mount.coveredBy(mounts)
		w.visit = func(f *folder) { s.folder(ctx, f, covered[f.path]) }
		if err := w.walk(ctx, mount.Source); err != nil {
			return err
		}
		if w.exhausted() {
			s.skip(fmt.Sprintf("what lies beyond the first %d files", s.entries), mount.Source)
		}
	}
	return nil
}

// coveredBy returns the names in m that other mounts cover, keyed by their folders on the host.
func (m Mount) coveredBy(others []Mount) map[string][]string {
	names := map[string][]string{}
	for _, other := range others {
		if relative, ok := strings.CutPrefix(other.Target, m.Target+"/"); ok {
			dir := filepath.Join(m.Source, path.Dir(relative))
			names[dir] = append(names[dir], path.Base(relative))
		}
	}
	return names
}

func (s *scan) folder(ctx context.Context, f *folder, covered []string) {
	isGitDir := f.isGitDir()
	f.entries = slices.DeleteFunc(f.entries, func(e fs.DirEntry) bool {
		return slices.Contains(covered, e.Name()) || (isGitDir && e.Name() == "objects") // which are compressed
	})
	for _, entry := range f.entries {
		if entry.Type().IsRegular() && ctx.Err() == nil {
			s.file(f.fd, f.path, entry.Name())
		}
	}
}

func (s *scan) file(dir int, dirPath, name string) {
	var stat unix.Stat_t
	err := unix.Fstatat(dir, name, &stat, unix.AT_SYMLINK_NOFOLLOW)
	switch {
	case err != nil:
	case stat.Mode&unix.S_IFMT != unix.S_IFREG, stat.Size < MinValue:
	case stat.Size > maxFileSize:
		s.skip(fmt.Sprintf("files over %d MiB", maxFileSize>>20), filepath.Join(dirPath, name))
	case stat.Size > smallFile && s.budget.Add(-stat.Size) < 0:
		s.skip(fmt.Sprintf("files over %d KiB, having read %d GiB of them", smallFile>>10, largeBudget>>30), filepath.Join(dirPath, name))
	default:
		var found []string
		found, err = s.read(dir, name, int(stat.Size))
		if len(found) > 0 {
			s.mu.Lock()
			defer s.mu.Unlock()
			s.leaks[filepath.Join(dirPath, name)] = found
			return
		}
	}
	if err != nil && !isAbsent(err) {
		s.unreadable(filepath.Join(dirPath, name), err)
	}
}

// read returns the names of the secrets in the first size bytes of a file.
func (s *scan) read(dir int, name string, size int) ([]string, error) {
	fd, err := openAt(dir, name, 0)
	if err != nil {
		return nil, err
	}
	defer func() { _ = unix.Close(fd) }()
	buffer := s.buffers.Get().(*[]byte)
	defer s.buffers.Put(buffer)
	*buffer = slices.Grow(*buffer, size)
	content := (*buffer)[:size]
	for filled := 0; filled < size; {
		n, err := unix.Pread(fd, content[filled:], int64(filled)) // which fails on a FIFO swapped in
		switch {
		case errors.Is(err, unix.EINTR):
		case err != nil:
			return nil, err
		case n == 0:
			return nil, io.ErrUnexpectedEOF
		default:
			filled += n
		}
	}
	return s.matcher.Find(content), nil
}

func (s *scan) unreadable(name string, err error) {
	s.skip("what it could not read ("+cause(err)+")", name)
}

func (s *scan) skip(reason, name string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.skipped[reason] = append(s.skipped[reason], display(s.base, name))
}

func (s *scan) refusal() error {
	if len(s.leaks) == 0 {
		return nil
	}
	var lines []string
	gitFix := ""
	for _, file := range slices.Sorted(maps.Keys(s.leaks)) {
		lines = append(lines, display(s.base, file)+" holds "+strings.Join(s.leaks[file], " and "))
		if strings.HasSuffix(file, "/.git/config") {
			gitFix = "\n  - in .git/config, take it out of the remote's URL (`git remote set-url`) or of http.extraHeader"
		}
	}
	return fmt.Errorf("the agent could read the real value of a secret:\n  %s\nDo one of these:%s"+
		"\n  - move the file out of the mounted folder, which is the only sure way (`postern secret set NAME` stores a value)"+
		"\n  - take the value out of the file"+
		"\n  - in place of agent.share, use the private copy, which leaves out ignored files"+
		"\nIf an agent has run with the file there, or still runs, it may have the value: replace the secret too", firstOf(lines, 20, "\n  "), gitFix)
}

// display names a path for the user: from base if it lies there, and safe for a terminal.
func display(base, name string) string {
	if relative, err := filepath.Rel(base, name); err == nil && filepath.IsLocal(relative) {
		name = relative
	}
	return termtext.Escape(name)
}

// firstOf joins up to limit items, and counts the rest.
func firstOf(items []string, limit int, separator string) string {
	if len(items) <= limit {
		return strings.Join(items, separator)
	}
	return strings.Join(items[:limit], separator) + separator + fmt.Sprintf("and %d more", len(items)-limit)
}
