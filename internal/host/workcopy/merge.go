package workcopy

import (
	"context"
	"slices"

	"github.com/postern-sandbox/postern/internal/checkout"
)

// merged is the result of a merge of trees. A file that conflicts has markers in it.
type merged struct {
	tree      checkout.OID
	conflicts []string
}

// mergeTrees has git merge three ways. The names label the two sides' lines in a conflict.
func (p *part) mergeTrees(ctx context.Context, base, ours, theirs checkout.OID, names ...string) (merged, error) {
	switch {
	case base == theirs || ours == theirs:
		return merged{tree: ours}, nil
	case base == ours:
		return merged{tree: theirs}, nil
	}
	// Before git 2.40, merge-tree takes only commits, and finds their base itself.
	root, err := p.note(ctx, "base", base)
	sides := []checkout.OID{ours, theirs}
	names = append(names, "ours", "theirs")
	for i := 0; i < len(sides) && err == nil; i++ {
		sides[i], err = p.note(ctx, names[i], sides[i], root)
		sides[i] += checkout.OID("^{/" + names[i] + "}") // still that commit; git prints it in the markers, where gainsMarkers looks for it
	}
	if err != nil {
		return merged{}, err
	}
	return p.mergeCommits(ctx, sides[0], sides[1])
}

func (p *part) mergeCommits(ctx context.Context, ours, theirs checkout.OID) (merged, error) {
	records, err := p.Git("merge-tree", "--write-tree", "-z", "--name-only", "--no-messages", string(ours), string(theirs)).Records(ctx)
	if err != nil && !checkout.Answered(err) || len(records) == 0 {
		return merged{}, err
	}
	result := merged{checkout.OID(records[0]), slices.DeleteFunc(records[1:], func(name string) bool { return name == "" })}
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

// settle takes from's entry for each conflict that may accepts, and leaves the others.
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

// restage returns the index of s once its HEAD has the tree committed. What is staged stays so.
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
