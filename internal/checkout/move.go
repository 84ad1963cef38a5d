package checkout

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// stagingName is the folder in which a move's new files wait. It lies in the work
// tree, so that a rename can put them in place.
const stagingName = ".postern-staging"

// Move takes one work tree from a snapshot to another.
type Move struct {
	// Part is the work tree's folder, from that of the outermost one. It is "" for that one.
	Part         string
	Files, Index []Change
	Refs         []RefChange
	// Tracks are the files that enter the index and do not change. Each must be as its From says.
	Tracks []Change
	// Branch is the one that must be checked out now, or "" for none.
	Branch string
	// SwitchTo, if set, is the branch to check out.
	SwitchTo string
	// Exact holds blobs to write byte for byte, in place of what git would write at these paths.
	Exact map[string]OID
}

// RefChange moves a ref, by its full name or "HEAD". From is "" for a new one, and To for a deletion.
type RefChange struct {
	Name     string
	From, To OID
}

// Blocked is a move that would destroy something. Nothing has been changed.
type Blocked struct {
	// Unknown are files in the way that the snapshot lacks. Changed differ from the snapshot.
	Unknown, Changed []string
}

func (b *Blocked) Error() string {
	return fmt.Sprintf("%q are in the way", slices.Concat(b.Unknown, b.Changed))
}

// ErrRace says that git's own state is no longer that of the snapshot.
var ErrRace = errors.New("the index or a branch changed meanwhile, so nothing was done: try again")

// Perform makes all the moves or none. r is the outermost work tree, and must be locked
// against other calls. Once the journal is written, Recover can finish the moves.
// It returns what Recover does.
func (r *Repo) Perform(ctx context.Context, moves []Move, open Opener) (kept []string, err error) {
	staging := filepath.Join(r.Dir(), stagingName)
	j := journal{Prefix: r.Prefix}
	err = makeStaging(staging)
	for i := 0; i < len(moves) && err == nil; i++ {
		var part *Repo
		step := step{Move: moves[i]}
		if part, err = open(ctx, step.Part); err == nil {
			err = part.prepare(ctx, &step, filepath.Join(staging, strconv.Itoa(i)))
		}
		j.Steps = append(j.Steps, step)
	}
	if err == nil {
		err = r.commit(j, staging)
	}
	if err != nil {
		return nil, errors.Join(err, os.RemoveAll(staging))
	}
	return r.Recover(context.WithoutCancel(ctx), open)
}

// Opener returns the repository of a Move's Part.
type Opener func(ctx context.Context, part string) (*Repo, error)

func makeStaging(staging string) error {
	if err := os.Mkdir(staging, 0o700); err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(staging, ".gitignore"), []byte("*\n"), 0o644)
}

// prepare checks all that could stop a step, and writes its new files under staging.
func (r *Repo) prepare(ctx context.Context, s *step, staging string) error {
	if err := r.checkPaths(slices.Concat(s.Files, s.Index)); err != nil {
		return err
	}
	if err := r.checkFiles(ctx, s); err != nil {
		return err
	}
	if err := r.writeFiles(ctx, s, staging); err != nil {
		return err
	}
	return r.checkGit(ctx, s.Move)
}

// checkPaths refuses what git's own object checks cannot know of.
func (r *Repo) checkPaths(changes []Change) error {
	for _, change := range changes {
		if !filepath.IsLocal(change.Path) || IsReserved(change.Path) || inside(filepath.Join(r.Dir(), change.Path), r.CommonDir) {
			return fmt.Errorf("%q belongs to git or to Postern, and is never written", change.Path)
		}
	}
	return nil
}

func inside(name, dir string) bool {
	return strings.HasPrefix(strings.ToLower(name)+"/", strings.ToLower(dir)+"/")
}

// IsReserved reports whether some file system would take a part of name for .git, or for the staging folder.
func IsReserved(name string) bool {
	visible := strings.Map(func(r rune) rune {
		if r >= 0x200c && r <= 0x200f || r >= 0x202a && r <= 0x202e || r >= 0x206a && r <= 0x206f || r == 0xfeff {
			return -1 // HFS+ skips these
		}
		return r
	}, name)
	for part := range strings.FieldsFuncSeq(visible, func(r rune) bool { return r == '/' || r == '\\' }) {
		part, _, _ = strings.Cut(part, ":") // NTFS reads a stream's name here
		part = strings.TrimRight(part, ". ")
		if strings.EqualFold(part, ".git") || strings.EqualFold(part, "git~1") || strings.EqualFold(part, stagingName) {
			return true
		}
	}
	return false
}

// checkFiles fails with Blocked unless all that the step replaces or deletes is in the
// snapshot. It stamps those files first, so that a later change is noticed.
func (r *Repo) checkFiles(ctx context.Context, s *step) error {
	disk, blocked := r.disk(), &Blocked{}
	s.Stamps = map[string]stamp{}
	leaving := map[stamp]bool{} // by identity, as a file system may ignore case
	var present []Change
	for _, change := range slices.Concat(s.Files, s.Tracks) {
		info, err := disk.Lstat(change.Path)
		if err != nil {
			return err
		}
		if info == nil || info.IsDir() {
			continue
		}
		s.Stamps[change.Path] = stampOf(info)
		present = append(present, change)
		if change.From.IsBlob() && !change.To.IsBlob() {
			leaving[stampOf(info)] = true
		}
	}
	actual, err := r.hash(ctx, present, "--info-only") // an ignored file may hold a secret, and is not stored
	if err != nil {
		return err
	}
	for i, change := range present {
		switch now := actual[i].To.OID; {
		case now != "" && (now == change.From.OID || now == change.To.OID):
		case change.From.IsBlob():
			blocked.Changed = append(blocked.Changed, path.Join(s.Part, change.Path))
		case !leaving[s.Stamps[change.Path]]:
			blocked.Unknown = append(blocked.Unknown, path.Join(s.Part, change.Path))
		}
	}
	for _, change := range s.Files {
		obstacle, err := disk.obstacle(change, leaving)
		if err != nil {
			return err
		}
		if obstacle != "" {
			blocked.Unknown = append(blocked.Unknown, path.Join(s.Part, obstacle))
		}
	}
	if len(blocked.Unknown)+len(blocked.Changed) > 0 {
		blocked.Unknown = slices.Compact(blocked.Unknown)
		return blocked
	}
	return nil
}

// obstacle returns a file or link that stands where change needs a folder, or that lies
// in a folder where it needs a file. It fails if the nearest folder cannot be written.
func (d disk) obstacle(change Change, leaving map[stamp]bool) (found string, _ error) {
	below := change.Path
	for !d.isFolder(path.Dir(below)) {
		below = path.Dir(below)
	}
	if err := unix.Faccessat(unix.AT_FDCWD, filepath.Join(d.dir, path.Dir(below)), unix.W_OK, unix.AT_EACCESS); errors.Is(err, unix.EACCES) || errors.Is(err, unix.EROFS) {
		return "", fmt.Errorf("the folder of %q cannot be written: %w", change.Path, err)
	}
	info, err := d.Lstat(below)
	switch {
	case info == nil || !change.To.Exists():
		return "", err
	case below != change.Path && !leaving[stampOf(info)]:
		return below, nil
	case !info.IsDir() || !change.To.IsBlob():
		return "", nil
	}
	err = fs.WalkDir(os.DirFS(d.dir), below, func(name string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		if info, err := entry.Info(); err != nil || !leaving[stampOf(info)] {
			found = name
			return fs.SkipAll
		}
		return nil
	})
	return found, err
}

// writeFiles has git write the step's new files under staging.
func (r *Repo) writeFiles(ctx context.Context, s *step, staging string) error {
	blobs := Only(s.Files, func(c Change) bool { return c.To.IsBlob() })
	if len(blobs) == 0 {
		return nil
	}
	staged := filepath.Join(staging, r.Prefix)
	return r.withIndex(ctx, blobs, func(scratch *Repo) error {
		if err := scratch.Git("checkout-index", "--all", "--prefix="+staging+"/").Run(ctx); err != nil {
			return err
		}
		if _, err := scratch.expandPointers(ctx, staged, blobs, MaxBytes); err != nil {
			return err
		}
		for _, change := range blobs {
			if err := r.finishFile(ctx, change, filepath.Join(staged, change.Path), s.Exact[change.Path]); err != nil {
				return err
			}
		}
		return nil
	})
}

// finishFile gives a staged file its exact content, if any, and the permissions of the file that it replaces.
func (r *Repo) finishFile(ctx context.Context, change Change, staged string, exact OID) error {
	info, err := os.Lstat(staged)
	if err != nil {
		return fmt.Errorf("git refuses to write %q", change.Path)
	}
	if !info.Mode().IsRegular() {
		return nil
	}
	if exact != "" {
		if err := overwrite(staged, func(w io.Writer) error { return r.Git("cat-file", "blob", string(exact)).Into(ctx, w) }); err != nil {
			return err
		}
	}
	old, err := os.Lstat(filepath.Join(r.Dir(), change.Path))
	if err != nil || !old.Mode().IsRegular() || !change.From.IsFile() {
		return nil //nolint:nilerr // a new file keeps the mode that git gave it
	}
	mode := old.Mode().Perm()
	if change.From.Mode != change.To.Mode {
		mode &^= 0o111
		if change.To.Mode == ModeExecutable {
			mode |= mode & 0o444 >> 2
		}
	}
	return os.Chmod(staged, mode)
}

// checkGit fails unless the index and the refs are as the move expects, and free to change.
func (r *Repo) checkGit(ctx context.Context, move Move) error {
	for _, lock := range r.lockFiles(move) {
		if _, err := os.Lstat(lock); err == nil {
			return fmt.Errorf("another git command is at work, so nothing was done: try again, or if none runs, delete %s", lock)
		}
	}
	if len(move.Index) > 0 {
		index, err := r.readIndex(ctx)
		if err != nil {
			return err
		}
		// An entry that is only meant to be added is in no tree.
		if slices.ContainsFunc(move.Index, func(c Change) bool { return c.From.Exists() && index.Get(c.Path) != c.From }) {
			return ErrRace
		}
	}
	head, err := r.Git("symbolic-ref", "--quiet", "HEAD").Output(ctx)
	if err != nil && !Answered(err) {
		return err
	}
	_, overtaken, err := r.pendingRefs(ctx, move.Refs)
	if err == nil && (len(overtaken) > 0 || strings.TrimPrefix(strings.TrimSpace(head), "refs/heads/") != move.Branch) {
		return ErrRace
	}
	return err
}

// lockFiles returns those that git makes as it carries out move.
func (r *Repo) lockFiles(move Move) []string {
	locks := []string{filepath.Join(r.GitDir, "HEAD.lock"), filepath.Join(r.CommonDir, "packed-refs.lock")}
	if len(move.Index) > 0 {
		locks = append(locks, filepath.Join(r.GitDir, "index.lock"))
	}
	for _, ref := range move.Refs {
		locks = append(locks, filepath.Join(r.CommonDir, ref.Name+".lock"))
	}
	return locks
}

// pendingRefs returns the changes that are still to be made, and those whose ref someone else has moved meanwhile.
func (r *Repo) pendingRefs(ctx context.Context, refs []RefChange) (pending, overtaken []RefChange, _ error) {
	names := make([]OID, len(refs))
	for i, ref := range refs {
		names[i] = OID(ref.Name)
	}
	now, err := r.Describe(ctx, names)
	for i, object := range now {
		switch ref := refs[i]; {
		case object.OID == ref.From:
			pending = append(pending, ref)
		case object.OID != ref.To:
			overtaken = append(overtaken, ref)
		}
	}
	return pending, overtaken, err
}

// UpdateRefs makes all the changes, or fails if a ref is not at its From.
func (r *Repo) UpdateRefs(ctx context.Context, refs ...RefChange) error {
	if len(refs) == 0 {
		return nil
	}
	var lines []string
	for _, ref := range refs {
		lines = append(lines, fmt.Sprintf("update %s %s %s", ref.Name, r.orZero(ref.To), r.orZero(ref.From)))
	}
	return Given(r.Git("update-ref", "--no-deref", "-m", "postern", "--stdin"), lines, "\n").Run(ctx)
}

// Fill writes a snapshot's files and index into a work tree that has neither.
func (r *Repo) Fill(ctx context.Context, s Snapshot) error {
	parallel := r.With("GIT_CONFIG_PARAMETERS='checkout.workers=0'")
	if err := parallel.Git("read-tree", "--reset", "-u", string(s.Files)).Run(ctx); err != nil {
		return err
	}
	if r.LargeFiles().Any() {
		if err := r.fillLargeFiles(ctx); err != nil {
			return err
		}
	}
	unstage, err := r.Diff(ctx, s.Files, s.Index)
	if err != nil {
		return err
	}
	return r.Stage(ctx, unstage)
}
