package workcopy

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/postern-sandbox/postern/internal/checkout"
)

// maxUndos is how many applies can be undone.
const maxUndos = 10

// ApplyOptions says what Apply brings, and where.
type ApplyOptions struct {
	// Paths are in the folder. With any, only the files there are brought, and no commit.
	Paths []string
	// Branch, if set, is a new branch to put all the work on. No file is touched.
	Branch string
	// Confirm is shown what would be done, and returns nil to go ahead.
	Confirm func(Review) error
}

// Apply brings the agent's work into your folder, all of it or none. It fails with a
// *Conflict if both have changed the same lines. With nothing to bring it returns an empty Review.
func (c *Copy) Apply(ctx context.Context, opts ApplyOptions) (review Review, err error) {
	err = c.run(ctx, func(s *session) error {
		if err := s.lookAtWork(ctx, opts.Paths); err != nil {
			return err
		}
		if opts.Branch == "" {
			if err := s.idle(len(opts.Paths) == 0); err != nil {
				return err
			}
		}
		var plans []*applyPlan
		var conflicts []string
		for _, p := range s.parts {
			plan, err := s.planApply(ctx, p, opts)
			if err != nil {
				return err
			}
			plans, conflicts = append(plans, plan), append(conflicts, p.inFolder(plan.conflicts)...)
		}
		if len(conflicts) > 0 {
			advice := "`postern sync --conflicts` lets the agent resolve that"
			if !s.root().private {
				advice += ", and `postern apply --branch NAME` puts its work on a branch"
			}
			return &Conflict{conflicts, advice}
		}
		for _, plan := range plans {
			if err := s.review(ctx, plan, &review); err != nil {
				return err
			}
		}
		if review.Empty() {
			return nil
		}
		if err := opts.Confirm(review); err != nil {
			return err
		}
		return s.carryOut(ctx, plans)
	})
	return review, err
}

// applyPlan is what Apply would do to one part.
type applyPlan struct {
	*combination
	work work
	move checkout.Move
	// next is the base afterwards.
	next base
}

func (s *session) planApply(ctx context.Context, p *part, opts ApplyOptions) (*applyPlan, error) {
	w, err := s.offer(ctx, p, opts.Paths)
	if err != nil {
		return nil, err
	}
	plan := &applyPlan{combination: p.combining(ctx, w.offered, false), work: w, next: p.base}
	taken, err := p.takenBranches(ctx)
	switch {
	case err != nil:
	case opts.Branch != "":
		err = s.planBranch(ctx, plan, opts.Branch, taken)
	case len(opts.Paths) > 0:
		plan.next.Files, err = w.offered.Files, plan.files(ctx)
	default:
		err = plan.everything(ctx, taken)
	}
	if err != nil || len(plan.conflicts) > 0 {
		return plan, err
	}
	if plan.move, err = p.move(ctx, p.yours, plan.result); err != nil {
		return nil, err
	}
	plan.move.Branch = p.status.Branch
	plan.move.Refs = append(plan.move.Refs, plan.asideRefs(asideFromAgent+s.Name+"/", p.status.Refs)...)
	// A repository of yours that became a submodule would go to the agent with the next sync.
	for _, change := range slices.Concat(plan.move.Files, plan.move.Index) {
		name := path.Join(p.path, change.Path)
		if change.To.Mode == checkout.ModeSubmodule && change.From.Mode != checkout.ModeSubmodule && holdsRepository(p, change.Path) && s.partAt(name) == nil {
			return nil, explainBlocked(&checkout.Blocked{Unknown: []string{name}})
		}
	}
	plan.move.Tracks, err = plan.newlyTracked(ctx)
	return plan, err
}

// newlyTracked returns what Move.Tracks needs. If an ignored or withheld file of yours
// became tracked, the next sync would give it to the agent.
func (plan *applyPlan) newlyTracked(ctx context.Context) ([]checkout.Change, error) {
	changing := setOf(checkout.Paths(plan.move.Files))
	tracks := checkout.Only(plan.move.Index, func(c checkout.Change) bool { return !c.From.Exists() && !changing[c.Path] })
	if len(tracks) == 0 {
		return nil, nil
	}
	untracked, err := plan.Diff(ctx, plan.yours.Index, plan.yours.Files)
	known := map[string]checkout.Entry{}
	for _, change := range untracked {
		known[change.Path] = change.To
	}
	for i, change := range tracks {
		tracks[i].From, tracks[i].To = known[change.Path], known[change.Path]
	}
	return tracks, err
}

func (plan *applyPlan) everything(ctx context.Context, taken func(string) bool) error {
	if err := plan.all(ctx, taken); err != nil {
		return err
	}
	plan.next.Snapshot, plan.next.Branched = plan.work.offered, nil
	// You have not taken a branch that was set aside.
	plan.next.Branches = maps.Clone(plan.next.Branches)
	for name := range plan.aside {
		plan.next.Branches[name] = plan.base.Branches[name]
	}
	if plan.filesOnly {
		plan.next.Index = plan.agent.Committed
		return nil
	}
	// You do not get the agent's index, so the base keeps the one that both had.
	index, err := plan.restage(ctx, plan.base.Snapshot, plan.agent.Committed)
	plan.next.Index = index.tree
	return err
}

// takenBranches returns a test for the branches that apply must not move or create: those that
// are checked out, and new ones that git would take for something else.
func (p *part) takenBranches(ctx context.Context) (func(name string) bool, error) {
	records, err := p.Git("worktree", "list", "--porcelain", "-z").Records(ctx)
	return func(name string) bool {
		first, _, _ := strings.Cut(name, "/")
		// Git would take a branch origin/main for the remote's, and one named like an ID for that commit.
		shadows := p.status.Refs["refs/tags/"+name] != "" || first != name && (first == "refs" || first == "postern" || p.Config.Get("remote."+first+".url") != "") ||
			checkout.OID(name).Valid() || strings.HasSuffix(name, "HEAD") || name[0] == '-' || name == "@"
		return slices.Contains(records, "branch refs/heads/"+name) || shadows && p.yours.Branches[name] == ""
	}, err
}

// planBranch puts the agent's commits on a new branch, with one more for what it has not committed.
func (s *session) planBranch(ctx context.Context, plan *applyPlan, name string, taken func(string) bool) error {
	p, offered := plan.part, plan.work.offered
	w, err := s.workOf(ctx, p, nil)
	switch {
	case err != nil || w.Empty():
		return err
	case p.private:
		return fmt.Errorf("%s is no git repository, so it can have no branch: use `postern apply` by itself", p.Dir())
	case !validRefName(name) || taken(name) && p.status.Branches[name] == "":
		return fmt.Errorf("%q cannot be the name of a branch: choose another", name)
	case clashes(name, p.status.Branches):
		return fmt.Errorf("the branch %s exists%s, or one that stands in its way: choose another name", name, p.within())
	}
	tip, tree := offered.Head, offered.Files
	if p.filesOnly {
		tip = cmp.Or(p.base.Outer, p.status.Head)
		if tree, err = p.graft(ctx, tip, tree); err != nil {
			return err
		}
	}
	if tree != offered.Committed || tip == "" {
		if tip, err = p.commit(ctx, "Uncommitted work from the sandbox "+s.Name, tree, tip); err != nil {
			return err
		}
	}
	plan.result.Branches[name], plan.next.Branched = tip, &branched{tip, offered}
	plan.next.Branched.Work.Branches = nil
	for other := range offered.Branches {
		if !p.filesOnly && other != offered.Branch && other != name {
			plan.branch(other, taken)
		}
	}
	return plan.history.err
}

// graft returns the tree of commit, with tree in the place of the subfolder.
func (p *part) graft(ctx context.Context, commit, tree checkout.OID) (checkout.OID, error) {
	top, err := p.treeOf(ctx, commit)
	if err != nil {
		return "", err
	}
	return p.Edit(ctx, top, []checkout.Change{{Path: path.Clean(p.Prefix), To: checkout.Entry{Mode: checkout.ModeTree, OID: tree}}})
}

// carryOut moves your folder, and with it the bases and what Undo needs.
func (s *session) carryOut(ctx context.Context, plans []*applyPlan) error {
	number := slices.Max(append(s.root().undoNumbers(), 0)) + 1
	var moves []checkout.Move
	for _, plan := range plans {
		p, move := plan.part, plan.move
		record := applied{Before: p.yours, After: plan.result, Base: p.base, Work: plan.work.offered}
		record.Before.Branches, record.After.Branches, record.Work.Branches = nil, nil, nil
		for _, ref := range move.Refs {
			if ref.Name != "HEAD" && ref.Name != "refs/heads/"+p.yours.Branch {
				record.Refs = append(record.Refs, movedRef(ref))
			}
		}
		var err error
		if record.Exact, err = p.exactBytes(ctx, move.Files); err != nil {
			return err
		}
		undo, err := store(ctx, p, undoRefs+strconv.Itoa(number), record, record.Before, record.After, record.Base.Snapshot, record.Work)
		next, nextErr := p.storeBase(ctx, plan.next)
		if err := cmp.Or(err, nextErr); err != nil {
			return err
		}
		move.Refs = append(move.Refs, undo, next)
		for _, old := range p.undoNumbers() {
			if old <= number-maxUndos || old > number {
				move.Refs = append(move.Refs, p.setRef(undoRefs+strconv.Itoa(old), ""))
			}
		}
		moves = append(moves, move)
	}
	return s.moveFolder(ctx, moves)
}

// exactBytes stores the files that are about to be replaced, where git's blob differs from their bytes.
func (p *part) exactBytes(ctx context.Context, changes []checkout.Change) (map[string]checkout.OID, error) {
	filters, err := p.WithoutIndex().FilterOf(ctx, checkout.Paths(changes))
	changes = checkout.Only(changes, func(c checkout.Change) bool {
		info, err := os.Lstat(filepath.Join(p.Dir(), c.Path))
		return c.From.IsFile() && err == nil && info.Mode().IsRegular() && filters[c.Path] != "lfs"
	})
	if err != nil || len(changes) == 0 {
		return nil, err
	}
	var files []string
	for _, change := range changes {
		files = append(files, checkout.Quote(p.Prefix+change.Path))
	}
	blobs, err := checkout.Given(p.Git("hash-object", "-w", "--no-filters", "--stdin-paths"), files, "\n").Lines(ctx)
	exact := map[string]checkout.OID{}
	for i, blob := range blobs {
		exact[changes[i].Path] = checkout.OID(blob)
	}
	return exact, err
}

// moveFolder changes your folder.
func (s *session) moveFolder(ctx context.Context, moves []checkout.Move) error {
	root := s.root()
	unlock, err := s.lockFolder(ctx, root)
	if err != nil {
		return err
	}
	defer unlock()
	var written []string
	for _, move := range moves {
		if p := s.partAt(move.Part); p.changesIgnoreList(ctx, move.Files) {
			if err := p.rememberIgnored(); err != nil {
				return err
			}
		}
		for _, change := range move.Files {
			written = append(written, filepath.Join(root.Dir(), move.Part, change.Path))
		}
	}
	moving := filepath.Join(s.StateDir, movingFile)
	if err := os.WriteFile(moving, nil, 0o600); err != nil {
		return err
	}
	kept, err := root.Perform(ctx, moves, root.opener)
	s.noteKept(kept)
	giveBack(root.Dir(), written...)
	if !errors.Is(err, checkout.ErrHalfDone) {
		_ = os.Remove(moving) // if it stays, the next command only looks once more
	}
	if blocked, ok := errors.AsType[*checkout.Blocked](err); ok {
		return explainBlocked(blocked)
	}
	return err
}

func (s *session) partAt(path string) *part {
	for _, p := range s.parts {
		if p.path == path {
			return p
		}
	}
	return nil
}

func explainBlocked(blocked *checkout.Blocked) error {
	return fmt.Errorf("nothing was changed, because it would overwrite files of yours that the agent did not get as they are now:%s\n"+
		"They are ignored, withheld, or were changed just now. Move them away and try again, "+
		"name only other paths, or use `postern apply --branch NAME`", listed(slices.Concat(blocked.Unknown, blocked.Changed)))
}
