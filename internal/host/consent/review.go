package consent

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/plugin"
)

// Review compares what a configuration permits with what was last accepted.
type Review struct {
	// Changes are what goes beyond it. A narrowing is not among them.
	Changes []Change

	listing
	file         string
	accepted     permissions
	stored, used bool
	// damage says why the stored acceptance could not be read.
	damage error
}

// Check reviews cfg, and runs and writes nothing. A file that was never accepted is
// compared with the defaults.
func Check(cfg *config.Config) (*Review, error) {
	old, err := load(cfg.Path())
	r := &Review{file: cfg.Path(), accepted: old.permissions, stored: err == nil, used: old.Used}
	if !errors.Is(err, fs.ErrNotExist) {
		r.damage = err
	}
	if !r.stored {
		defaults, err := config.Parse([]byte("version: 1"), r.file)
		if err != nil {
			return nil, err
		}
		listed, _ := list(defaults, nil) // which name no file
		r.accepted = listed.current
	}
	if !r.used {
		r.accepted.Name = cfg.Name
	}
	r.listing, err = list(cfg, old.Writable)
	if err != nil {
		return nil, err
	}
	r.Changes = r.current.beyond(r.accepted)
	return r, nil
}

// Used reports whether a sandbox has used cfg's file, and so may have written it.
func Used(cfg *config.Config) bool {
	old, err := load(cfg.Path())
	return old.Used || err != nil && !errors.Is(err, fs.ErrNotExist)
}

// NeedsConsent reports whether the user must agree before Accept is called.
func (r *Review) NeedsConsent() bool { return len(r.Changes) > 0 || r.damage != nil }

// Describe returns the changes for a terminal of that width, or for a log with 0.
func (r *Review) Describe(width int) string {
	var text strings.Builder
	if r.damage != nil {
		fmt.Fprintf(&text, "What you last accepted is unknown: %v.\n", r.damage)
	}
	switch {
	case r.stored:
		fmt.Fprintf(&text, "%s goes beyond what you last accepted:\n", quote(r.file))
	case len(r.Changes) > 0:
		fmt.Fprintf(&text, "%s goes beyond the defaults:\n", quote(r.file))
	default:
		fmt.Fprintf(&text, "%s permits no more than the defaults, which allow every public host.\n", quote(r.file))
	}
	for _, line := range lines(r.Changes) {
		text.WriteString(wrap(line, width))
	}
	return text.String()
}

// Question counts the changes, since the first of many may have left the screen.
func (r *Review) Question() string {
	if n := len(lines(r.Changes)); n > 1 {
		return fmt.Sprintf("Accept these %d changes?", n)
	}
	return "Accept this?"
}

// Ask returns nil if the user accepts the changes of review.
type Ask func(ctx context.Context, review *Review) error

// Obtain asks if the changes need consent, and then accepts them. The caller must go on with the very configuration that was checked.
func (r *Review) Obtain(ctx context.Context, ask Ask) error {
	if r.NeedsConsent() {
		if err := ask(ctx, r); err != nil {
			return err
		}
	}
	return r.Accept()
}

// Accept stores the reviewed permissions, for a sandbox that is about to use them.
func (r *Review) Accept() error {
	return acceptance{Used: true, Writable: r.writable, permissions: r.current}.save(r.file)
}

// AcceptWritten stores text as accepted, for a command that has just written all
// of it to file at the user's request. The files that it refers to, and whatever
// the file holds by now, are not accepted with it.
func AcceptWritten(text []byte, file string) error {
	cfg, err := config.Parse(text, file)
	if err != nil || slices.ContainsFunc(cfg.Plugins, func(use plugin.Use) bool { return use.Dir != "" }) {
		return err
	}
	r, err := Check(cfg)
	if err != nil {
		return err
	}
	written := acceptance{Used: Used(cfg), Writable: r.writable, permissions: r.current}
	written.Values = slices.DeleteFunc(written.Values, func(g permission) bool { return g.fromFile })
	return written.save(r.file)
}
