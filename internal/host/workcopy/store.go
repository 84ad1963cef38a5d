package workcopy

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/postern-sandbox/postern/internal/checkout"
)

// The sandbox's refs, under refs/postern/SANDBOX/.
const (
	// agentRef is a commit of the agent's files when they were last looked at.
	agentRef = "agent"
	// baseRef holds a base, and undoRefs one applied for each number after it.
	baseRef  = "base"
	undoRefs = "undo/"
	// savedRefs hold the unapplied work of copies that were removed. Only the user deletes them.
	savedRefs = "saved/"
)

// formatVersion is that of the JSON in baseRef's and undoRefs' messages. Every later release must read it.
const formatVersion = 1

// applied is what Undo needs to know of an apply.
type applied struct {
	// Before and After are your snapshots.
	Before checkout.Snapshot `json:"before"`
	After  checkout.Snapshot `json:"after"`
	// Base is the one from before, and Work is the agent's snapshot.
	Base base              `json:"base"`
	Work checkout.Snapshot `json:"work"`
	// Refs are the changes of refs other than the one that was checked out.
	Refs []movedRef `json:"refs,omitempty"`
	// Exact holds the bytes of replaced files that git converts as it reads them.
	// No ref holds these blobs, as a filter may have decrypted them.
	Exact map[string]checkout.OID `json:"exact,omitempty"`
}

type movedRef struct {
	Name string       `json:"name"`
	From checkout.OID `json:"from,omitempty"`
	To   checkout.OID `json:"to"`
}

type envelope[T any] struct {
	Version int `json:"version"`
	Value   T   `json:"value"`
}

// storedRef is one of the sandbox's refs.
type storedRef struct {
	commit, tree checkout.OID
	parents      []checkout.OID
	body         string
}

func (p *part) loadRefs(ctx context.Context) error {
	fields, err := p.Git("for-each-ref", "--format=%(refname)%00%(objectname)%00%(tree)%00%(parent)%00%(body)%00",
		p.refs+agentRef, p.refs+baseRef, p.refs+undoRefs).Records(ctx)
	p.stored = map[string]storedRef{}
	for ; len(fields) >= 5; fields = fields[5:] {
		name := strings.TrimPrefix(strings.TrimSpace(fields[0]), p.refs)
		p.stored[name] = storedRef{checkout.OID(fields[1]), checkout.OID(fields[2]), checkout.IDs(strings.Fields(fields[3])), fields[4]}
	}
	return err
}

// load reads what store has written at the ref of that name.
func load[T any](p *part, name string) (T, error) {
	var stored envelope[T]
	err := json.Unmarshal([]byte(p.stored[name].body), &stored)
	if stored.Version > formatVersion {
		return stored.Value, fmt.Errorf("%s was written by a later release of Postern: use that", p.refs+name)
	}
	if err != nil {
		return stored.Value, fmt.Errorf("%[1]s is damaged: delete it with `git update-ref -d %[1]s`", p.refs+name)
	}
	return stored.Value, nil
}

// store returns the change that writes value at the ref of that name. The ref keeps the
// heads and trees of snapshots from git's garbage collection.
func store[T any](ctx context.Context, p *part, name string, value T, snapshots ...checkout.Snapshot) (checkout.RefChange, error) {
	var trees []checkout.Change
	var heads []checkout.OID
	for _, snapshot := range snapshots {
		heads = append(heads, snapshot.Head)
		for _, tree := range []checkout.OID{snapshot.Committed, snapshot.Index, snapshot.Files} {
			trees = append(trees, checkout.Change{Path: string(tree), To: checkout.Entry{Mode: checkout.ModeTree, OID: tree}})
		}
	}
	body, err := json.Marshal(envelope[T]{formatVersion, value})
	if err != nil {
		return checkout.RefChange{}, err
	}
	tree, err := p.Edit(ctx, p.EmptyTree(), trees)
	if err != nil {
		return checkout.RefChange{}, err
	}
	commit, err := p.note(ctx, "Postern's record of a sandbox: "+name+"\n\n"+string(body), tree, heads...)
	return p.setRef(name, commit), err
}

// setRef returns the change that points one of the sandbox's refs at commit, or deletes it.
func (p *part) setRef(name string, commit checkout.OID) checkout.RefChange {
	return checkout.RefChange{Name: p.refs + name, From: p.stored[name].commit, To: commit}
}

// undoNumbers returns those of the applies that can be undone, the latest last.
func (p *part) undoNumbers() (numbers []int) {
	for name := range p.stored {
		if number, err := strconv.Atoi(strings.TrimPrefix(name, undoRefs)); err == nil {
			numbers = append(numbers, number)
		}
	}
	slices.Sort(numbers)
	return numbers
}

// note makes a commit in Postern's own name.
func (p *part) note(ctx context.Context, message string, tree checkout.OID, parents ...checkout.OID) (checkout.OID, error) {
	own := p.With("GIT_AUTHOR_NAME=Postern", "GIT_AUTHOR_EMAIL=postern@localhost", "GIT_COMMITTER_NAME=Postern", "GIT_COMMITTER_EMAIL=postern@localhost")
	return commitTree(ctx, own, message, tree, parents)
}

// commit makes a commit for the user's history, in the user's name if git knows it.
func (p *part) commit(ctx context.Context, message string, tree checkout.OID, parents ...checkout.OID) (checkout.OID, error) {
	if p.Git("var", "GIT_AUTHOR_IDENT").Run(ctx) != nil || p.Git("var", "GIT_COMMITTER_IDENT").Run(ctx) != nil {
		return p.note(ctx, message, tree, parents...)
	}
	return commitTree(ctx, p.Repo, message, tree, parents)
}

func commitTree(ctx context.Context, r *checkout.Repo, message string, tree checkout.OID, parents []checkout.OID) (checkout.OID, error) {
	args := []string{"commit-tree", "--no-gpg-sign", string(tree)}
	for _, parent := range parents {
		if parent != "" && !slices.Contains(args, string(parent)) {
			args = append(args, "-p", string(parent))
		}
	}
	return r.Git(args...).Reading(strings.NewReader(message + "\n")).OID(ctx)
}
