package workcopy

import (
	"archive/tar"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/postern-sandbox/postern/internal/atomicfile"
	"github.com/postern-sandbox/postern/internal/checkout"
)

// delivery is one transfer to the copy: new parts are made, and the others are moved.
type delivery struct {
	*outbox
	stopProgress func()
	discarding   bool

	sent   manifest
	extras extras
	inits  []checkout.InitRequest
	fills  []checkout.FillRequest
	moves  []checkout.Move
	// bases are the changes of each part's refs to make once the copy has all.
	bases map[*part]checkout.RefChange
}

func (s *session) newDelivery() *delivery {
	d := &delivery{outbox: s.newOutbox(), sent: s.loadManifest(), extras: extras{}, bases: map[*part]checkout.RefChange{}}
	d.stopProgress = d.progress.show(s.Progress)
	return d
}

// deliver takes each part that the copy has to the result of its merge, and makes the others.
func (d *delivery) deliver(ctx context.Context, merges map[*part]*combination) error {
	if err := d.idle(false); err != nil {
		return err
	}
	fresh := d.root().survey.Absent
	if fresh {
		d.sent = manifest{Scanned: d.fingerprints()}
	}
	d.parts = slices.DeleteFunc(d.parts, func(p *part) bool {
		_, wasCopied := p.stored[baseRef]
		return p.survey.Plain || p.survey.Absent && wasCopied && !fresh && !d.discarding // the agent has removed it
	})
	for _, p := range d.parts {
		if err := d.prepare(ctx, p, merges[p]); err != nil {
			return err
		}
	}
	now := manifest{Sent: map[string]string{}, Named: d.leftOut(), Parts: d.sent.Parts}
	// What goes in now is not searched for a secret that is no longer configured.
	now.Scanned = slices.DeleteFunc(d.fingerprints(), func(mark string) bool { return !slices.Contains(d.sent.Scanned, mark) })
	for _, p := range d.parts[1:] {
		if !slices.Contains(now.Parts, p.path) {
			now.Parts = append(now.Parts, p.path)
		}
	}
	var changed, gone []string
	for _, name := range slices.Sorted(maps.Keys(d.extras)) {
		now.Sent[name] = d.extras[name].version
		if d.sent.Sent[name] != now.Sent[name] {
			changed = append(changed, name)
		}
	}
	for name := range d.sent.Sent {
		if _, stays := d.extras[name]; !stays && !d.agentsOwn(ctx, name) {
			gone = append(gone, name)
		}
	}
	if len(changed) > 0 {
		if err := d.addArchive(d.root().scratch, func(archive *tar.Writer) error { return d.extras.pack(archive, changed) }); err != nil {
			return err
		}
	}
	if err := d.send(ctx, fresh, gone); err != nil {
		return err
	}
	d.stopProgress()
	if news := slices.DeleteFunc(slices.Clone(now.Named), func(name string) bool { return slices.Contains(d.sent.Named, name) }); len(news) > 0 {
		d.say("These untracked files are left out of the agent's copy. To let one in, name it in agent.copy, or `git add` it:%s", listed(news))
	}
	return d.saveManifest(now)
}

// agentsOwn reports whether the agent has added the file name. No extra may replace or remove such a file.
func (d *delivery) agentsOwn(ctx context.Context, name string) bool {
	for _, p := range slices.Backward(d.parts) {
		if inner, inside := strings.CutPrefix(name, p.path+"/"); inside || p.path == "" {
			added, err := p.agentsAdditions(ctx)
			return err != nil || added[inner]
		}
	}
	return false
}

// agentsAdditions returns the files of the agent's snapshot that yours lacks.
func (p *part) agentsAdditions(ctx context.Context) (pathSet, error) {
	if p.additions != nil || p.survey.Absent {
		return p.additions, nil
	}
	changes, err := p.Diff(ctx, p.yours.Files, p.agent.Files)
	p.additions = setOf(checkout.Paths(checkout.Only(changes, func(c checkout.Change) bool { return !c.From.Exists() })))
	return p.additions, err
}

// leftOut describes the withheld files that the user may be surprised to miss.
func (d *delivery) leftOut() (notes []string) {
	why := map[reason]string{credential: "seems to hold a credential", formerlyIgnored: "was ignored until an apply changed .gitignore"}
	for _, p := range d.parts {
		for name, reason := range p.withheld {
			if _, sent := d.extras[path.Join(p.path, name)]; why[reason] != "" && !sent {
				notes = append(notes, fmt.Sprintf("%s (%s)", path.Join(p.path, name), why[reason]))
			}
		}
	}
	slices.Sort(notes)
	return notes
}

// prepare gathers and scans all that one part needs. merge is nil for a new one.
func (d *delivery) prepare(ctx context.Context, p *part, merge *combination) error {
	refs, err := d.sharedRefs(ctx, p)
	if err != nil {
		return err
	}
	next := base{Snapshot: p.yours, Follows: p.yours.Branch, Epoch: rand.Text()}
	if p.Prefix != "" {
		next.Outer = p.status.Head
	}
	var wants, haves []checkout.OID
	if merge == nil {
		start, err := p.startingPoint(ctx)
		if err == nil {
			err = d.prepareNew(ctx, p, start, refs)
		}
		if err != nil {
			return err
		}
		wants, next.Snapshot = slices.AppendSeq(start.Objects(), maps.Values(refs)), start
	} else {
		move, err := d.prepareMove(ctx, p, merge, refs)
		if err != nil {
			return err
		}
		wants = []checkout.OID{merge.result.Head, merge.result.Index, merge.result.Files}
		for _, ref := range move.Refs {
			wants = append(wants, ref.To)
		}
		if haves, err = p.Existing(ctx, slices.AppendSeq(p.agent.Objects(), maps.Values(p.survey.Refs))); err != nil {
			return err
		}
		next.Branch = merge.result.Branch
		if !merge.history.contains(merge.result.Head, p.yours.Head) { // the agent is on a branch that lacks the base
			next.Branch = p.base.Branch
		}
		if merge.result.Branch == p.base.Follows { // the copy may follow you later
			next.Follows = p.base.Follows
		}
	}
	if err := d.addObjects(ctx, p, wants, haves); err != nil {
		return err
	}
	if err := d.prepareExtras(ctx, p); err != nil {
		return err
	}
	d.bases[p], err = p.storeBase(ctx, next)
	return err
}

func (d *delivery) prepareNew(ctx context.Context, p *part, start checkout.Snapshot, refs map[string]checkout.OID) (err error) {
	request := checkout.InitRequest{Part: p.path, Format: p.Format, Refs: maps.Clone(refs), Symbolic: map[string]string{}, Branch: start.Branch, Head: start.Head}
	for name, commit := range start.Branches {
		request.Refs["refs/heads/"+name] = commit
	}
	if request.Config, err = p.settings(ctx); err != nil {
		return err
	}
	symbolic, err := p.Git("for-each-ref", "--format=%(refname) %(symref)", "refs/remotes/*/HEAD").Lines(ctx)
	for _, line := range symbolic {
		if name, target, _ := strings.Cut(line, " "); refs[target] != "" {
			request.Symbolic[name] = target
		}
	}
	d.inits, d.fills = append(d.inits, request), append(d.fills, checkout.FillRequest{Part: p.path, Snapshot: start})
	return errors.Join(err, d.checkText("a remote, a ref or a setting of "+p.Dir(), request))
}

func (d *delivery) prepareMove(ctx context.Context, p *part, merge *combination, refs map[string]checkout.OID) (checkout.Move, error) {
	move, err := p.move(ctx, p.agent, merge.result)
	if err != nil {
		return move, err
	}
	move.Refs = append(move.Refs, merge.asideRefs(asideFromHost, p.survey.Refs)...)
	// A tag is only ever added, and a remote-tracking branch only moved ahead: the agent may have fetched.
	for _, name := range slices.Sorted(maps.Keys(refs)) {
		theirs, yours := p.survey.Refs[name], refs[name]
		switch {
		case theirs == yours || strings.HasPrefix(name, asideFromHost):
		case theirs == "" && !clashes(name, p.survey.Refs),
			theirs != "" && strings.HasPrefix(name, "refs/remotes/") && (&ancestry{ctx: ctx, part: p}).contains(yours, theirs):
			move.Refs = append(move.Refs, checkout.RefChange{Name: name, From: theirs, To: yours})
		}
	}
	if len(move.Files)+len(move.Index)+len(move.Refs) > 0 || move.SwitchTo != "" {
		d.moves = append(d.moves, move)
	}
	return move, d.checkText("the name of a file or ref in "+p.Dir(), move)
}

func (d *delivery) prepareExtras(ctx context.Context, p *part) error {
	found := extras{}
	unignored, err := d.findExtras(p, found)
	if err != nil {
		return err
	}
	maps.DeleteFunc(found, func(name string, _ extra) bool { return !d.discarding && d.agentsOwn(ctx, name) })
	// An ignored file that both have had is in your snapshot.
	for _, name := range p.inFolder(p.pinned) {
		delete(found, name)
	}
	maps.Copy(d.extras, found)
	files := p.gitFiles(ctx)
	for _, name := range unignored {
		files["info/exclude"] = append(files["info/exclude"], literal(name)+"\n"...)
	}
	for name, content := range files {
		d.extras[path.Join(p.gitDir(), name)] = generated(content)
	}
	return nil
}

// send changes the copy, and then the bases.
func (d *delivery) send(ctx context.Context, fresh bool, gone []string) error {
	conn, err := d.connected()
	if err != nil {
		return err
	}
	call := calls{conn: conn}
	if fresh {
		// With no base, a copy that is marked as unfinished counts as none.
		if err := errors.Join(os.RemoveAll(filepath.Join(d.StateDir, manifestFile)), d.forgetRefs(ctx)); err != nil {
			return err
		}
		if root := d.root(); root.private {
			call.then(func() error {
				return atomicfile.Write(filepath.Join(d.StateDir, repositoryFile), []byte(filepath.Base(root.GitDir)), 0o600)
			})
		}
		do(&call, checkout.OpBegin, true)
	}
	for _, request := range d.inits {
		do(&call, checkout.OpInit, request)
	}
	call.then(func() error { return d.sendObjects(d.parts) })
	if len(gone) > 0 {
		do(&call, checkout.OpRemove, gone)
	}
	call.then(func() error { return d.sendArchives("") })
	d.progress.begin("writing its files", 0)
	for _, p := range d.copiedParts() {
		if d.discarding {
			do(&call, checkout.OpAbandon, checkout.FillRequest{Part: p.path, Snapshot: p.agent})
		}
	}
	if len(d.moves) > 0 {
		moved := do(&call, checkout.OpMove, d.moves)
		if len(moved.InTheWay) > 0 && d.discarding {
			do(&call, checkout.OpRemove, moved.InTheWay)
			moved = do(&call, checkout.OpMove, d.moves)
		}
		if len(moved.InTheWay) > 0 {
			return Diverged("your changes would overwrite files that the copy ignores, or that the agent has just changed:" + listed(moved.InTheWay) +
				"\nTry again, or remove them with `postern exec -- rm FILE`")
		}
		d.noteKept(moved.Kept)
	}
	for _, request := range d.fills {
		do(&call, checkout.OpFill, request)
	}
	for _, p := range slices.Backward(d.parts) {
		call.then(func() error { return p.UpdateRefs(ctx, p.setRef(baseRef, d.bases[p].To)) })
	}
	if fresh || d.root().survey.Unfinished {
		do(&call, checkout.OpEnd, true)
	}
	if call.err != nil {
		return fmt.Errorf("writing the agent's copy: %w", call.err)
	}
	return nil
}

// calls is a series of steps that ends at the first error.
type calls struct {
	conn *checkout.Conn
	err  error
}

func (c *calls) then(step func() error) {
	if c.err == nil {
		c.err = step()
	}
}

func do[In, Out any](c *calls, op checkout.Op[In, Out], in In) (out Out) {
	c.then(func() (err error) {
		out, err = op.Call(c.conn, in)
		return err
	})
	return out
}
