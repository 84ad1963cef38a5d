package configedit

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/pattern"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// Allow returns raw, the content of file, with the targets allowed. The new rule
// goes last, so that it shadows none but an ask about all of a target. A plain deny of the
// very same target is taken out; if anything else refuses all of a target, that is the error.
func Allow(raw []byte, file string, targets []pattern.Target, private bool) (*Result, error) {
	r, err := open(raw, file)
	if err != nil {
		return nil, err
	}
	for _, target := range targets {
		if err := r.undoDeny(target); err != nil {
			return nil, err
		}
	}
	var added []string
	for left := slices.Clone(targets); len(left) > 0; {
		at := r.placeFor(slices.MinFunc(left, func(a, b pattern.Target) int { return r.placeFor(a) - r.placeFor(b) }))
		here := slices.DeleteFunc(slices.Clone(left), func(target pattern.Target) bool { return r.placeFor(target) != at })
		left = slices.DeleteFunc(left, func(target pattern.Target) bool { return slices.Contains(here, target) })
		listed, err := r.allowAt(at, here, private)
		if err != nil {
			return nil, err
		}
		added = append(added, listed...)
	}
	if err := r.settle(); err != nil {
		return nil, err
	}
	r.noteAllowed(targets, added, private)
	for _, target := range targets {
		if err := r.confirmAllowed(reach{target, true}); err != nil {
			return nil, err
		}
	}
	return r, nil
}

// placeFor returns the index of the first plain ask about all of target, or else the end.
// Nothing below that ask has a say in the target, so an allow there shadows the ask alone.
func (r *Result) placeFor(target pattern.Target) int {
	own := r.Config.Egress.OwnRules()
	for i, old := range own {
		if len(old.Ask) > 0 && !old.Conditional() && slices.ContainsFunc(reaches(old), reach{target, true}.within) {
			return i
		}
	}
	return len(own)
}

// allowAt adds a rule for those of the targets that no plain rule above it allows, and returns them.
func (r *Result) allowAt(at int, targets []pattern.Target, private bool) (added []string, _ error) {
	own, rule := r.Config.Egress.OwnRules(), config.Rule{Private: private}
	if at < len(own) {
		if err := r.keepsLimits(at); err != nil {
			return nil, err
		}
		rule.Private = private || own[at].Private
	}
	for _, target := range targets {
		if allowedBy(own[:at], target, private) < 0 && !slices.Contains(rule.Allow, target.String()) {
			rule.Allow = append(rule.Allow, target.String())
		}
	}
	if len(rule.Allow) == 0 {
		return nil, nil
	}
	return rule.Allow, r.add(rule, at)
}

// allowedBy returns the first rule that allows every request to target, or -1.
func allowedBy(rules []config.Rule, target pattern.Target, private bool) int {
	return slices.IndexFunc(rules, func(rule config.Rule) bool {
		return len(rule.Allow) > 0 && !rule.Conditional() && (rule.Private || !private) && slices.ContainsFunc(reaches(rule), reach{target, true}.within)
	})
}

// noteAllowed names the rule for each target, once all edits are made and the places are final.
func (r *Result) noteAllowed(targets []pattern.Target, added []string, private bool) {
	addedTo := map[int][]string{}
	for _, target := range targets {
		switch at := allowedBy(r.Config.Egress.OwnRules(), target, private); {
		case !slices.Contains(added, target.String()):
			r.note("%s is allowed by %s", target, r.place(gatewayconf.RuleKey(at)))
		case !slices.Contains(addedTo[at], target.String()):
			addedTo[at] = append(addedTo[at], target.String())
		}
	}
	for _, at := range slices.Sorted(maps.Keys(addedTo)) {
		r.note("Allowed %s with %s", strings.Join(addedTo[at], ", "), r.place(gatewayconf.RuleKey(at)))
	}
}

func (r *Result) undoDeny(target pattern.Target) error {
	for i, rule := range slices.Backward(r.Config.Egress.OwnRules()) {
		for j, denied := range slices.Backward(reaches(rule)) {
			if len(rule.Deny) == 0 || denied.Target != target || rule.Conditional() {
				continue
			}
			if err := r.removeTarget(i, j); err != nil {
				return err
			}
			r.note("Removed the deny of %s", target)
		}
	}
	return nil
}

// confirmAllowed asks the policy itself, and notes the narrower rules.
func (r *Result) confirmAllowed(wanted reach) error {
	decisions, err := wanted.probe(r.Config)
	if err != nil {
		return err
	}
	if !slices.ContainsFunc(decisions, passes) {
		return fmt.Errorf("%s cannot be allowed, so nothing was changed: %s", wanted.Target, r.obstacle(decisions[0].Refusal))
	}
	for i, rule := range r.Config.Egress.OwnRules() {
		switch place := r.place(gatewayconf.RuleKey(i)); {
		case !slices.ContainsFunc(reaches(rule), wanted.overlaps):
		case len(rule.Deny) > 0:
			r.note("%s still refuses what it matches of %s", place, wanted.Target)
		case len(rule.Ask) > 0:
			r.note("%s still asks about what else it matches", place)
		case rule.Limited():
			r.note("%s still limits what it matches of %s", place, wanted.Target)
		case rule.Conditional():
			r.note("%s lists some requests to %s; the others pass too", place, wanted.Target)
		}
	}
	r.notePlugins(wanted)
	return nil
}

// notePlugins names the plugins' limits, which hold, and their rules, which yield to the user's.
func (r *Result) notePlugins(wanted reach) {
	egress := r.Config.Egress
	applies := func(rule config.Rule) bool { return slices.ContainsFunc(reaches(rule), wanted.overlaps) }
	for _, gate := range egress.Gates {
		if slices.ContainsFunc(gate.Rules, applies) {
			r.note("The limits of the plugin %s still hold for %s", gate.Plugin, wanted.Target)
		}
	}
	for _, rule := range egress.Rules[len(egress.OwnRules()):] {
		if applies(rule) && (len(rule.Deny) > 0 || rule.Limited()) {
			r.note("This overrides what the plugin %s refuses of %s", rule.Plugin, wanted.Target)
		}
	}
}

// obstacle words a refusal for the operator, whom it usually tells the agent to ask.
func (r *Result) obstacle(refused *refusal.Refusal) string {
	if strings.HasPrefix(refused.Rule, "egress.rules") {
		return r.place(refused.Rule) + " denies it. Narrow that rule, or put an allow above it, and run `postern reload`"
	}
	return refused.Message + ". " + strings.Replace(refused.Remediation, "Ask the operator to", "To allow it,", 1)
}

// Deny returns raw, the content of file, with the targets denied. The new rule goes
// first, so that it wins over every allow and every secret's hosts.
func Deny(raw []byte, file string, targets []pattern.Target) (*Result, error) {
	r, err := open(raw, file)
	if err != nil {
		return nil, err
	}
	var rule config.Rule
	for _, target := range targets {
		if deniedBy(r.Config.Egress.OwnRules(), reach{target, false}) < 0 && !slices.Contains(rule.Deny, target.String()) {
			rule.Deny = append(rule.Deny, target.String())
		}
	}
	if len(rule.Deny) > 0 {
		if err := r.add(rule, 0); err != nil {
			return nil, err
		}
	}
	if err := r.settle(); err != nil {
		return nil, err
	}
	for _, target := range targets {
		unwanted := reach{target, false}
		decisions, err := unwanted.probe(r.Config)
		if err != nil {
			return nil, err
		}
		if i := slices.IndexFunc(decisions, passes); i >= 0 {
			return nil, fmt.Errorf("%s cannot be denied, so nothing was changed: %s comes first and allows it", target, decisions[i].Rule)
		}
		r.note("%s is denied by %s", target, r.place(gatewayconf.RuleKey(deniedBy(r.Config.Egress.OwnRules(), unwanted))))
	}
	return r, nil
}

// deniedBy returns the rule that denies all of unwanted before any can allow a part, or -1.
func deniedBy(rules []config.Rule, unwanted reach) int {
	for i, rule := range rules {
		// A name and an address may be one host.
		mayAllow := func(other reach) bool {
			return len(rule.Deny) == 0 && (other.overlaps(unwanted) || other.Name != "" && unwanted.Name == "")
		}
		if slices.ContainsFunc(reaches(rule), mayAllow) {
			break
		}
		if len(rule.Deny) > 0 && !rule.Conditional() && slices.ContainsFunc(reaches(rule), unwanted.within) {
			return i
		}
	}
	return -1
}
