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
	"github.com/postern-sandbox/postern/internal/policy"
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
	// wasValid is set if the text before the edit would not be refused as a user's file.
	wasValid bool
}

// open also takes the rules that an earlier release accepted, though it would refuse them in a user's file.
func open(raw []byte, file string) (*Result, error) {
	cfg, err := config.Parse(raw, file)
	if err != nil {
		stored, storedErr := config.ParseStored(raw, file)
		if storedErr != nil {
			return nil, err
		}
		return &Result{Text: raw, Config: stored, file: file}, nil
	}
	r := &Result{Text: raw, Config: cfg, file: file}
	fault, err := r.firstFault()
	r.wasValid = fault == nil
	return r, err
}

// firstFault returns the first rule that fails open, or nil.
func (r *Result) firstFault() (*policy.Finding, error) {
	rules, err := compile(r.Config)
	if err != nil {
		return nil, err
	}
	for _, finding := range rules.Findings() {
		if finding.FailsOpen {
			return &finding, nil
		}
	}
	return nil, nil
}

// settle keeps a valid file valid. It takes a target out of each allow or ask that the edit has
// left with no effect on it, which changes no verdict, and fails on any other fault.
func (r *Result) settle() error {
	for r.wasValid {
		fault, err := r.firstFault()
		if err != nil {
			return err
		}
		if fault == nil {
			if _, err := config.Parse(r.Text, r.file); err != nil {
				return fmt.Errorf("nothing was changed, as the file would be refused: %w", err)
			}
			return nil
		}
		own := r.Config.Egress.OwnRules()
		if fault.Rule < 0 || len(own[fault.Rule].Deny) > 0 || own[fault.Rule].Limited() {
			return fmt.Errorf("nothing was changed, as the file would be refused: %s", fault)
		}
		kind, targets := targetsOf(&own[fault.Rule])
		target := (*targets)[fault.Target]
		if err := r.removeTarget(fault.Rule, fault.Target); err != nil {
			return err
		}
		r.note("Removed a narrower %s of %s, which would now have no effect", kind, target)
	}
	return nil
}

// targetsOf returns the key and the list of a rule's targets.
func targetsOf(rule *config.Rule) (key string, _ *[]string) {
	switch {
	case len(rule.Deny) > 0:
		return "deny", &rule.Deny
	case len(rule.Ask) > 0:
		return "ask", &rule.Ask
	}
	return "allow", &rule.Allow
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

func (r *Result) removeTarget(rule, target int) error {
	want := slices.Clone(r.Config.Egress.Rules)
	key, targets := targetsOf(&want[rule])
	*targets = slices.Delete(slices.Clone(*targets), target, target+1)
	if len(*targets) == 0 {
		want = slices.Delete(want, rule, rule+1)
	}
	return r.edit(want, func(d *document) []splice { return d.removeTarget(rule, key, target) })
}

// edit makes the planned splices, if they give the wanted rules and change nothing else.
func (r *Result) edit(rules []config.Rule, plan func(*document) []splice) error {
	want := *r.Config
	want.Egress.Rules = rules
	raw, err := apply(r.Text, plan)
	var got *config.Config
	if err == nil {
		got, err = config.ParseStored(raw, r.file) // settle is strict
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
