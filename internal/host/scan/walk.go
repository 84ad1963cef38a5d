package scan

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/postern-sandbox/postern/internal/termtext"
)

// The bounds of a walk through all that the agent sees.
const (
	maxEntries = 2_000_000
	maxDepth   = 128
)

var errTooDeep = fmt.Errorf("more than %d folders deep", maxDepth)

// folder is an open folder. All in it is reached through its descriptor, so a
// link that the agent swaps in during the walk leads nowhere.
type folder struct {
	fd      int
	path    string
	entries []fs.DirEntry
}

// has disregards case, as the host's file system may.
func (f *folder) has(name string) bool {
	return slices.ContainsFunc(f.entries, func(e fs.DirEntry) bool { return strings.EqualFold(e.Name(), name) })
}

// isGitDir reports whether git could take the folder for a repository.
func (f *folder) isGitDir() bool {
	return f.has("HEAD") && (f.has("commondir") || (f.has("objects") && f.has("refs")))
}

// openAt neither follows a link nor waits for a FIFO's writer.
func openAt(dir int, name string, flags int) (int, error) {
	for {
		fd, err := unix.Openat(dir, name, flags|unix.O_RDONLY|unix.O_NOFOLLOW|unix.O_NONBLOCK|unix.O_NOCTTY|unix.O_CLOEXEC, 0)
		if !errors.Is(err, unix.EINTR) {
			return fd, err
		}
	}
}

// walker visits folders, several at a time.
type walker struct {
	// visit may remove entries, which are then not entered.
	visit func(*folder)
	// failed is told of a folder that was not visited.
	failed func(path string, err error)
	// limit bounds the entries of all walks together.
	limit int64
	seen  atomic.Int64
}

// exhausted reports whether the limit has cut a walk short.
func (w *walker) exhausted() bool { return w.seen.Load() > w.limit }

func (w *walker) walk(ctx context.Context, root string) error {
	var group errgroup.Group
	group.SetLimit(min(2*runtime.GOMAXPROCS(0), 16))
	var enter func(parent int, name, path string, depth int)
	enter = func(parent int, name, path string, depth int) {
		if ctx.Err() != nil || w.exhausted() {
			return
		}
		fd, err := -1, errTooDeep
		if depth <= maxDepth {
			fd, err = openAt(parent, name, unix.O_DIRECTORY)
		}
		if err != nil {
			w.fail(path, err)
			return
		}
		work := func() error {
			file := os.NewFile(uintptr(fd), path)
			defer func() { _ = file.Close() }()
			f := &folder{fd: fd, path: path, entries: w.list(file)}
			w.visit(f)
			for _, entry := range f.entries {
				if entry.IsDir() {
					enter(fd, entry.Name(), filepath.Join(path, entry.Name()), depth+1)
				}
			}
			return nil
		}
		if !group.TryGo(work) {
			_ = work()
		}
	}
	enter(unix.AT_FDCWD, root, root, 0)
	return errors.Join(group.Wait(), ctx.Err())
}

func (w *walker) list(dir *os.File) (entries []fs.DirEntry) {
	for !w.exhausted() {
		batch, err := dir.ReadDir(1024)
		w.seen.Add(int64(len(batch)))
		entries = append(entries, batch...)
		if err != nil {
			w.fail(dir.Name(), err)
			break
		}
	}
	return entries
}

func (w *walker) fail(path string, err error) {
	if !errors.Is(err, io.EOF) && !isAbsent(err) {
		w.failed(path, err)
	}
}

// isAbsent reports whether err only says that nothing is there.
func isAbsent(err error) bool { return errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.ENOTDIR) }

// cause is err without the path that it may name.
func cause(err error) string {
	var pathErr *fs.PathError
	if errors.As(err, &pathErr) {
		err = pathErr.Err
	}
	return termtext.Escape(err.Error())
}
