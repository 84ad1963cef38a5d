package workcopy

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/postern-sandbox/postern/internal/checkout"
)

// Undone says what Undo took back.
type Undone struct {
	Changes
	// Notes say what stays, and where the work now is.
	Notes []string
}

// Undo takes the last apply back, and keeps what you have changed since. It needs no sandbox.
func (c *Copy) Undo(ctx context.Context) (Undone, error) { return c.undo(ctx, false) }

// UndoIfLatest is Undo for the default task, and refuses if another task has applied since.
func (c *Copy) UndoIfLatest(ctx context.Context) (Undone, error) { return c.undo(ctx, true) }

// requireLatestApply fails if a named task has applied later than this one, or within the same second.
func (p *part) requireLatestApply(ctx context.Context) error {
	tasks := strings.TrimSuffix(p.refs, "/") + "--"
	refs, err := p.Git("for-each-ref", "--count=1", "--sort=refname", "--sort=-committerdate", "--format=%(refname)", p.refs+undoRefs, tasks+"*/"+undoRefs+"*").Lines(ctx)
	if len(refs) == 0 || !strings.HasPrefix(refs[0], tasks) {
		return err
	}
	task, _, _ := strings.Cut(refs[0][len(tasks):], "/")
	return fmt.Errorf("the last apply was that of the task %s: take it back with `postern undo --task %[1]s`, or name another task, such as `--task default`", task)
}

func (c *Copy) undo(ctx context.Context, ifLatest bool) (undone Undone, err error) {
	err = c.run(ctx, func(s *session) error {
		if err := s.lookAtFolder(ctx); err != nil {
			return err
		}
		if ifLatest {
			if err := s.root().requireLatestApply(ctx); err != nil {
				return err
			}
		}
		numbers := s.root().undoNumbers()
		if len(numbers) == 0 {
			return errors.New("there is no apply to undo")
		}
		if err := s.idle(false); err != nil {
			return err
		}
		name := undoRefs + strconv.Itoa(numbers[len(numbers)-1])
		var moves []checkout.Move
		var conflicts []string
		for _, p := range s.parts {
			if _, took := p.stored[name]; !took {
				continue
			}
			u := &undoing{part: p, session: s, undone: &undone}
			move, err := u.plan(ctx, name)
			if err != nil {
				return err
			}
			moves, conflicts = append(moves, move), append(conflicts, p.inFolder(u.conflicts)...)
		}
		if len(conflicts) > 0 {
			return &Conflict{conflicts, "You have changed lines there that the apply brought. Take those changes back first, or mend the files by hand"}
		}
		return s.moveFolder(ctx, moves)
	})
	return undone, err
}

// undoing plans the undo of one part.
type undoing struct {
	*part
	session *session
	undone  *Undone
	applied
	conflicts []string
}

func (u *undoing) plan(ctx context.Context, name string) (move checkout.Move, err error) {
	if u.applied, err = load[applied](u.part, name); err != nil {
		return move, err
	}
	if err := u.session.keepWithheld(ctx, u.part, u.After.Files); err != nil {
		return move, err
	}
	result, err := u.revert(ctx)
	if err != nil {
		return move, err
	}
	if move, err = u.move(ctx, u.yours, result); err != nil {
		return move, err
	}
	reverted, err := u.revertRefs(ctx)
	if err != nil {
		return move, err
	}
	if move.Exact, err = u.exact(ctx, move.Files, result.Files); err != nil {
		return move, err
	}
	commits, err := u.commitsIn(ctx, u.yours.Head, result.Head)
	if err != nil {
		return move, err
	}
	u.undone.add(Changes{Commits: commits, Files: u.describeFiles(move.Files), Branches: u.describeRefs(reverted)})
	reopened, err := u.reopen(ctx, result.Head != u.yours.Head, reverted)
	move.Branch, move.Refs = u.status.Branch, slices.Concat(move.Refs, reverted, reopened, []checkout.RefChange{u.setRef(name, "")})
	return move, err
}

// takeBack returns tree without the change from before to after.
func (u *undoing) takeBack(ctx context.Context, tree, before, after checkout.OID) (checkout.OID, error) {
	result, err := u.mergeTrees(ctx, after, tree, before)
	u.conflicts = append(u.conflicts, result.conflicts...)
	return result.tree, err
}

// revert returns your snapshot without the apply.
func (u *undoing) revert(ctx context.Context) (result checkout.Snapshot, err error) {
	touched := u.Before.Files != u.After.Files || u.Before.Head != u.After.Head
	if touched && u.yours.Branch != u.After.Branch {
		return result, fmt.Errorf("the apply was made on %s%s: switch back to that first", cmp.Or(u.After.Branch, "a detached HEAD"), u.within())
	}
	result = u.yours
	result.Branches = maps.Clone(u.yours.Branches)
	if result.Files, err = u.takeBack(ctx, u.yours.Files, u.Before.Files, u.After.Files); err != nil || u.filesOnly || !touched {
		return result, err
	}
	if u.yours.Head != u.After.Head {
		u.undone.Notes = append(u.undone.Notes, "You have committed since the apply"+u.within()+", so every commit stays, and the work is taken out of the files alone")
		return result, nil
	}
	result.Head, result.Committed = u.Before.Head, u.Before.Committed
	if result.Head == "" {
		delete(result.Branches, result.Branch)
	} else if result.Branch != "" {
		result.Branches[result.Branch] = result.Head
	}
	// What you have staged just as it was applied is no change of yours.
	yourOwn, err := u.differing(ctx, u.After.Files, u.yours.Index)
	applied, appliedErr := u.differing(ctx, u.Before.Files, u.After.Files)
	if err := cmp.Or(err, appliedErr); err != nil {
		return result, err
	}
	index, err := u.overlay(ctx, u.yours.Index, u.After.Index, func(path string) bool { return applied[path] && !yourOwn[path] })
	if err == nil {
		result.Index, err = u.takeBack(ctx, index, u.Before.Index, u.After.Index)
	}
	return result, err
}

// revertRefs returns the changes that put the other branches back. It leaves those that you have since moved or checked out.
func (u *undoing) revertRefs(ctx context.Context) (changes []checkout.RefChange, _ error) {
	worktrees, err := u.Git("worktree", "list", "--porcelain", "-z").Records(ctx)
	for _, ref := range u.Refs {
		now := cmp.Or(u.status.Refs[ref.Name], u.status.Branches[strings.TrimPrefix(ref.Name, "refs/heads/")])
		if now == ref.To && !slices.Contains(worktrees, "branch "+ref.Name) {
			changes = append(changes, checkout.RefChange{Name: ref.Name, From: ref.To, To: ref.From})
		} else if now != "" {
			u.undone.Notes = append(u.undone.Notes, fmt.Sprintf("%s stays, because you have moved it or checked it out", ref.Name))
		}
	}
	return changes, err
}

// exact returns Move.Exact: the original bytes of each file that the undo restores completely.
func (u *undoing) exact(ctx context.Context, files []checkout.Change, result checkout.OID) (map[string]checkout.OID, error) {
	changedSince, err := u.differing(ctx, u.Before.Files, result)
	kept, keptErr := u.Existing(ctx, slices.Collect(maps.Values(u.Exact)))
	exact := map[string]checkout.OID{}
	for _, change := range files {
		if _, isKept := slices.BinarySearch(kept, u.Exact[change.Path]); isKept && !changedSince[change.Path] {
			exact[change.Path] = u.Exact[change.Path]
		}
	}
	return exact, cmp.Or(err, keptErr)
}

// reopen returns the changes of refs that make the work unapplied again. If the copy may no longer have the work, they save it.
func (u *undoing) reopen(ctx context.Context, rewound bool, reverted []checkout.RefChange) ([]checkout.RefChange, error) {
	if _, hasCopy := u.stored[baseRef]; !hasCopy {
		return u.saveWork(ctx, reverted)
	}
	next, err := load[base](u.part, baseRef)
	if err != nil {
		return nil, err
	}
	var refs []checkout.RefChange
	old, synced := u.Base.Snapshot, next.Epoch != u.Base.Epoch
	if synced { // the base has since become a snapshot of yours
		withWork, err := u.mergeTrees(ctx, u.Before.Files, next.Files, u.After.Files)
		lost := withWork.tree != next.Files || rewound && !(&ancestry{ctx: ctx, part: u.part}).contains(next.Head, u.After.Head)
		if err == nil && (lost || len(reverted) > 0) {
			refs, err = u.saveWork(ctx, reverted)
		}
		old = u.Before
		if err == nil {
			old.Files, err = u.takeBack(ctx, next.Files, u.Before.Files, u.After.Files)
		}
		if err != nil {
			return nil, err
		}
	}
	next.Files, next.Branched = old.Files, nil
	if rewound || u.Before.Head == u.After.Head && !synced {
		next.Head, next.Committed, next.Index = old.Head, old.Committed, old.Index
	}
	next.Branches = maps.Collect(maps.All(next.Branches))
	if rewound && u.After.Branch != "" {
		next.Branches[u.After.Branch] = u.Before.Head
	}
	for _, ref := range reverted {
		if name, isBranch := strings.CutPrefix(ref.Name, "refs/heads/"); isBranch {
			next.Branches[name] = ref.To
		}
	}
	change, err := u.storeBase(ctx, next)
	return append(refs, change), err
}

func (u *undoing) saveWork(ctx context.Context, reverted []checkout.RefChange) ([]checkout.RefChange, error) {
	branches := map[string]checkout.OID{}
	for _, ref := range reverted {
		branches[strings.TrimPrefix(ref.Name, "refs/")] = ref.From
	}
	refs, where, err := u.savedRefs(ctx, u.Work, branches, false)
	u.undone.Notes = append(u.undone.Notes, "The agent's copy may no longer have that work, so it is saved "+where)
	return refs, err
}
