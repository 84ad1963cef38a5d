package consent

import (
	"encoding/json"
	"fmt"
	"slices"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/host/configedit"
)

// Edit is a change of the user's own rules that a command makes for them.
type Edit struct {
	// Egress holds the default and the rules that are accepted with the edit.
	Egress config.Egress
	// Waiting is set if the file holds other changes, which are not.
	Waiting bool
	// Whole is false if the sandbox's accepted rules are unknown, so that Egress was built
	// on the defaults. It must then not be sent to a gateway.
	Whole bool

	review *Review
	result permissions
}

// PlanEdit works out what to accept, given that edit turned the text raw into after.
// If raw already has changes that need consent, edit is applied again to only the
// accepted rules, so that those changes are not accepted along with it.
func PlanEdit(raw []byte, after *config.Config, edit func(raw []byte) (*configedit.Result, error)) (*Edit, error) {
	before, err := config.Parse(raw, after.File)
	if err != nil {
		return nil, err
	}
	r, err := Check(before)
	if err != nil {
		return nil, err
	}
	e := &Edit{Waiting: r.NeedsConsent(), Whole: r.used || !r.NeedsConsent(), review: r, result: r.current}
	if e.Waiting {
		e.result = r.accepted
		raw, err := r.accepted.rulesFile()
		if err != nil {
			return nil, err
		}
		redone, err := edit(raw)
		if err != nil {
			return nil, fmt.Errorf("the file has changes that you have not accepted, and this edit needs them: see them with `postern reload`. "+
				"Among the accepted rules, %w", err)
		}
		after = redone.Config
	}
	own := config.Egress{Rules: e.result.Rules}.OwnRules()
	e.result.Rules = slices.Concat(after.Egress.OwnRules(), e.result.Rules[len(own):])
	e.Egress = config.Egress{Default: e.result.Default, Rules: e.result.Rules}
	return e, nil
}

// rulesFile is a configuration with the default and the user's own rules of s.
func (s permissions) rulesFile() ([]byte, error) {
	text := fmt.Appendf(nil, "version: 1\negress:\n  default: %s\n", s.Default)
	for i, rule := range (config.Egress{Rules: s.Rules}).OwnRules() {
		if i == 0 {
			text = append(text, "  rules:\n"...)
		}
		flow, err := json.Marshal(rule) // which has the keys of postern.yaml
		if err != nil {
			return nil, err
		}
		text = fmt.Appendf(text, "    - %s\n", flow)
	}
	return text, nil
}

// Accept stores the edit. A damaged acceptance stays, so that the next `up` asks.
func (e *Edit) Accept() error {
	if e.review.damage != nil {
		return nil
	}
	return acceptance{Used: e.review.used, Writable: e.review.writable, permissions: e.result}.save(e.review.file)
}
