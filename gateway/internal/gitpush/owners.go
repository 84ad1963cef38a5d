package gitpush

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
)

// maxAsked bounds the branches of one push about which the server is asked.
const maxAsked = 16

var (
	errNotCreated = errors.New("they did not create this one")
	errReplaced   = errors.New("someone else has since rewritten this one, or made it anew")
	errMerged     = errors.New("their work on this one has been merged, and someone else has changed it since")
	errStale      = errors.New("this one has changed since it was fetched")
	errTooMany    = fmt.Errorf("one push can delete, or follow others' commits on, only %d of them", maxAsked)
)

// owners decides which branches of one push belong to the project.
//
// A name is not enough, since a person may use it again after the branch was deleted. A
// branch is the project's while it is at the commit that a sandbox last pushed, or while
// others have only added to that commit and no branch of theirs has taken it in.
type owners struct {
	branches *Branches
	server   Server
	repo     string
	push     *Push

	// tips holds what was last pushed to the branches that are remembered, unless tipsErr is set.
	tips    map[string]string
	tipsErr error
	// asked holds the outcome for each branch about which the server was asked.
	asked map[string]error
}

func newOwners(branches *Branches, server Server, repo string, push *Push) (*owners, error) {
	var refs []string
	for _, command := range push.Commands {
		refs = append(refs, command.Ref)
	}
	slices.Sort(refs)
	refs = slices.Compact(refs)
	// The server's report would not say which of the two commands it carried out.
	if len(refs) < len(push.Commands) {
		return nil, errors.New("it names a ref twice")
	}
	o := &owners{branches: branches, server: server, repo: repo, push: push, asked: map[string]error{}}
	o.tips, o.tipsErr = branches.tips(repo, refs)
	return o, nil
}

// check returns why the command's branch is not the project's, or nil. It can trust
// command.Old, because the server refuses the command if that is not true.
func (o *owners) check(command Command) error {
	tip := o.tips[command.Ref]
	outcome, wasAsked := o.asked[command.Ref]
	switch {
	case command.Creates(), command.Old == tip && !command.Deletes():
		return nil
	case o.tipsErr != nil:
		return fmt.Errorf("the list of those cannot be read: %w", o.tipsErr)
	case tip == "":
		return errNotCreated
	case wasAsked:
		return outcome
	case len(o.asked) == maxAsked:
		return errTooMany
	}
	o.asked[command.Ref] = o.ask(command, tip)
	return o.asked[command.Ref]
}

// ask has the server tell whether a branch that was left at tip is still the same branch.
func (o *owners) ask(command Command, tip string) error {
	unanswered := func(err error) error {
		return fmt.Errorf("the server cannot tell whether this one is still theirs: %w", err)
	}
	h := history{server: o.server, sampleID: tip}
	heads, err := h.heads()
	switch {
	case err != nil:
		return unanswered(err)
	case heads[command.Ref] != command.Old: // git does not check Old in every deletion
		return errStale
	case command.Old == tip:
		return nil
	}
	builtOn, err := h.contains(map[string]string{command.Ref: command.Old}, tip)
	if err != nil {
		return unanswered(err)
	} else if !builtOn {
		return errReplaced
	}
	own, err := o.branches.tips(o.repo, slices.Collect(maps.Keys(heads)))
	if err != nil {
		return err
	}
	maps.DeleteFunc(heads, func(ref, head string) bool { return ref == command.Ref || own[ref] == head })
	merged, err := h.contains(heads, tip)
	if err != nil {
		return unanswered(err)
	} else if merged {
		return errMerged
	}
	return nil
}

// note stores those of the commands for the refs in done that were for the project's branches.
func (o *owners) note(done map[string]bool) error {
	own := slices.DeleteFunc(slices.Clone(o.push.Commands), func(command Command) bool {
		outcome, wasAsked := o.asked[command.Ref]
		isOwn := command.Creates() || command.Old == o.tips[command.Ref] || wasAsked && outcome == nil
		return !done[command.Ref] || !isOwn || !strings.HasPrefix(command.Ref, "refs/heads/")
	})
	if len(own) == 0 {
		return nil
	}
	return o.branches.note(o.repo, own)
}
