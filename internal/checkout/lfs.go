package checkout

import (
	"bufio"
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"time"
)

// MaxPointerSize is the size of the largest file that Git LFS reads as a pointer.
const MaxPointerSize = 1024

// Pointer is the small text that Git LFS commits in place of a large file.
type Pointer struct {
	SHA256 string
	Size   int64
}

var pointerPattern = regexp.MustCompile(`^version https://git-lfs\.github\.com/spec/v1\noid sha256:([0-9a-f]{64})\nsize (\d{1,18})\n$`)

// ParsePointer reports whether content is a pointer.
func ParsePointer(content []byte) (Pointer, bool) {
	match := pointerPattern.FindSubmatch(content)
	if match == nil {
		return Pointer{}, false
	}
	size, _ := strconv.ParseInt(string(match[2]), 10, 64) // 18 digits fit
	return Pointer{string(match[1]), size}, true
}

func (p Pointer) text() []byte {
	return fmt.Appendf(nil, "version https://git-lfs.github.com/spec/v1\noid sha256:%s\nsize %d\n", p.SHA256, p.Size)
}

// Path is where a repository's common folder keeps the large file.
func (p Pointer) Path() string {
	return path.Join("lfs/objects", p.SHA256[:2], p.SHA256[2:4], p.SHA256)
}

// LargeFiles is the common folder of a repository, as the place of its large files.
type LargeFiles string

// Has reports whether the file that p points to is here.
func (l LargeFiles) Has(p Pointer) bool {
	info, err := os.Stat(filepath.Join(string(l), p.Path()))
	return err == nil && info.Mode().IsRegular() && info.Size() == p.Size
}

// Any reports whether a large file has ever been stored.
func (l LargeFiles) Any() bool {
	entries, _ := os.ReadDir(filepath.Join(string(l), "lfs/objects")) // most repositories have no such folder
	return len(entries) > 0
}

// Clean stores content as a large file, and returns the text to commit in its place.
// Empty content and a pointer stand for themselves.
func (l LargeFiles) Clean(content io.Reader) ([]byte, error) {
	buffered := bufio.NewReaderSize(content, MaxPointerSize)
	start, err := buffered.Peek(MaxPointerSize)
	if _, isPointer := ParsePointer(start); errors.Is(err, io.EOF) && (isPointer || len(start) == 0) {
		return start, nil
	}
	p, err := l.Store(buffered)
	return p.text(), err
}

// Store keeps content under its own hash.
func (l LargeFiles) Store(content io.Reader) (p Pointer, _ error) {
	drafts := filepath.Join(string(l), "lfs/tmp")
	if err := os.MkdirAll(drafts, 0o777); err != nil {
		return p, err
	}
	draft, err := os.CreateTemp(drafts, "postern-")
	if err != nil {
		return p, err
	}
	defer func() { _ = os.Remove(draft.Name()) }()
	sum := sha256.New()
	p.Size, err = io.Copy(io.MultiWriter(draft, sum), content)
	p.SHA256 = hex.EncodeToString(sum.Sum(nil))
	target := filepath.Join(string(l), p.Path())
	if err := errors.Join(err, draft.Chmod(0o644), draft.Close(), os.MkdirAll(filepath.Dir(target), 0o777)); err != nil {
		return p, err
	}
	return p, os.Rename(draft.Name(), target)
}

// Smudge writes the large file that p points to.
func (l LargeFiles) Smudge(p Pointer, w io.Writer) error {
	file, err := os.Open(filepath.Join(string(l), p.Path()))
	if err != nil {
		return err
	}
	_, err = io.Copy(w, file)
	return errors.Join(err, file.Close())
}

// LargeFiles returns the place of r's.
func (r *Repo) LargeFiles() LargeFiles { return LargeFiles(r.CommonDir) }

// largePaths returns those of paths that the attributes give to Git LFS.
func (r *Repo) largePaths(ctx context.Context, paths []string) (large []string, _ error) {
	if !r.LFS {
		return nil, nil
	}
	filters, err := r.WithoutIndex().FilterOf(ctx, paths)
	for path, filter := range filters {
		if filter == "lfs" {
			large = append(large, path)
		}
	}
	return large, err
}

// storeLargeFiles returns the entry of a pointer for each of paths that is a large file.
func (r *Repo) storeLargeFiles(ctx context.Context, paths []string) (map[string]Entry, error) {
	large, err := r.largePaths(ctx, paths)
	if err != nil {
		return nil, err
	}
	entries := map[string]Entry{}
	for _, path := range large {
		name := filepath.Join(r.Dir(), path)
		info, err := os.Lstat(name)
		if err != nil || !info.Mode().IsRegular() {
			continue // git deals with it
		}
		entry := Entry{Mode: ModeFile}
		if info.Mode()&0o100 != 0 && r.Config.Get("core.filemode") != "false" {
			entry.Mode = ModeExecutable
		}
		if entry.OID, err = r.storeLargeFile(ctx, name); err != nil {
			return nil, err
		}
		entries[path] = entry
	}
	return entries, nil
}

func (r *Repo) storeLargeFile(ctx context.Context, name string) (OID, error) {
	file, err := os.Open(name)
	if err != nil {
		return "", err
	}
	text, err := r.LargeFiles().Clean(file)
	if err := errors.Join(err, file.Close()); err != nil {
		return "", err
	}
	return r.Git("hash-object", "-w", "--no-filters", "--stdin").Reading(bytes.NewReader(text)).OID(ctx)
}

// expandPointers turns the pointers that git has written under dir into their large
// files, where those are here, and returns the changes that it did so for.
func (r *Repo) expandPointers(ctx context.Context, dir string, changes []Change, limit int64) ([]Change, error) {
	if !r.LargeFiles().Any() {
		return nil, nil
	}
	changes = Only(changes, func(c Change) bool { return c.To.IsFile() })
	large, err := r.largePaths(ctx, Paths(changes))
	if err != nil {
		return nil, err
	}
	var total int64
	expanded := map[string]bool{}
	for _, path := range large {
		name := filepath.Join(dir, path)
		p, ok := readPointer(name)
		if !ok || !r.LargeFiles().Has(p) {
			continue
		}
		total += p.Size
		if total > limit {
			return nil, ErrTooLarge
		}
		if err := overwrite(name, func(w io.Writer) error { return r.LargeFiles().Smudge(p, w) }); err != nil {
			return nil, err
		}
		expanded[path] = true
	}
	return Only(changes, func(c Change) bool { return expanded[c.Path] }), nil
}

// fillLargeFiles expands the pointers of a new work tree, and has the index take the files for unchanged.
func (r *Repo) fillLargeFiles(ctx context.Context) error {
	index, err := r.readIndex(ctx)
	if err != nil {
		return err
	}
	var all []Change
	for path, entry := range index.All() {
		all = append(all, Change{Path: path, To: entry})
	}
	expanded, err := r.expandPointers(ctx, r.Dir(), all, math.MaxInt64)
	if err != nil || len(expanded) == 0 {
		return err
	}
	earlier := time.Now().Add(-2 * time.Second) // git does not trust the index about a file as new as itself
	for _, change := range expanded {
		err = errors.Join(err, os.Chtimes(filepath.Join(r.Dir(), change.Path), earlier, earlier))
	}
	// Each file has just been made from its pointer, so a filter that prints the pointer tells the truth.
	trusting := r.With("GIT_CONFIG_PARAMETERS='filter.lfs.clean=git cat-file blob :0:%f'")
	trusting.overrides = slices.DeleteFunc(slices.Clone(r.overrides), func(s Setting) bool { return s.Key == "filter.lfs.process" })
	return errors.Join(err, r.Stage(ctx, expanded), trusting.Git("update-index", "-q", "--refresh").Run(ctx))
}

func readPointer(name string) (Pointer, bool) {
	if info, err := os.Lstat(name); err != nil || !info.Mode().IsRegular() || info.Size() > MaxPointerSize {
		return Pointer{}, false
	}
	content, _ := os.ReadFile(name) // what cannot be read is no pointer
	return ParsePointer(content)
}

// overwrite replaces the content of a regular file that Postern has just made.
func overwrite(name string, write func(io.Writer) error) error {
	file, err := os.OpenFile(name, os.O_WRONLY|os.O_TRUNC, 0)
	if err != nil {
		return err
	}
	return errors.Join(write(file), file.Close())
}
