package workcopy

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/postern-sandbox/postern/internal/checkout"
)

// merged is the result of a merge of trees. A file that conflicts has markers in it.
type merged struct {
	tree      checkout.OID
	conflicts []string
	// ours and theirs are the commits that were merged. Git labels each side of a conflict with its ID.
	ours, theirs checkout.OID
}

// mergeTrees has git merge three ways.
func (p *part) mergeTrees(ctx context.Context, base, ours, theirs checkout.OID) (merged, error) {
	switch {
	case base == theirs || ours == theirs:
		return merged{tree: ours}, nil
	case base == ours:
		return merged{tree: theirs}, nil
	}
	// Before git 2.40, merge-tree takes only commits, and finds their base itself.
	root, err := p.note(ctx, "base", base)
	ours, oursErr := p.note(ctx, "ours", ours, root)
	theirs, theirsErr := p.note(ctx, "theirs", theirs, root)
	if err := cmp.Or(err, oursErr, theirsErr); err != nil {
		return merged{}, err
	}
	return p.mergeCommits(ctx, ours, theirs)
}

// nameSides replaces the IDs that label m's conflicts with "agent" for ours and "user" for theirs.
// They are in the markers, and in the names of files that made way for a folder.
func (p *part) nameSides(ctx context.Context, m merged) (merged, error) {
	names, conflicts := strings.NewReplacer(string(m.ours), "agent", string(m.theirs), "user"), setOf(m.conflicts)
	changes, err := p.Diff(ctx, m.ours, m.tree)
	if err != nil {
		return m, err
	}
	var edits []checkout.Change
	for _, change := range checkout.Only(changes, func(c checkout.Change) bool { return conflicts[c.Path] && c.To.IsBlob() }) {
		if name := names.Replace(change.Path); name != change.Path {
			edits = append(edits, checkout.Change{Path: change.Path}, checkout.Change{Path: name, To: change.To})
			continue
		}
		text, err := p.Git("cat-file", "blob", string(change.To.OID)).Output(ctx)
		if err == nil {
			change.To.OID, err = p.Git("hash-object", "-w", "--stdin").Reading(strings.NewReader(names.Replace(text))).OID(ctx)
		}
		if err != nil {
			return m, err
		}
		edits = append(edits, change)
	}
	for i, name := range m.conflicts {
		m.conflicts[i] = names.Replace(name)
	}
	m.tree, err = p.Edit(ctx, m.tree, edits)
	return m, err
}

func (p *part) mergeCommits(ctx context.Context, ours, theirs checkout.OID) (merged, error) {
	records, err := p.Git("merge-tree", "--write-tree", "-z", "--name-only", "--no-messages", string(ours), string(theirs)).Records(ctx)
	if err != nil && !checkout.Answered(err) || len(records) == 0 {
		return merged{}, err
	}
	result := merged{checkout.OID(records[0]), slices.DeleteFunc(records[1:], func(name string) bool { return name == "" }), ours, theirs}
	if err != nil && len(result.conflicts) == 0 {
		result.conflicts = []string{"."} // git has named no file
	}
	return result, nil
}

// overlay returns tree with the entries of from at the paths that take accepts.
func (p *part) overlay(ctx context.Context, tree, from checkout.OID, take func(path string) bool) (checkout.OID, error) {
	changes, err := p.Diff(ctx, tree, from)
	if err != nil {
		return "", err
	}
	taken := checkout.Only(changes, func(c checkout.Change) bool { return take(c.Path) })
	if len(taken) == len(changes) {
		return from, nil
	}
	return p.Edit(ctx, tree, taken)
}

// settle resolves each conflict for which may is true, by taking its entry from the tree from.
func (p *part) settle(ctx context.Context, m merged, from checkout.OID, may func(path string) bool) (settled merged, err error) {
	conflicts := setOf(m.conflicts)
	settled.conflicts = slices.DeleteFunc(slices.Clone(m.conflicts), may)
	if len(settled.conflicts) == len(m.conflicts) {
		return m, nil
	}
	settled.tree, err = p.overlay(ctx, m.tree, from, func(path string) bool { return conflicts[path] && may(path) })
	return settled, err
}

func setOf(paths []string) pathSet {
	set := make(pathSet, len(paths))
	for _, name := range paths {
		set[name] = true
	}
	return set
}

// differing returns the paths at which two trees differ.
func (p *part) differing(ctx context.Context, a, b checkout.OID) (pathSet, error) {
	changes, err := p.Diff(ctx, a, b)
	return setOf(checkout.Paths(changes)), err
}

// onlyStaged returns the paths at which s has content that is in its index, and neither in
// its files, nor in its last commit, nor in the index that both sides had.
func (p *part) onlyStaged(ctx context.Context, s checkout.Snapshot) (pathSet, error) {
	staged, err := p.differing(ctx, s.Committed, s.Index)
	for _, other := range []checkout.OID{s.Files, p.base.Index} {
		if err != nil || len(staged) == 0 {
			break
		}
		var differs pathSet
		differs, err = p.differing(ctx, other, s.Index)
		for name := range staged {
			if !differs[name] {
				delete(staged, name)
			}
		}
	}
	return staged, err
}

// restage returns the index that s should have after its HEAD has moved to the tree committed. Staged changes stay staged.
func (p *part) restage(ctx context.Context, s checkout.Snapshot, committed checkout.OID) (merged, error) {
	index, err := p.mergeTrees(ctx, s.Committed, s.Index, committed)
	if err != nil || len(index.conflicts) == 0 {
		return index, err
	}
	unique, err := p.onlyStaged(ctx, s)
	if err != nil {
		return index, err
	}
	return p.settle(ctx, index, committed, func(path string) bool { return !unique[path] })
}

func (p *part) treeOf(ctx context.Context, commit checkout.OID) (checkout.OID, error) {
	if commit == "" {
		return p.EmptyTree(), nil
	}
	return p.Git("rev-parse", "--verify", string(commit)+"^{tree}").OID(ctx)
}

// ancestry answers questions about commits, and keeps the first error.
type ancestry struct {
	ctx  context.Context
	part *part
	err  error
}

// contains reports whether commit is tip or one of its ancestors. Every history contains "".
func (a *ancestry) contains(tip, commit checkout.OID) bool {
	if commit == "" || tip == commit || tip == "" {
		return commit == "" || tip == commit
	}
	err := a.part.Git("merge-base", "--is-ancestor", string(commit), string(tip)).Run(a.ctx)
	if err != nil && !checkout.Answered(err) && a.err == nil {
		a.err = err
	}
	return err == nil
}
