package consent

import (
	"reflect"
	"slices"
	"strings"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/gatewayconf"
)

// defaultsByReach are the values of egress.default, the narrowest first.
var defaultsByReach = []string{gatewayconf.DefaultNone, gatewayconf.DefaultDeny, gatewayconf.DefaultAsk, gatewayconf.DefaultAllow}

// rulesBeyond errs on the side of asking: it passes only what it can show to be no wider.
func (s permissions) rulesBeyond(accepted permissions) []Change {
	var changes []Change
	is, was := slices.Index(defaultsByReach, s.Default), slices.Index(defaultsByReach, accepted.Default)
	if s.Default != accepted.Default && (is < 0 || is > was) {
		changes = append(changes, Change{Key: "egress.default", Text: quote(s.Default), Was: quote(accepted.Default)})
	}
	for _, answer := range []bool{false, true} { // compare with every `ask` denied, and then with every one allowed
		old := gatewayconf.Egress{Default: accepted.Default, Rules: accepted.Rules}.Answered(answer)
		for _, change := range widenings("egress.rules", old.Rules, gatewayconf.Egress{Rules: s.Rules}.Answered(answer).Rules, old.Default == gatewayconf.DefaultAllow) {
			if !answer || !slices.Contains(changes, change) {
				changes = append(changes, change)
			}
		}
	}

	// Traffic must pass every gate, so any gate that is as strict as the old one is enough.
	for _, old := range accepted.Gates {
		least := widenings("limits", old.Rules, nil, true)
		for _, gate := range s.Gates {
			if found := widenings("limits", old.Rules, gate.Rules, true); len(found) == 0 ||
				len(least) > 0 && gate.Plugin == old.Plugin && countRemoved(found) <= countRemoved(least) {
				least = found
			}
		}
		changes = append(changes, least...)
	}
	return changes
}

func countRemoved(changes []Change) (count int) {
	for _, change := range changes {
		if change.Removed {
			count++
		}
	}
	return count
}

// widenings compares two lists of rules in which the first match decides. open says
// whether the old list let through what matched none of its rules.
func widenings(key string, oldRules, newRules []config.Rule, open bool) []Change {
	if reflect.DeepEqual(oldRules, newRules) {
		return nil
	}
	old, now := clausesOf(oldRules), clausesOf(newRules)
	showOnlyOwnPlaces(old, newRules)
	showOnlyOwnPlaces(now, oldRules)
	var changes []Change
	// heldAt[i] is the index in now of a clause that still enforces old[i], or -1.
	heldAt := make([]int, len(old))
	for i, c := range old {
		if !c.restricts() {
			continue
		}
		heldAt[i] = slices.IndexFunc(now, c.upheldBy)
		if heldAt[i] < 0 {
			changes = append(changes, c.change(key, true, ""))
		}
	}
	for at, c := range now {
		if !c.allow {
			continue
		}
		// A further `push` can add repositories to an earlier one, wherever it stands.
		addsToPush := c.rule.Push != nil && slices.ContainsFunc(old, func(o clause) bool { return o.rule.Push != nil && o.overlaps(c) })
		allowedAt := slices.IndexFunc(old, func(o clause) bool { return o.allows(c) && (!addsToPush || o.limits == c.limits) })
		if allowedAt < 0 && open && !addsToPush && c.withinDefault() {
			allowedAt = len(old)
		}
		if allowedAt < 0 {
			changes = append(changes, c.change(key, false, ""))
			continue
		}
		for i, earlier := range old[:allowedAt] {
			if earlier.restricts() && heldAt[i] > at && earlier.overlaps(c) {
				changes = append(changes, c.change(key, false, ", now ahead of: "+earlier.change(key, false, "").text()))
				break
			}
		}
	}
	return changes
}

// showOnlyOwnPlaces leaves out of each clause's text what its `reach` shares with one of others,
// since a plugin's may fill a screen.
func showOnlyOwnPlaces(clauses []clause, others []config.Rule) {
	for i, c := range clauses {
		if c.rule.Reach == nil {
			continue
		}
		own := *c.rule.Reach
		for _, other := range others {
			if other.Reach == nil || !slices.Equal(other.Allow, c.rule.Allow) {
				continue
			}
			own.Skip, own.JSON = without(own.Skip, other.Reach.Skip), without(own.JSON, other.Reach.JSON)
			own.Places = without(own.Places, other.Reach.Places)
		}
		clauses[i].shownReach = &own
	}
}

func without[T any](list, others []T) []T {
	return slices.DeleteFunc(slices.Clone(list), func(item T) bool {
		return slices.ContainsFunc(others, func(other T) bool { return reflect.DeepEqual(item, other) })
	})
}

func (c clause) change(key string, removed bool, remark string) Change {
	terms := *c.rule
	terms.Allow, terms.Deny, terms.Ask, terms.Reason, terms.Remedy, terms.Plugin = nil, nil, nil, "", "", ""
	terms.Reach = c.shownReach
	change := Change{Key: key, Plugin: c.rule.Plugin, Removed: removed, Text: quote(c.target.String()), before: "deny ", after: remark}
	if len(c.rule.Ask) > 0 {
		change.before = "ask about "
	} else if c.allow {
		change.before = "allow "
	}
	if text := show(reflect.ValueOf(terms)); text != "{}" {
		change.after = " with " + strings.TrimSuffix(text[1:], "}") + remark
	}
	return change
}
