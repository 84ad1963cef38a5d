package workspace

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
	"time"

	"golang.org/x/sys/unix"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/contract"
)

const (
	// minValue is the length below which a value turns up in files by chance.
	minValue = 8
	// maxFileSize is the largest file that is read.
	maxFileSize = 32 << 20
	// largeBudget bounds the bytes read from files over smallFile. Smaller ones are
	// always read, so that huge sparse files cannot crowd out a .env.
	largeBudget = 4 << 30
	smallFile   = 64 << 10
)

// scan is one search for secrets.
type scan struct {
	cfg     *config.Config
	needles *needles
	clean   *cleanFiles
	entries int64        // the most to look at
	budget  atomic.Int64 // what is left of largeBudget
	buffers sync.Pool

	mu      sync.Mutex          // guards the rest
	leaks   map[string][]string // the names of secrets, by file
	skipped map[string][]string // files, by reason
}

// Scan fails if a file that the agent can see holds one of values, which are by
// the names of their secrets. The notes say what it did not look at. It keeps a
// cache in cacheFile, unless that is "".
func Scan(ctx context.Context, cfg *config.Config, values map[string]string, cacheFile string) (notes []string, _ error) {
	return newScan(cfg).run(ctx, values, cacheFile, time.Now())
}

func newScan(cfg *config.Config) *scan {
	s := &scan{cfg: cfg, entries: maxEntries, leaks: map[string][]string{}, skipped: map[string][]string{}}
	s.budget.Store(largeBudget)
	s.buffers.New = func() any { return new([]byte) }
	return s
}

func (s *scan) run(ctx context.Context, values map[string]string, cacheFile string, now time.Time) (notes []string, _ error) {
	sought := map[string]string{}
	for name, value := range values {
		if len(value) < minValue {
			s.skip(fmt.Sprintf("values under %d characters", minValue), name)
		} else {
			sought[name] = value
		}
	}
	if len(sought) > 0 {
		s.needles, s.clean = newNeedles(sought), loadCleanFiles(cacheFile, slices.Sorted(maps.Values(sought)), now)
		if err := s.search(ctx); err != nil {
			return nil, err
		}
		if err := s.clean.save(); err != nil {
			notes = append(notes, fmt.Sprintf("the next scan for secrets will be no quicker: %v", err))
		}
	}
	for _, reason := range slices.Sorted(maps.Keys(s.skipped)) {
		names := slices.Compact(slices.Sorted(slices.Values(s.skipped[reason])))
		notes = append(notes, fmt.Sprintf("the scan for secrets skipped %s: %s", reason, firstOf(names, 3, ", ")))
	}
	return notes, s.refusal()
}

func (s *scan) search(ctx context.Context) error {
	guards, err := Guards(s.cfg, false)
	if err != nil {
		return err
	}
	views := viewsOf(s.cfg)
	w := walker{limit: s.entries, failed: s.unreadable}
	for _, v := range views {
		if info, err := os.Stat(v.source); err == nil && info.Mode().IsRegular() {
			s.file(unix.AT_FDCWD, "", v.source)
			continue
		}
		unseen := v.unseen(views, guards)
		w.visit = func(f *folder) { s.folder(ctx, f, unseen[f.path]) }
		if err := w.walk(ctx, v.source); err != nil {
			return err
		}
		if w.exhausted() {
			s.skip(fmt.Sprintf("what lies beyond the first %d files", s.entries), v.source)
		}
	}
	return nil
}

// unseen returns the names that a mask or another view covers, by their folders on the host.
func (v view) unseen(views []view, guards []contract.Guard) map[string][]string {
	names := map[string][]string{}
	add := func(target string) {
		if relative, ok := strings.CutPrefix(target, v.target+"/"); ok {
			dir := filepath.Join(v.source, path.Dir(relative))
			names[dir] = append(names[dir], path.Base(relative))
		}
	}
	for _, other := range views {
		add(other.target)
	}
	for _, g := range guards {
		if g.Kind == contract.Hidden {
			add(g.Target)
		}
	}
	return names
}

func (s *scan) folder(ctx context.Context, f *folder, unseen []string) {
	isGitDir := f.isGitDir()
	f.entries = slices.DeleteFunc(f.entries, func(e fs.DirEntry) bool {
		return slices.Contains(unseen, e.Name()) || (isGitDir && e.Name() == "objects") // which are compressed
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
	case stat.Mode&unix.S_IFMT != unix.S_IFREG, stat.Size < minValue:
	case s.clean.has(&stat):
		s.clean.add(&stat)
	case stat.Size > maxFileSize:
		s.skip(fmt.Sprintf("files over %d MiB", maxFileSize>>20), filepath.Join(dirPath, name))
	case stat.Size > smallFile && s.budget.Add(-stat.Size) < 0:
		s.skip(fmt.Sprintf("files over %d KiB, having read %d GiB of them", smallFile>>10, largeBudget>>30), filepath.Join(dirPath, name))
	default:
		var found []string
		if found, err = s.read(dir, name, int(stat.Size)); len(found) > 0 {
			s.mu.Lock()
			defer s.mu.Unlock()
			s.leaks[filepath.Join(dirPath, name)] = found
			return
		}
		if err == nil {
			s.clean.add(&stat)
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
	return s.needles.find(content), nil
}

func (s *scan) unreadable(name string, err error) {
	s.skip("what it could not read ("+cause(err)+")", name)
}

func (s *scan) skip(reason, name string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.skipped[reason] = append(s.skipped[reason], display(s.cfg.Dir, name))
}

func (s *scan) refusal() error {
	if len(s.leaks) == 0 {
		return nil
	}
	var lines []string
	gitFix := ""
	for _, file := range slices.Sorted(maps.Keys(s.leaks)) {
		lines = append(lines, display(s.cfg.Dir, file)+" holds "+strings.Join(s.leaks[file], " and "))
		if strings.HasSuffix(file, "/.git/config") {
			gitFix = "\n  - in .git/config, take it out of the remote's URL (`git remote set-url`) or of http.extraHeader"
		}
	}
	return fmt.Errorf("the agent could read the real value of a secret:\n  %s\nDo one of these:%s"+
		"\n  - move the file out of the workspace, which is the only sure way (`postern secret set NAME` stores a value)"+
		"\n  - take the value out of the file"+
		"\n  - list the file under agent.hide, if it is in the workspace"+
		"\nIf an agent has run with the file there, or still runs, it may have the value: replace the secret too", firstOf(lines, 20, "\n  "), gitFix)
}
