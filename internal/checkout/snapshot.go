package checkout

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"
)

// Snapshot is the state of a work tree and its branches, as git objects.
type Snapshot struct {
	// Branch is the one that is checked out, or "" if HEAD is detached.
	Branch string `json:"branch,omitempty"`
	// Head is the commit that is checked out, or "" before the first.
	Head OID `json:"head,omitempty"`
	// Committed is the tree of Head, Index adds what is staged, and Files adds all else that counts.
	Committed OID `json:"committed"`
	Index     OID `json:"index"`
	Files     OID `json:"files"`
	// Branches holds the commit of each, by its short name.
	Branches map[string]OID `json:"branches,omitempty"`
}

// Objects returns all that s refers to.
func (s Snapshot) Objects() []OID {
	all := slices.AppendSeq([]OID{s.Head, s.Committed, s.Index, s.Files}, maps.Values(s.Branches))
	slices.Sort(all)
	return slices.DeleteFunc(slices.Compact(all), func(o OID) bool { return o == "" })
}

// Status is what git reports of a work tree.
type Status struct {
	// Snapshot lacks Index and Files, which Repo.Snapshot adds.
	Snapshot
	// Refs holds the tags and the remote-tracking branches, by their full names.
	Refs map[string]OID
	// Busy names an operation that has been begun and not finished, such as "a rebase".
	Busy string
	// Untracked and Ignored are paths. An ignored folder is listed whole, and ends with a slash.
	Untracked, Ignored []string
	// Nested are the untracked folders that hold a repository.
	Nested []string
	// Tracked holds the index.
	Tracked Index

	staged []Change
	// modified has each path's entry in the index as From. To is unknown.
	modified []Change
}

// Dirty reports whether anything is uncommitted.
func (s *Status) Dirty() bool {
	return len(s.staged)+len(s.modified)+len(s.Untracked)+len(s.Nested) > 0
}

// operations names what is unfinished while a file of that name is in the git folder.
var operations = []struct{ file, name string }{
	{"rebase-merge", "a rebase"}, {"rebase-apply", "a rebase"}, {"MERGE_HEAD", "a merge"},
	{"CHERRY_PICK_HEAD", "a cherry-pick"}, {"REVERT_HEAD", "a revert"}, {"sequencer", "a cherry-pick or revert"},
}

// Status asks git about the work tree.
func (r *Repo) Status(ctx context.Context) (*Status, error) {
	s := &Status{}
	for _, operation := range operations {
		if _, err := os.Lstat(filepath.Join(r.GitDir, operation.file)); err == nil && s.Busy == "" {
			s.Busy = operation.name
		}
	}
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return r.readRefs(ctx, s) })
	group.Go(func() error { return r.readChanges(ctx, s) })
	group.Go(func() (err error) {
		s.Tracked, err = r.readIndex(ctx)
		return err
	})
	return s, group.Wait()
}

// limited adds to args the pathspec of r's subfolder.
func (r *Repo) limited(args ...string) []string {
	if r.Prefix == "" {
		return args
	}
	return append(args, "--", ":(literal)"+r.Prefix)
}

func (r *Repo) readRefs(ctx context.Context, s *Status) error {
	refs, err := r.ListRefs(ctx, "refs/heads", "refs/tags", "refs/remotes")
	s.Branches, s.Refs = map[string]OID{}, map[string]OID{}
	for name, oid := range refs {
		if branch, ok := strings.CutPrefix(name, "refs/heads/"); ok {
			s.Branches[branch] = oid
		} else {
			s.Refs[name] = oid
		}
	}
	return err
}

// ListRefs returns the refs under prefixes, without the symbolic ones.
func (r *Repo) ListRefs(ctx context.Context, prefixes ...string) (map[string]OID, error) {
	lines, err := r.Git(append([]string{"for-each-ref", "--format=%(objectname) %(refname) %(symref)"}, prefixes...)...).Lines(ctx)
	refs := make(map[string]OID, len(lines))
	for _, line := range lines {
		if fields := strings.Split(line, " "); fields[2] == "" {
			refs[fields[1]] = OID(fields[0])
		}
	}
	return refs, err
}

func (r *Repo) readChanges(ctx context.Context, s *Status) error {
	records, err := r.Git(r.limited("status", "--porcelain=v2", "-z", "--branch", "--no-ahead-behind", "--no-renames",
		"--untracked-files=all", "--ignored=matching", "--ignore-submodules=dirty")...).Records(ctx)
	if err != nil {
		return err
	}
	for _, record := range records {
		s.add(record, r.Prefix)
	}
	s.Committed = r.EmptyTree()
	if s.Head == "" {
		return nil
	}
	trees, err := r.Describe(ctx, []OID{s.Head + ":" + OID(r.Prefix)})
	if err == nil && trees[0].Type == "tree" {
		s.Committed = trees[0].OID
	}
	return err
}

// add takes one record of git status --porcelain=v2.
func (s *Status) add(record, prefix string) {
	kind, rest, _ := strings.Cut(record, " ")
	path := strings.TrimPrefix(rest, prefix)
	switch kind {
	case "#":
		key, value, _ := strings.Cut(rest, " ")
		if key == "branch.oid" && value != "(initial)" {
			s.Head = OID(value)
		} else if key == "branch.head" && value != "(detached)" {
			s.Branch = value
		}
	case "!":
		s.Ignored = append(s.Ignored, path)
	case "?":
		if dir, isDir := strings.CutSuffix(path, "/"); isDir {
			s.Nested = append(s.Nested, dir)
		} else {
			s.Untracked = append(s.Untracked, path)
		}
	case "u": // XY sub m1 m2 m3 mW h1 h2 h3 path
		fields := strings.SplitN(rest, " ", 10)
		s.modified = append(s.modified, Change{Path: strings.TrimPrefix(fields[9], prefix), From: entryOf(fields[3], fields[7])})
		if s.Busy == "" {
			s.Busy = "the resolution of a conflict"
		}
	case "1": // XY sub mH mI mW hH hI path
		fields := strings.SplitN(rest, " ", 8)
		path, head, index := strings.TrimPrefix(fields[7], prefix), entryOf(fields[2], fields[5]), entryOf(fields[3], fields[6])
		if fields[0][0] != '.' {
			s.staged = append(s.staged, Change{path, head, index})
		}
		if fields[0][1] != '.' && index.Mode != ModeSubmodule { // a submodule has a snapshot of its own
			s.modified = append(s.modified, Change{Path: path, From: index})
		}
	}
}

// Snapshot records the work tree, with those of its untracked files that are named.
func (r *Repo) Snapshot(ctx context.Context, s *Status, untracked []string) (Snapshot, error) {
	snapshot, changes := s.Snapshot, slices.Clone(s.modified)
	for _, path := range untracked {
		changes = append(changes, Change{Path: path})
	}
	if err := checkAmount(r.Dir(), Paths(changes)); err != nil {
		return snapshot, err
	}
	changes, err := r.hash(ctx, changes)
	if err != nil {
		return snapshot, err
	}
	if snapshot.Index, err = r.Edit(ctx, s.Committed, s.staged); err != nil {
		return snapshot, err
	}
	snapshot.Files, err = r.Edit(ctx, snapshot.Index, changes)
	return snapshot, err
}

// checkAmount refuses more uncommitted work than can be carried, before any of it is read.
func checkAmount(dir string, paths []string) error {
	var total int64
	shares := map[string]int64{}
	for _, name := range paths {
		if info, err := os.Lstat(filepath.Join(dir, name)); err == nil {
			top, _, _ := strings.Cut(name, "/")
			total += info.Size()
			shares[top] += max(info.Size(), MaxBytes/MaxPaths)
		}
	}
	if total <= MaxBytes && len(paths) <= MaxPaths {
		return nil
	}
	largest := slices.MaxFunc(slices.Collect(maps.Keys(shares)), func(a, b string) int { return cmp.Compare(shares[a], shares[b]) })
	return fmt.Errorf("its uncommitted files number %d and take %d MiB, and the limits are %d and %d MiB: add %q to .gitignore, or move it away",
		len(paths), total>>20, MaxPaths, MaxBytes>>20, largest)
}

// hash stores the file at each change's path as `git add` would, and returns the changes with To
// set to the result. It uses a temporary index that holds each From. The flags are git update-index's.
func (r *Repo) hash(ctx context.Context, changes []Change, flags ...string) ([]Change, error) {
	changes = slices.Clone(changes)
	disk := r.disk()
	var known []Change
	var present []string
	for _, change := range changes {
		if disk.HasBlob(change.Path) {
			known = append(known, Change{Path: change.Path, To: change.From})
			present = append(present, change.Path)
		}
	}
	entries := map[string]Entry{}
	pointers, err := r.storeLargeFiles(ctx, present)
	if err == nil && len(present) > 0 {
		present = slices.DeleteFunc(present, func(path string) bool { return pointers[path].Exists() })
		err = r.withIndex(ctx, known, func(scratch *Repo) error {
			add := scratch.Git(slices.Concat([]string{"update-index", "-z", "--add", "--remove", "--replace"}, flags, []string{"--stdin"})...)
			if err := Given(add, r.fromTop(present), "\x00").Run(ctx); err != nil {
				return err
			}
			index, err := scratch.readIndex(ctx)
			maps.Insert(entries, index.All())
			return err
		})
	}
	maps.Copy(entries, pointers)
	for i := range changes {
		changes[i].To = entries[changes[i].Path]
	}
	return changes, err
}

// withIndex calls use with r on a temporary index, which holds each change's To.
func (r *Repo) withIndex(ctx context.Context, changes []Change, use func(*Repo) error) error {
	dir, err := os.MkdirTemp("", "postern-index-")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(dir) }()
	scratch := r.With("GIT_INDEX_FILE="+filepath.Join(dir, "index"), "GIT_CONFIG_PARAMETERS='core.sparseCheckout=false'")
	if err := scratch.Stage(ctx, Only(changes, func(c Change) bool { return c.To.Exists() })); err != nil {
		return err
	}
	return use(scratch)
}

// WithTree calls use with r on a temporary index that holds tree.
func (r *Repo) WithTree(ctx context.Context, tree OID, use func(*Repo) error) error {
	changes, err := r.Diff(ctx, r.EmptyTree(), tree)
	if err != nil {
		return err
	}
	return r.withIndex(ctx, changes, use)
}

// Ignored returns the paths of those changes that git's ignore lists match.
func (r *Repo) Ignored(ctx context.Context, changes []Change) (ignored []string, err error) {
	if len(changes) == 0 {
		return nil, nil
	}
	err = r.withIndex(ctx, changes, func(scratch *Repo) (err error) {
		ignored, err = scratch.Git("ls-files", "-z", "--cached", "--ignored", "--exclude-standard").Records(ctx)
		return err
	})
	for i, path := range ignored {
		ignored[i] = strings.TrimPrefix(path, r.Prefix)
	}
	return ignored, err
}

// Stage puts each change's To in the index.
func (r *Repo) Stage(ctx context.Context, changes []Change) error {
	if len(changes) == 0 {
		return nil
	}
	var removed, added []string
	for _, change := range changes {
		if change.To.Exists() {
			added = append(added, fmt.Sprintf("%s %s\t%s", change.To.Mode, change.To.OID, r.Prefix+change.Path))
		} else {
			removed = append(removed, fmt.Sprintf("0 %s\t%s", r.orZero(""), r.Prefix+change.Path))
		}
	}
	return Given(r.Git("update-index", "-z", "--index-info"), append(removed, added...), "\x00").Run(ctx)
}

// StillThere returns the files that base has and files lacks, and that are on disk all
// the same. They have become ignored or are withheld, which must not pass for a deletion.
func (r *Repo) StillThere(ctx context.Context, base, files OID) ([]Change, error) {
	changes, err := r.Diff(ctx, files, base)
	disk := r.disk()
	return Only(changes, func(c Change) bool { return !c.From.Exists() && disk.HasBlob(c.Path) }), err
}

// disk looks at the files under dir, and follows no link on the way to one.
type disk struct {
	dir     string
	folders map[string]bool
}

func (r *Repo) disk() disk { return disk{r.Dir(), map[string]bool{".": true}} }

// Lstat returns nil if nothing is at name, or if its parent is not a real folder.
func (d disk) Lstat(name string) (fs.FileInfo, error) {
	if !d.isFolder(path.Dir(name)) {
		return nil, nil
	}
	info, err := os.Lstat(filepath.Join(d.dir, name))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return info, err
}

func (d disk) isFolder(name string) bool {
	if _, known := d.folders[name]; !known {
		info, _ := d.Lstat(name)
		d.folders[name] = info != nil && info.IsDir()
	}
	return d.folders[name]
}

// HasBlob reports whether a regular file or a link is at name. If that cannot be known
// it says yes, so that git fails on the file and it is not taken for deleted.
func (d disk) HasBlob(name string) bool {
	info, err := d.Lstat(name)
	return err != nil || info != nil && (info.Mode().IsRegular() || info.Mode().Type() == fs.ModeSymlink)
}
