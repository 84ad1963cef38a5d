package workcopy

import (
	"context"
	"errors"

	"github.com/postern-sandbox/postern/internal/checkout"
)

// Create fills the volume with a copy of the folder. A copy that is there already is left as it is.
func (c *Copy) Create(ctx context.Context) error {
	return c.run(ctx, func(s *session) (err error) {
		d := s.newDelivery()
		defer d.stopProgress()
		defer func() {
			if err != nil { // the snapshot of a folder without git may hold what was refused
				err = errors.Join(err, s.removeUnusedRepository(context.WithoutCancel(ctx)))
			}
		}()
		if err := s.look(ctx); err != nil {
			return err
		}
		if !s.root().survey.Absent {
			return s.saveManifest(s.loadManifest())
		}
		return d.deliver(ctx, nil)
	})
}

// Synced says what Sync did.
type Synced struct {
	// Files counts those that changed in the copy, and Marked names those left with conflict markers.
	Files  int
	Marked []string
}

func (s Synced) String() string {
	if len(s.Marked) > 0 {
		return "The agent's copy has your changes, and these files now hold conflicts for it to resolve:" + listed(s.Marked)
	}
	return "The agent's copy has your changes: " + count(s.Files, "file") + " changed"
}

// Sync brings your later changes into the copy. On a conflict it fails with a *Conflict,
// unless markers lets it leave the conflict in the agent's files.
func (c *Copy) Sync(ctx context.Context, markers bool) (synced Synced, err error) {
	err = c.run(ctx, func(s *session) error {
		d := s.newDelivery()
		defer d.stopProgress()
		if err := s.look(ctx); err != nil {
			return err
		}
		if err := s.idle(true); err != nil {
			return err
		}
		merges := map[*part]*combination{}
		for _, p := range s.copiedParts() {
			merge := p.combining(ctx, p.agent, true)
			merge.markers = markers
			if err := merge.all(ctx, func(string) bool { return false }); err != nil {
				return err
			}
			merges[p], synced.Marked = merge, append(synced.Marked, p.inFolder(merge.conflicts)...)
		}
		if len(synced.Marked) > 0 && !markers {
			return &Conflict{synced.Marked, "`postern sync --conflicts` leaves conflict markers in the copy, for the agent to resolve"}
		}
		err := d.deliver(ctx, merges)
		for _, move := range d.moves {
			synced.Files += len(move.Files)
		}
		return err
	})
	return synced, err
}

// Discard makes the copy like your folder again, after it has saved the agent's work as Save does.
// With force it goes on if that fails, and starts from an empty volume.
func (c *Copy) Discard(ctx context.Context, force bool) error {
	return c.run(ctx, func(s *session) error {
		err := s.look(ctx)
		if err == nil {
			err = s.save(ctx)
		}
		if err != nil && (!force || ctx.Err() != nil || !errors.As(err, new(unreadable)) && !errors.As(err, new(stranded))) {
			return err
		}
		d := s.newDelivery()
		defer d.stopProgress()
		if err != nil {
			s.connect(ctx) // the connection may be out of step
			for _, p := range s.parts {
				p.survey = checkout.Survey{Absent: true}
			}
		}
		resets := map[*part]*combination{}
		for _, p := range s.copiedParts() {
			reset := p.combining(ctx, p.agent, true)
			if reset.result, err = p.startingPoint(ctx); err != nil {
				return err
			}
			resets[p] = reset
		}
		d.discarding, d.sent.Sent = true, nil
		return d.deliver(ctx, resets)
	})
}

// startingPoint returns the snapshot of a new copy. Where no history is copied, one commit holds your files.
func (p *part) startingPoint(ctx context.Context) (checkout.Snapshot, error) {
	if !p.filesOnly {
		return p.yours, nil
	}
	files := p.yours.Files
	commit, err := p.note(ctx, "The folder as it was copied", files)
	return checkout.Snapshot{Branch: "main", Head: commit, Committed: files, Index: files, Files: files,
		Branches: map[string]checkout.OID{"main": commit}}, err
}
