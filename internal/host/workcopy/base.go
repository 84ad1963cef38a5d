package workcopy

import (
	"cmp"
	"context"

	"github.com/postern-sandbox/postern/internal/checkout"
)

// base is the last snapshot that both sides had. Its Branch is the one that the agent was on.
type base struct {
	checkout.Snapshot
	// Follows is your branch whose work the copy has checked out.
	Follows string `json:"follows,omitempty"`
	// Epoch changes each time that the copy takes your snapshot.
	Epoch string `json:"epoch"`
	// Outer is, for a subfolder, the commit that its repository was at then.
	Outer checkout.OID `json:"outer,omitempty"`
	// Branched is the work that has since been put on a branch.
	Branched *branched `json:"branched,omitempty"`
}

// branched is the agent's snapshot, and the commit of yours that holds it.
type branched struct {
	Commit checkout.OID      `json:"commit"`
	Work   checkout.Snapshot `json:"work"`
}

// storeBase returns the change of refs that makes b the base.
func (p *part) storeBase(ctx context.Context, b base) (checkout.RefChange, error) {
	outer := b.Snapshot
	outer.Head = b.Outer
	return store(ctx, p, baseRef, b, b.Snapshot, outer)
}

// guessBase serves when the refs of a copy are lost, as after a new clone. It takes the
// last commit that both have, so all else on either side counts as new.
func (p *part) guessBase(ctx context.Context) (guess base, err error) {
	guess = base{Snapshot: checkout.Snapshot{Branch: p.agent.Branch}, Follows: p.yours.Branch}
	if p.filesOnly && p.agent.Head != "" {
		guess.Head, err = p.Git("rev-list", "--max-parents=0", "--first-parent", string(p.agent.Head)).OID(ctx)
	} else {
		guess.Head, err = p.lastCommonCommit(ctx)
	}
	if err != nil {
		return guess, err
	}
	guess.Committed, err = p.treeOf(ctx, guess.Head)
	guess.Index, guess.Files = guess.Committed, guess.Committed
	return guess, err
}

// lastCommonCommit returns that of the two HEADs, or "" if they have none.
func (p *part) lastCommonCommit(ctx context.Context) (checkout.OID, error) {
	if p.agent.Head == "" || p.yours.Head == "" {
		return "", nil
	}
	commit, err := p.Git("merge-base", string(p.agent.Head), string(p.yours.Head)).OID(ctx)
	if checkout.Answered(err) {
		return "", nil
	}
	return commit, err
}

// advanceBase takes in the work that has reached both sides through git itself: by a merge of
// `apply --branch`, or by a push and a pull. What you then revert or resolve must not come again.
func (p *part) advanceBase(ctx context.Context) error {
	history := &ancestry{ctx: ctx, part: p}
	if b := p.base.Branched; b != nil && history.contains(p.status.Head, b.Commit) {
		p.base.Files, p.base.Branched = b.Work.Files, nil
		if !p.filesOnly {
			p.base.Branch, p.base.Head, p.base.Committed, p.base.Index = b.Work.Branch, b.Work.Head, b.Work.Committed, b.Work.Committed
		}
	}
	if p.filesOnly || p.yours.Head == p.base.Head || p.agent.Head == p.base.Head {
		return nil
	}
	common, err := p.lastCommonCommit(ctx)
	if err != nil || common == p.base.Head || !history.contains(common, p.base.Head) {
		return err
	}
	committed, err := p.treeOf(ctx, common)
	for _, tree := range []*checkout.OID{&p.base.Files, &p.base.Index} {
		carried, mergeErr := p.mergeTrees(ctx, p.base.Committed, *tree, committed)
		carried, settleErr := p.settle(ctx, carried, committed, always)
		if err := cmp.Or(err, mergeErr, settleErr); err != nil {
			return err
		}
		*tree = carried.tree
	}
	p.base.Head, p.base.Committed = common, committed
	return nil
}

func always(string) bool { return true }

// keepModes is for core.fileMode=false. It gives your files the modes that they have in the base, unless you have staged a new mode.
func (p *part) keepModes(ctx context.Context) error {
	if p.Config.Get("core.filemode") != "false" {
		return nil
	}
	staged, err := p.Diff(ctx, p.base.Index, p.yours.Index)
	changes, changesErr := p.Diff(ctx, p.base.Files, p.yours.Files)
	chosen := setOf(checkout.Paths(checkout.Only(staged, func(c checkout.Change) bool { return c.From.Mode != c.To.Mode })))
	changes = checkout.Only(changes, func(c checkout.Change) bool { return c.From.IsFile() && c.To.IsFile() && !chosen[c.Path] })
	for i := range changes {
		changes[i].To.Mode = changes[i].From.Mode
	}
	if err := cmp.Or(err, changesErr); err != nil {
		return err
	}
	p.yours.Files, err = p.Edit(ctx, p.yours.Files, changes)
	return err
}

// hasBranch reports whether the agent's branch brings you nothing new.
func (p *part) hasBranch(history *ancestry, name string) bool {
	tip := p.agent.Branches[name]
	if tip == p.base.Branches[name] || history.contains(p.yours.Branches[name], tip) {
		return true
	}
	for ref, commit := range p.status.Refs {
		if commit == tip && isAside(ref) {
			return true
		}
	}
	return false
}
