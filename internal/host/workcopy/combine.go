package workcopy

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/postern-sandbox/postern/internal/checkout"
)

// Where a branch arrives that cannot take its own name. As remote-tracking branches they are
// easy to merge, and are not carried back.
const (
	asideFromAgent = "refs/remotes/postern/"
	asideFromHost  = "refs/remotes/host/"
)

func isAside(ref string) bool { return strings.HasPrefix(ref, asideFromAgent) }

// side is yours or the agent's snapshot, as an input of a merge.
type side struct {
	checkout.Snapshot
	// switched is set if it has checked out another branch since the base.
	switched bool
}

// combination brings theirs into ours: the agent's work into your folder, or with toAgent the reverse.
type combination struct {
	*part
	history      ancestry
	ours, theirs side
	toAgent      bool
	// markers leaves conflicts in the files, and does not report them.
	markers bool

	result    checkout.Snapshot
	conflicts []string
	// rewound is set if ours loses commits from the branch that it has checked out.
	rewound bool
	// aside holds the branches of theirs that cannot take their own names.
	aside map[string]checkout.OID
}

func (p *part) combining(ctx context.Context, agent checkout.Snapshot, toAgent bool) *combination {
	c := &combination{part: p, history: ancestry{ctx: ctx, part: p}, toAgent: toAgent, aside: map[string]checkout.OID{},
		ours:   side{p.yours, p.yours.Branch != p.base.Follows},
		theirs: side{agent, agent.Branch != p.base.Branch}}
	if toAgent {
		c.ours, c.theirs = c.theirs, c.ours
	}
	c.result = c.ours.Snapshot
	c.result.Branches = maps.Collect(maps.All(c.ours.Branches))
	return c
}

// all combines HEAD, the other branches, the index and the files.
func (c *combination) all(ctx context.Context, taken func(name string) bool) error {
	if !c.filesOnly {
		if err := c.head(ctx); err != nil {
			return cmp.Or(c.history.err, err)
		}
		c.branches(taken)
		if err := cmp.Or(c.history.err, c.index(ctx)); err != nil {
			return err
		}
	}
	if err := c.files(ctx); err != nil || !c.filesOnly || !c.toAgent || c.survey.Busy != "" {
		return err
	}
	return c.commitYours(ctx)
}

// commitYours commits your files in a copy that does not have your history. Left
// uncommitted, they would be taken back by the agent's next `git checkout .`.
func (c *combination) commitYours(ctx context.Context) error {
	tree, err := c.mergeTrees(ctx, c.base.Files, c.agent.Committed, c.yours.Files)
	tree, settleErr := c.settle(ctx, tree, c.yours.Files, always)
	agentsOwn, differErr := c.differing(ctx, c.yours.Files, c.result.Files)
	if err := cmp.Or(err, settleErr, differErr); err != nil {
		return err
	}
	committed, err := c.overlay(ctx, tree.tree, c.yours.Files, func(path string) bool { return !agentsOwn[path] })
	if err != nil || committed == c.agent.Committed {
		return err
	}
	index, err := c.restage(ctx, c.agent, committed)
	if err != nil {
		return err
	}
	c.conflicts, c.result.Committed, c.result.Index = append(c.conflicts, index.conflicts...), committed, index.tree
	if c.markers && len(index.conflicts) > 0 {
		return c.errStaged(index.conflicts)
	}
	c.result.Head, err = c.note(ctx, "The user's changes", committed, c.agent.Head)
	if c.result.Branch != "" {
		c.result.Branches[c.result.Branch] = c.result.Head
	}
	return err
}

func (c *combination) errStaged(paths []string) error {
	return Diverged("the agent has staged changes that are not in its files, and that conflict with yours:" +
		listed(c.inFolder(paths)) + "\nHave it commit or unstage them")
}

func (c *combination) files(ctx context.Context) error {
	files, err := c.mergeTrees(ctx, c.base.Files, c.ours.Files, c.theirs.Files)
	if err == nil && c.toAgent && len(files.conflicts) > 0 {
		files, err = c.nameSides(ctx, files)
	}
	c.result.Files, c.conflicts = files.tree, append(c.conflicts, files.conflicts...)
	if err != nil || !c.markers || len(files.conflicts) == 0 {
		return err
	}
	// A binary file takes no markers, so the user's version goes beside it.
	marked, err := c.differing(ctx, c.ours.Files, files.tree)
	versions, versionsErr := c.Diff(ctx, files.tree, c.theirs.Files)
	conflicts := setOf(files.conflicts)
	versions = checkout.Only(versions, func(v checkout.Change) bool { return conflicts[v.Path] && !marked[v.Path] && v.To.IsBlob() })
	for i := range versions {
		versions[i].Path += "~user"
	}
	if err := cmp.Or(err, versionsErr); err != nil {
		return err
	}
	c.result.Files, err = c.Edit(ctx, files.tree, versions)
	return err
}

// head finds the commit that ours is to have checked out.
func (c *combination) head(ctx context.Context) (err error) {
	base, ours, theirs, contains := c.base.Head, c.ours.Head, c.theirs.Head, c.history.contains
	if theirs == base || theirs == ours || theirs == "" && !c.toAgent {
		return nil
	}
	// A side has left the base if it has rewritten its history, or gone to a branch that lacks the base.
	oursLeft, theirsLeft := !contains(ours, base), !contains(theirs, base)
	switch {
	case ours == base && (c.toAgent || !theirsLeft || !c.theirs.switched):
		c.result.Head, c.rewound = theirs, theirsLeft
	case oursLeft || theirsLeft:
		return c.errParted("one of you has rewritten or left the history that you shared")
	case contains(ours, theirs):
		return nil
	case contains(theirs, ours):
		c.result.Head = theirs
	case c.toAgent && c.theirs.switched:
		return c.errParted("the commits of your other branch are not to be mixed into its work")
	default:
		return c.mergeHeads(ctx)
	}
	c.result.Committed = c.theirs.Committed
	return nil
}

func (c *combination) errParted(why string) error {
	name := func(s checkout.Snapshot) string { return cmp.Or(s.Branch, fmt.Sprintf("the commit %.12s", s.Head)) }
	return Diverged(fmt.Sprintf("you are on %s and the agent is on %s%s, and %s. Do one of these:"+
		"\n  - switch back, if one of you has changed branch"+
		"\n  - take its commits with `postern apply --branch NAME`, or only its files with `postern apply .`; then `postern discard` starts the copy afresh",
		name(c.yours), name(c.agent), c.within(), why))
}

// within names the part in a message, unless it is the outermost.
func (p *part) within() string {
	if p.path == "" {
		return ""
	}
	return " (in " + p.path + ")"
}

func (c *combination) mergeHeads(ctx context.Context) error {
	if common, err := c.lastCommonCommit(ctx); common == "" {
		return cmp.Or(err, c.errParted("you have no commit in common"))
	}
	tree, err := c.mergeCommits(ctx, c.ours.Head, c.theirs.Head)
	if err == nil && len(tree.conflicts) > 0 {
		// Both may have committed a change that they shared uncommitted, and one then changed it further.
		var again merged
		if again, err = c.mergeTrees(ctx, c.base.Files, c.ours.Committed, c.theirs.Committed); err == nil {
			still := setOf(again.conflicts)
			tree, err = c.settle(ctx, tree, again.tree, func(path string) bool { return !still[path] })
		}
	}
	if err == nil && c.markers { // markers belong in the files, and never in a commit
		tree, err = c.settle(ctx, tree, c.theirs.Committed, always)
	}
	if err != nil {
		return err
	}
	// The user's line of commits is the first parent either way.
	message := "Merge the work of the sandbox " + strings.Split(c.refs, "/")[2]
	c.conflicts, c.result.Committed = append(c.conflicts, tree.conflicts...), tree.tree
	c.result.Head, err = c.commit(ctx, message, tree.tree, c.yours.Head, c.agent.Head)
	return err
}

// branches combines the branches that are not checked out. It neither moves nor creates one for which taken is true.
func (c *combination) branches(taken func(name string) bool) {
	// The copy follows you to another branch, unless the agent has commits of its own, or a branch that can go on.
	follow := c.toAgent && c.theirs.switched && (c.ours.Branch == c.base.Follows || c.rewound) && c.result.Head == c.theirs.Head
	names := slices.AppendSeq(slices.Collect(maps.Keys(c.theirs.Branches)), maps.Keys(c.base.Branches))
	for _, name := range slices.Compact(slices.Sorted(slices.Values(names))) {
		switch tip := c.theirs.Branches[name]; {
		case name == c.ours.Branch && !follow:
			if tip != c.base.Branches[name] && !c.history.contains(c.result.Head, tip) {
				c.aside[name] = tip
			}
		case !c.toAgent && name == c.theirs.Branch && name == c.base.Follows && c.history.contains(c.result.Head, tip):
			// You have left this branch, and take its commits on another.
		default:
			c.branch(name, taken)
		}
	}
	if follow && (c.theirs.Branch == "" || c.result.Branches[c.theirs.Branch] == c.theirs.Head) {
		c.result.Branch = c.theirs.Branch
	}
	if c.result.Branch != "" && c.result.Head != "" {
		c.result.Branches[c.result.Branch] = c.result.Head
	}
}

func (c *combination) branch(name string, taken func(name string) bool) {
	base, ours, theirs := c.base.Branches[name], c.ours.Branches[name], c.theirs.Branches[name]
	mayReplace := c.toAgent && ours == base // a branch of the user's is never rewound or deleted
	switch {
	case theirs == base || theirs == ours:
	case theirs == "":
		if mayReplace {
			delete(c.result.Branches, name)
		}
	case !mayReplace && c.history.contains(ours, theirs):
	case taken(name), ours == "" && clashes(name, c.result.Branches), !mayReplace && !c.history.contains(theirs, ours):
		c.aside[name] = theirs
	default:
		c.result.Branches[name] = theirs
	}
}

// clashes reports whether git could not create name beside refs: a ref is a file, so a/b excludes both a and A/B.
func clashes(name string, refs map[string]checkout.OID) bool {
	for other := range refs {
		shorter, longer := other+"/", name+"/"
		if len(shorter) > len(longer) {
			shorter, longer = longer, shorter
		}
		if strings.EqualFold(shorter, longer[:len(shorter)]) {
			return true
		}
	}
	return false
}

// index keeps what ours has staged. The copy also takes your index, where the agent has left its own alone.
func (c *combination) index(ctx context.Context) error {
	index, err := c.restage(ctx, c.ours.Snapshot, c.result.Committed)
	c.result.Index = index.tree
	if c.markers && err == nil && len(index.conflicts) > 0 {
		return c.errStaged(index.conflicts)
	}
	c.conflicts = append(c.conflicts, index.conflicts...)
	if err != nil || !c.toAgent {
		return err
	}
	staged, err := c.differing(ctx, c.base.Index, c.ours.Index)
	committed, committedErr := c.differing(ctx, c.base.Committed, c.ours.Committed)
	if err := cmp.Or(err, committedErr); err != nil {
		return err
	}
	c.result.Index, err = c.overlay(ctx, index.tree, c.theirs.Index, func(path string) bool { return !staged[path] && !committed[path] })
	return err
}

// move returns what takes a work tree from one snapshot to another.
func (p *part) move(ctx context.Context, from, to checkout.Snapshot) (checkout.Move, error) {
	move := checkout.Move{Part: p.path, Branch: from.Branch}
	files, err := p.Diff(ctx, from.Files, to.Files)
	index, indexErr := p.Diff(ctx, from.Index, to.Index)
	move.Files, move.Index = files, index
	names := slices.AppendSeq(slices.Collect(maps.Keys(from.Branches)), maps.Keys(to.Branches))
	for _, name := range slices.Compact(slices.Sorted(slices.Values(names))) {
		// Git cannot delete the branch a/b and make the branch a in one step.
		if from.Branches[name] != to.Branches[name] && (from.Branches[name] != "" || !clashes(name, from.Branches)) {
			move.Refs = append(move.Refs, checkout.RefChange{Name: "refs/heads/" + name, From: from.Branches[name], To: to.Branches[name]})
		}
	}
	if to.Branch == "" && (from.Head != to.Head || from.Branch != "") {
		move.Refs = append(move.Refs, checkout.RefChange{Name: "HEAD", From: from.Head, To: to.Head})
	} else if to.Branch != from.Branch {
		move.SwitchTo = to.Branch
	}
	return move, cmp.Or(err, indexErr)
}

// asideRefs returns the changes that put the branches set aside under prefix, among refs.
func (c *combination) asideRefs(prefix string, refs map[string]checkout.OID) (changes []checkout.RefChange) {
	used := map[string]bool{}
	for _, name := range slices.Sorted(maps.Keys(c.aside)) {
		flat := strings.ReplaceAll(name, "/", "-")
		ref := prefix + flat[:min(len(flat), 200)]
		for used[strings.ToLower(ref)] {
			ref += "+"
		}
		used[strings.ToLower(ref)] = true
		if refs[ref] != c.aside[name] {
			changes = append(changes, checkout.RefChange{Name: ref, From: refs[ref], To: c.aside[name]})
		}
	}
	return changes
}

// Conflict is a merge that git cannot make. Nothing has been changed.
type Conflict struct {
	Files []string
	// advice says how to go on.
	advice string
}

func (c *Conflict) Error() string {
	return "nothing was changed, because these files conflict:" + listed(slices.Compact(slices.Sorted(slices.Values(c.Files)))) + "\n" + c.advice
}
