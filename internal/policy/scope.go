package policy

import (
	"slices"
	"strings"

	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/pattern"
)

// Scope is the traffic that a rule matches through one of its targets. Warnings, consent
// and the editing of rules all compare rules with it.
type Scope struct {
	Target pattern.Target
	// Allow is set for an allow rule, in which a target with no port means fewer ports than in a deny.
	Allow bool
	// With no Methods or no Paths, the rule matches all.
	Methods []string
	Paths   []pattern.Path
}

// ScopesOf returns a scope for each valid target of rule. The targets of an `ask` count
// as those of a deny.
func ScopesOf(rule gatewayconf.Rule) (scopes []Scope) {
	paths, err := parseAll(rule.Paths, pattern.ParsePath)
	if err != nil {
		return nil
	}
	targets := rule.Allow
	if len(targets) == 0 {
		targets = rule.Deny
	}
	if len(targets) == 0 {
		targets = rule.Ask
	}
	for _, text := range targets {
		if target, err := pattern.ParseTarget(text); err == nil {
			scopes = append(scopes, Scope{target, len(rule.Allow) > 0, rule.Methods, paths})
		}
	}
	return scopes
}

func isWebPort(port uint16) bool  { return port == 80 || port == 443 }
func isMailPort(port uint16) bool { return port == 25 || port == 465 || port == 587 }

func matchesPort(target *pattern.Target, allow bool, port uint16) bool {
	switch {
	case target.Port != 0:
		return port == target.Port
	case !allow:
		return true
	case target.AnyPort:
		return !isMailPort(port)
	}
	return isWebPort(port)
}

// MatchesPort reports whether the scope includes port.
func (s Scope) MatchesPort(port uint16) bool { return matchesPort(&s.Target, s.Allow, port) }

// SamplePorts returns ports of s that stand for all of them: at least two of each kind
// that a target with no number tells apart, since another target may name one.
func (s Scope) SamplePorts() []uint16 {
	if s.Target.Port != 0 {
		return []uint16{s.Target.Port}
	}
	return slices.DeleteFunc([]uint16{443, 80, 25, 465, 1, 2}, func(port uint16) bool { return !s.MatchesPort(port) })
}

// Covers reports whether s is sure to match all that other does.
func (s Scope) Covers(other Scope) bool {
	// An allow leaves out look-alikes, which a deny with the same stars matches.
	missesLookAlikes := s.Allow && (s.Target.IsLookAlike(other.Target.Name) ||
		strings.Contains(s.Target.Name, "*") && strings.Contains(other.Target.Name, "*") && !other.Allow)
	return s.Target.CoversHosts(other.Target) && !missesLookAlikes &&
		!slices.ContainsFunc(other.SamplePorts(), func(port uint16) bool { return !s.MatchesPort(port) }) &&
		coversAll(s.Methods, other.Methods, strings.EqualFold) && coversAll(s.Paths, other.Paths, pattern.Path.Covers)
}

// SharesPorts reports whether some port is in both scopes.
func (s Scope) SharesPorts(other Scope) bool {
	return slices.ContainsFunc(s.SamplePorts(), other.MatchesPort) || slices.ContainsFunc(other.SamplePorts(), s.MatchesPort)
}

// Overlaps reports whether some host and port are in both scopes, whatever the request.
func (s Scope) Overlaps(other Scope) bool {
	return s.Target.SharesHosts(other.Target) && s.SharesPorts(other)
}

// coversAll treats an empty list as everything.
func coversAll[T any](wide, narrow []T, covers func(wide, narrow T) bool) bool {
	return len(wide) == 0 || len(narrow) > 0 && !slices.ContainsFunc(narrow, func(n T) bool {
		return !slices.ContainsFunc(wide, func(w T) bool { return covers(w, n) })
	})
}
