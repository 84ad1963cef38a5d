// Package configedit changes the rules of a postern.yaml as a careful person would:
// comments, order, style, line ends and encoding stay as they are. It takes bytes
// and gives bytes, and parses each result to check it before it returns it.
package configedit

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"go.yaml.in/yaml/v3"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/textfile"
)

// Result is a configuration after an edit.
type Result struct {
	// Text is the file's new content. It is the old one if nothing had to change.
	Text   []byte
	Config *config.Config
	// Notes tell the user what was done, and which other rules still apply.
	Notes []string

	file string
}

func open(raw []byte, file string) (*Result, error) {
	cfg, err := config.Parse(raw, file)
	return &Result{Text: raw, Config: cfg, file: file}, err
}

func (r *Result) note(format string, args ...any) {
	r.Notes = append(r.Notes, fmt.Sprintf(format, args...))
}

// place names a rule and its line.
func (r *Result) place(key string) string {
	if line := r.Config.Line(key); line > 0 {
		return fmt.Sprintf("%s (%s:%d)", key, r.file, line)
	}
	return key
}

func (r *Result) add(rule config.Rule, at int) error {
	want := slices.Insert(slices.Clone(r.Config.Egress.Rules), at, rule)
	return r.edit(want, func(d *document) []splice { return d.addRule(rule, at) })
}

func (r *Result) removeDenied(rule, target int) error {
	want := slices.Clone(r.Config.Egress.Rules)
	want[rule].Deny = slices.Delete(slices.Clone(want[rule].Deny), target, target+1)
	if len(want[rule].Deny) == 0 {
		want = slices.Delete(want, rule, rule+1)
	}
	return r.edit(want, func(d *document) []splice { return d.removeDenied(rule, target) })
}

// edit makes the planned splices, if they give the wanted rules and change nothing else.
func (r *Result) edit(rules []config.Rule, plan func(*document) []splice) error {
	want := *r.Config
	want.Egress.Rules = rules
	raw, err := apply(r.Text, plan)
	var got *config.Config
	if err == nil {
		got, err = config.Parse(raw, r.file)
	}
	if err != nil || !sameSettings(got, &want) {
		return fmt.Errorf("the rules of %s are laid out in a way that cannot be edited safely, such as with anchors or `<<`, "+
			"so nothing was changed: edit egress.rules yourself, and run `postern reload`", r.file)
	}
	r.Text, r.Config = raw, got
	return nil
}

func apply(raw []byte, plan func(*document) []splice) ([]byte, error) {
	before, err := read(raw)
	if err != nil {
		return nil, err
	}
	for _, s := range slices.Backward(plan(before)) {
		if raw, err = textfile.Splice(raw, s.start, s.end, s.text); err != nil {
			return nil, err
		}
	}
	after, err := read(raw)
	if err == nil && !slices.Equal(before.comments(0, len(before.text)), after.comments(0, len(after.text))) {
		err = errors.New("a comment would be lost")
	}
	return raw, err
}

func read(raw []byte) (*document, error) {
	text, err := textfile.Decode(raw)
	if err != nil {
		return nil, err
	}
	return parseDocument(text)
}

// sameSettings reports whether a and b are equal, apart from line numbers.
func sameSettings(a, b *config.Config) bool {
	textA, errA := yaml.Marshal(a)
	textB, errB := yaml.Marshal(b)
	return errA == nil && errB == nil && bytes.Equal(textA, textB)
}
