package workcopy

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/postern-sandbox/postern/internal/checkout"
)

// stranded names repositories in the copy whose work no snapshot carries.
type stranded []string

func (s stranded) Error() string {
	return "these folders of the copy are submodules or work trees that you do not have, and hold changes that only `postern cp` or a push takes out:" + listed(s)
}

// Save keeps all that the agent has done and you do not have, under refs that only you delete,
// and says where. It works also if your folder is gone or damaged. The agent should have stopped.
func (c *Copy) Save(ctx context.Context) error {
	return c.run(ctx, func(s *session) error {
		s.connect(ctx)
		err := s.lookAtFolder(ctx)
		if err == nil {
			err = s.lookAtCopy(ctx)
		} else if ctx.Err() == nil {
			s.say("Note: %v", err)
			err = s.lookWithoutFolder(ctx)
		}
		if err != nil {
			return err
		}
		return s.save(ctx)
	})
}

// lookWithoutFolder fetches the whole copy into a repository of Postern's own.
func (s *session) lookWithoutFolder(ctx context.Context) error {
	root, err := s.privateRoot(ctx, s.Folder, s.FoldersDir)
	if err != nil {
		return err
	}
	empty := root.EmptyTree()
	root.status, root.yours, root.orphaned = &checkout.Status{}, checkout.Snapshot{Committed: empty, Index: empty, Files: empty}, true
	s.parts = []*part{root}
	if err := s.open(ctx, root); err != nil {
		return err
	}
	return s.lookAtCopy(ctx)
}

func (s *session) save(ctx context.Context) error {
	var lost stranded
	for _, p := range s.copiedParts() {
		lost = append(lost, p.survey.Stranded...)
		if err := s.savePart(ctx, p); err != nil {
			return err
		}
	}
	if len(lost) > 0 {
		return lost
	}
	return nil
}

func (s *session) savePart(ctx context.Context, p *part) error {
	loose, err := s.fetchLoose(ctx, p)
	if err != nil {
		return unreadable{err}
	}
	work, history := p.agent, &ancestry{ctx: ctx, part: p}
	work.Branches = maps.Clone(work.Branches)
	maps.DeleteFunc(work.Branches, func(name string, tip checkout.OID) bool {
		return tip == work.Head || p.hasBranch(history, name)
	})
	files, err := p.Diff(ctx, p.base.Files, work.Files)
	files = checkout.Only(files, func(c checkout.Change) bool { return p.withheld[c.Path] != dotenv })
	staged, stagedErr := p.onlyStaged(ctx, work)
	hasCommits := !p.filesOnly && !history.contains(p.base.Head, work.Head) && !history.contains(p.yours.Head, work.Head)
	if err := errors.Join(err, stagedErr, history.err); err != nil {
		return err
	}
	sameFiles := len(files) == 0 || work.Files == p.yours.Files
	if sameFiles && !hasCommits && len(staged)+len(work.Branches)+len(loose) == 0 && !p.orphaned {
		return nil
	}
	refs, where, err := p.savedRefs(ctx, work, loose, len(staged) > 0)
	if err == nil {
		err = p.UpdateRefs(ctx, refs...)
	}
	if err == nil {
		s.say("The agent's unapplied work is saved %s", where)
	}
	return err
}

// fetchLoose fetches the commits that no snapshot has, and returns a name for each.
func (s *session) fetchLoose(ctx context.Context, p *part) (map[string]checkout.OID, error) {
	loose := map[string]checkout.OID{}
	for i, entry := range p.survey.Stash {
		loose[fmt.Sprint("stash/", i)] = entry
	}
	err := s.fetch(ctx, p, p.path, p.survey.Stash)
	for _, from := range slices.Sorted(maps.Keys(p.survey.Unnamed)) {
		for _, commit := range p.survey.Unnamed[from] {
			loose[fmt.Sprintf("other/%.12s", commit)] = commit
		}
		err = errors.Join(err, s.fetch(ctx, p, from, p.survey.Unnamed[from]))
	}
	return loose, err
}

// savedRefs returns the new refs that keep work, and words for where they are.
func (p *part) savedRefs(ctx context.Context, work checkout.Snapshot, loose map[string]checkout.OID, withIndex bool) (refs []checkout.RefChange, where string, err error) {
	prefix := p.refs + savedRefs + time.Now().Format("20060102-150405-") + strings.ToLower(rand.Text()[:3]) + "/"
	add := func(name string, commit checkout.OID) {
		refs = append(refs, checkout.RefChange{Name: prefix + name, To: commit})
	}
	tip := work.Head
	if work.Files != work.Committed || tip == "" {
		tip, err = p.note(ctx, "The agent's uncommitted work", work.Files, work.Head)
	}
	add("work", tip)
	if withIndex && err == nil {
		tip, err = p.note(ctx, "The agent's staged work", work.Index, work.Head)
		add("staged", tip)
	}
	for _, name := range slices.Sorted(maps.Keys(work.Branches)) {
		add("branches/"+name, work.Branches[name])
	}
	for name, commit := range loose {
		add(name, commit)
	}
	git := "git"
	if p.private || p.path != "" {
		git += fmt.Sprintf(" --git-dir=%q", p.CommonDir)
	}
	where = fmt.Sprintf("as %swork. To look at it: %s show %[1]swork", prefix, git)
	if len(refs) > 1 {
		where += fmt.Sprintf("\nIts other commits and its staged files lie beside that: %s for-each-ref %s", git, prefix)
	}
	return refs, where, err
}

// Forget drops what the host knows of a copy that is being deleted. Saved work stays, and so does what Undo needs.
func (c *Copy) Forget(ctx context.Context) error {
	return c.run(ctx, func(s *session) error {
		_ = s.lookAtFolder(ctx) // the parts that it finds are enough
		err := s.forgetRefs(ctx)
		if err == nil {
			err = s.removeUnusedRepository(ctx)
		}
		return errors.Join(err, os.RemoveAll(filepath.Join(c.StateDir, manifestFile)), os.RemoveAll(filepath.Join(c.StateDir, repositoryFile)))
	})
}

func (s *session) forgetRefs(ctx context.Context) error {
	for _, p := range s.parts {
		for _, name := range []string{baseRef, agentRef} {
			if _, exists := p.stored[name]; exists {
				if err := p.UpdateRefs(ctx, p.setRef(name, "")); err != nil {
					return err
				}
				delete(p.stored, name)
			}
		}
	}
	return nil
}

// removeUnusedRepository deletes the folder's private repository, if it has one that keeps nothing and that no other sandbox is working in.
func (s *session) removeUnusedRepository(ctx context.Context) error {
	if len(s.parts) == 0 || !s.root().private {
		return nil
	}
	root := s.root()
	unlock, err := s.lockFolder(ctx, root)
	if err != nil {
		return err
	}
	defer unlock()
	refs, err := root.ListRefs(ctx, "refs/postern")
	sessions, _ := filepath.Glob(filepath.Join(root.StateDir(), "scratch-*"))
	if err != nil || len(refs) > 0 || len(sessions) > 1 {
		return err
	}
	err = os.RemoveAll(root.GitDir)
	_ = os.Remove(s.FoldersDir) // if that was the last
	return err
}
