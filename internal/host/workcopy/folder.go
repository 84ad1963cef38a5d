package workcopy

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/postern-sandbox/postern/internal/checkout"
	"github.com/postern-sandbox/postern/internal/contract"
)

// part is one repository of the user's folder, and its counterpart in the copy.
// Submodules and other repositories inside the folder are parts of their own.
type part struct {
	*checkout.Repo
	// path leads to it from the folder, and is "" for the outermost.
	path string
	// filesOnly is set where no history is copied: for a subfolder of a repository, and for a folder
	// without git. The latter is also private, which means that its repository is Postern's own.
	filesOnly, private bool
	// orphaned is set if the user's folder cannot be read.
	orphaned bool
	// refs is where the sandbox's refs start, and scratch is a folder for this session.
	refs, scratch string
	stored        map[string]storedRef

	status      *checkout.Status
	withheld    withheld
	onceIgnored pathSet
	// pinned are the files that your snapshot has as the base does, because they are ignored or withheld now.
	pinned []string
	// additions is the result of agentsAdditions.
	additions pathSet
	survey    checkout.Survey
	trees     forest

	yours, agent checkout.Snapshot
	base         base
}

func (p *part) inSandbox() string { return path.Join(contract.Workspace, p.path) }

// inFolder spells paths of p from the user's folder.
func (p *part) inFolder(paths []string) []string {
	full := make([]string, len(paths))
	for i, name := range paths {
		full[i] = path.Join(p.path, name)
	}
	return full
}

// lookAtFolder finds the parts, finishes an interrupted apply, and takes your snapshot of each.
func (s *session) lookAtFolder(ctx context.Context) error {
	root, err := s.findRoot(ctx)
	if err != nil {
		return err
	}
	unlock, err := s.lockFolder(ctx, root)
	if err != nil {
		return err
	}
	defer unlock()
	return s.addPart(ctx, root)
}

// lockFolder keeps other sandboxes' commands from the folder, and finishes what an interrupted one left.
func (s *session) lockFolder(ctx context.Context, root *part) (unlock func(), _ error) {
	if err := os.MkdirAll(root.StateDir(), 0o777); err != nil {
		return nil, err
	}
	unlock, err := s.lock(ctx, filepath.Join(root.StateDir(), "lock"))
	if err != nil {
		return nil, err
	}
	moving := filepath.Join(s.StateDir, movingFile)
	kept, err := root.Recover(ctx, root.opener)
	s.noteKept(kept)
	if err == nil && os.Remove(moving) == nil {
		s.say("An earlier change of your folder was interrupted, and has now been finished or dropped as a whole")
	}
	if err != nil {
		unlock()
		return nil, err
	}
	return unlock, nil
}

func (s *session) noteKept(kept []string) {
	for _, note := range kept {
		s.say("Warning: %s", note)
	}
}

func (p *part) opener(ctx context.Context, path string) (*checkout.Repo, error) {
	if path == "" {
		return p.Repo, nil
	}
	dir := filepath.Join(p.Dir(), path)
	return checkout.Open(ctx, dir, filepath.Join(dir, ".git"))
}

func (s *session) findRoot(ctx context.Context) (*part, error) {
	if err := checkGitVersion(ctx); err != nil {
		return nil, err
	}
	folder, err := filepath.EvalSymlinks(s.Folder)
	if err != nil {
		return nil, fmt.Errorf("the workspace's folder is gone: %w", err)
	}
	// A folder with the files HEAD, objects and refs passes for a repository, and an agent may have written those.
	found, err := checkout.Git(folder, "-c", "safe.bareRepository=explicit", "rev-parse", "--absolute-git-dir", "--show-toplevel", "--show-prefix").Lines(ctx)
	if failure, ok := errors.AsType[*checkout.Error](err); ok && strings.Contains(failure.Stderr, "not a git repository (or any") {
		return s.privateRoot(ctx, folder, folder)
	}
	if err != nil || len(found) != 3 {
		return nil, fmt.Errorf("git cannot work in %s (%w): mend that, or name another folder in agent.workspace", folder, err)
	}
	repo, err := checkout.Open(ctx, found[1], found[0])
	if err != nil {
		return nil, err
	}
	repo.Prefix = found[2]
	// A repository that ignores the whole folder has nothing to do with it.
	if repo.Prefix != "" && repo.Git("check-ignore", "--quiet", "./"+path.Clean(repo.Prefix)).Run(ctx) == nil {
		return s.privateRoot(ctx, folder, folder)
	}
	return &part{Repo: repo, filesOnly: repo.Prefix != ""}, nil
}

// checkGitVersion requires `git merge-tree --write-tree`.
func checkGitVersion(ctx context.Context) error {
	const need = "the private copy needs git 2.38 or later on this machine"
	text, err := checkout.Git("/", "version").Output(ctx)
	if errors.Is(err, exec.ErrNotFound) {
		return errors.New(need + ": install it")
	}
	var major, minor int
	if _, unread := fmt.Sscanf(text, "git version %d.%d", &major, &minor); unread == nil && major == 2 && minor < 38 {
		return fmt.Errorf("%s, and this is %d.%d: install a newer one", need, major, minor)
	}
	return err
}

// privateRoot returns Postern's own repository for folder, with top as its work tree.
func (s *session) privateRoot(ctx context.Context, folder, top string) (*part, error) {
	known, _ := os.ReadFile(filepath.Join(s.StateDir, repositoryFile)) // not there before the first copy
	gitDir := filepath.Join(s.FoldersDir, cmp.Or(string(known), fmt.Sprintf("%.12x.git", sha256.Sum256([]byte(folder)))))
	if err := os.MkdirAll(s.FoldersDir, 0o700); err != nil {
		return nil, err
	}
	if _, err := os.Stat(gitDir); err != nil {
		draft, err := os.MkdirTemp(s.FoldersDir, "new-")
		if err != nil {
			return nil, err
		}
		defer func() { _ = os.RemoveAll(draft) }()
		if err := checkout.Git(draft, "init", "--quiet", "--bare", "--template=", "--initial-branch=folder").Run(ctx); err != nil {
			return nil, err
		}
		_ = os.Rename(draft, gitDir) // another task may have been quicker; Open tells
	}
	repo, err := checkout.Open(ctx, top, gitDir)
	return &part{Repo: repo, filesOnly: true, private: true}, err
}

// addPart adds p, and then the repositories that lie in it.
func (s *session) addPart(ctx context.Context, p *part) error {
	s.parts = append(s.parts, p)
	if err := s.takeSnapshot(ctx, p); err != nil {
		return fmt.Errorf("reading %s: %w", p.Dir(), err)
	}
	for _, dir := range slices.Concat(p.status.Tracked.Paths(checkout.ModeSubmodule), p.status.Nested) {
		inner := &part{path: path.Join(p.path, dir)}
		if !holdsRepository(p, dir) || matches(s.Hide, inner.path) {
			continue
		}
		if p.wasIgnored(dir) && !p.status.Tracked.Get(dir).Exists() {
			p.withheld[dir] = formerlyIgnored
			continue
		}
		var err error
		if inner.Repo, err = s.root().opener(ctx, inner.path); err != nil {
			return fmt.Errorf("%s is a damaged repository: mend it, or add it to agent.hide: %w", inner.path, err)
		}
		if inner.CommonDir == p.CommonDir {
			continue // another work tree of the same repository
		}
		if err := s.addPart(ctx, inner); err != nil {
			return err
		}
	}
	return nil
}

func holdsRepository(p *part, dir string) bool {
	_, err := os.Lstat(filepath.Join(p.Dir(), dir, ".git"))
	return err == nil
}

// open prepares p for the session.
func (s *session) open(ctx context.Context, p *part) error {
	p.refs, p.scratch = "refs/postern/"+s.Name+"/", filepath.Join(p.CommonDir, "postern", "scratch-"+s.Name)
	s.cleanups = append(s.cleanups, func() error {
		err := os.RemoveAll(p.scratch)
		if !p.private {
			giveBack(p.Dir(), p.CommonDir)
		}
		return err
	})
	// This session holds the sandbox's lock, so what is here was left by one that was killed.
	stale, _ := filepath.Glob(filepath.Join(p.CommonDir, p.refs, "*.lock"))
	for _, leftover := range append(stale, p.scratch) {
		if err := os.RemoveAll(leftover); err != nil {
			return err
		}
	}
	return errors.Join(os.MkdirAll(p.scratch, 0o700), p.loadRefs(ctx))
}

// takeSnapshot fills in p's status, what is withheld of it, and yours.
func (s *session) takeSnapshot(ctx context.Context, p *part) (err error) {
	if err := s.open(ctx, p); err != nil {
		return err
	}
	if p.private {
		if err := s.forgetChanged(ctx, p); err != nil {
			return err
		}
	}
	if p.status, err = p.Status(ctx); err != nil {
		return err
	}
	admitted, err := s.screen(p)
	if err != nil {
		return err
	}
	if p.yours, err = p.Snapshot(ctx, p.status, admitted); err != nil {
		return err
	}
	if p.private {
		if err := p.remember(ctx); err != nil {
			return err
		}
	}
	if p.filesOnly {
		p.yours = checkout.Snapshot{Committed: p.yours.Committed, Index: p.yours.Index, Files: p.yours.Files}
	}
	return nil
}

// keepWithheld keeps a file that is now ignored or withheld from counting as deleted: your snapshot
// gets the base's version of it. A file that agent.hide now names does count as deleted.
func (s *session) keepWithheld(ctx context.Context, p *part, base checkout.OID) error {
	kept, err := p.StillThere(ctx, base, p.yours.Files)
	if err != nil {
		return err
	}
	kept = checkout.Only(kept, func(c checkout.Change) bool { return !matches(s.Hide, path.Join(p.path, c.Path)) })
	p.pinned = checkout.Paths(kept)
	for _, name := range p.pinned {
		delete(p.withheld, name)
	}
	p.yours.Files, err = p.Edit(ctx, p.yours.Files, kept)
	return err
}

// forgetChanged removes the changed, ignored and hidden files from a private repository's index, so
// that they are screened again. That index is only a cache, which spares reading every file each time.
func (s *session) forgetChanged(ctx context.Context, p *part) error {
	for _, lock := range []string{"index.lock", "HEAD.lock", "refs/heads/folder.lock"} {
		_ = os.Remove(filepath.Join(p.GitDir, lock)) // left by a command that was killed, if it is there
	}
	modified, err := p.Git("ls-files", "-z", "--modified").Records(ctx)
	ignored, ignoredErr := p.Git("ls-files", "-z", "--cached", "--ignored", "--exclude-standard").Records(ctx)
	all, allErr := p.Git("ls-files", "-z").Records(ctx)
	hidden := slices.DeleteFunc(all, func(name string) bool { return !matches(s.Hide, name) })
	var forgotten []checkout.Change
	for _, name := range slices.Concat(modified, ignored, hidden) {
		forgotten = append(forgotten, checkout.Change{Path: name})
	}
	return errors.Join(err, ignoredErr, allErr, p.Stage(ctx, forgotten))
}

// remember commits your snapshot in a private repository.
func (p *part) remember(ctx context.Context) error {
	added, err := p.Diff(ctx, p.yours.Index, p.yours.Files)
	if err == nil && len(added) > 0 {
		err = errors.Join(p.Stage(ctx, added), p.Git("update-index", "-q", "--refresh").Run(ctx))
	}
	if err != nil || p.yours.Files == p.yours.Committed {
		p.yours.Index = p.yours.Files
		return err
	}
	p.yours.Committed, p.yours.Index = p.yours.Files, p.yours.Files
	commit, err := p.note(ctx, "Your folder", p.yours.Files)
	if err != nil {
		return err
	}
	return p.Git("update-ref", "HEAD", string(commit)).Run(ctx)
}

// giveBack is for a command run with sudo. It gives the files that root has made under paths to the owner of folder.
func giveBack(folder string, paths ...string) {
	info, err := os.Stat(folder)
	if err != nil || os.Geteuid() != 0 || info.Sys().(*syscall.Stat_t).Uid == 0 {
		return
	}
	owner := info.Sys().(*syscall.Stat_t)
	claim := func(name string) {
		if info, err := os.Lstat(name); err == nil && info.Sys().(*syscall.Stat_t).Uid == 0 {
			_ = os.Lchown(name, int(owner.Uid), int(owner.Gid)) // a file system may have no owners
		}
	}
	for _, top := range paths {
		_ = filepath.WalkDir(top, func(name string, _ fs.DirEntry, _ error) error {
			claim(name)
			return nil
		})
		for dir := filepath.Dir(top); strings.HasPrefix(dir, folder+"/"); dir = filepath.Dir(dir) {
			claim(dir)
		}
	}
}
