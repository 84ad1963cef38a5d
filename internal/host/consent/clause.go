package consent

import (
	"reflect"
	"slices"
	"strings"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/pattern"
	"github.com/postern-sandbox/postern/internal/policy"
)

// clause is a rule, for one of its targets.
type clause struct {
	rule   *config.Rule
	allow  bool
	target pattern.Target
	// limits spells out all else that the rule says, or is "" if it says nothing.
	limits string
}

func clausesOf(rules []config.Rule) (clauses []clause) {
	for i, rule := range rules {
		rest := rule
		rest.Deny, rest.Ask, rest.Private, rest.Methods, rest.Paths, rest.Reason, rest.Plugin = nil, nil, false, nil, nil, "", ""
		if rule.Limit == nil { // a rule's targets share its quota, so there they count too
			rest.Allow = nil
		} else {
			rest.Methods, rest.Paths = rule.Methods, rule.Paths
		}
		limits := strings.TrimPrefix(show(reflect.ValueOf(rest)), "{}")
		for _, text := range slices.Concat(rule.Allow, rule.Deny) {
			target, _ := pattern.ParseTarget(text) // valid when it was loaded; the zero Target covers nothing
			clauses = append(clauses, clause{&rules[i], len(rule.Allow) > 0, target, limits})
		}
	}
	return clauses
}

func (c clause) restricts() bool { return !c.allow || c.limits != "" }

// upheldBy reports whether other restricts all that c does.
func (c clause) upheldBy(other clause) bool {
	// A rule about requests also keeps its port to HTTP, which depends on how it names the port.
	samePort := other.target.Port == c.target.Port || !other.rule.Conditional()
	return other.allow == c.allow && other.limits == c.limits && samePort && other.covers(c)
}

// allows reports whether c lets through all that other does.
func (c clause) allows(other clause) bool {
	return c.allow && (c.limits == "" || c.limits == other.limits) && c.covers(other) &&
		(!other.rule.Private || c.rule.Private && c.target == other.target)
}

// withinDefault reports whether `default: allow` lets through all that c does.
func (c clause) withinDefault() bool {
	return !c.rule.Private && (c.target.Port == 0 || policy.MatchesPort(pattern.Target{AnyPort: true}, true, c.target.Port))
}

// samplePorts has a port of each kind that a target without a number tells apart.
var samplePorts = []uint16{25, 80, 443, 1, 2}

func (c clause) matchesPort(port uint16) bool {
	return port != 0 && policy.MatchesPort(c.target, c.allow, port)
}

// covers reports whether c matches all that other does.
func (c clause) covers(other clause) bool {
	missesPort := func(port uint16) bool { return other.matchesPort(port) && !c.matchesPort(port) }
	return c.target.CoversHosts(other.target) && !missesPort(other.target.Port) && !slices.ContainsFunc(samplePorts, missesPort) &&
		coversAll(c.rule.Methods, other.rule.Methods, strings.EqualFold) && coversAll(c.rule.Paths, other.rule.Paths, coversPath)
}

// overlaps reports whether some connection may match both. Any name may have any address.
func (c clause) overlaps(other clause) bool {
	both := func(port uint16) bool { return c.matchesPort(port) && other.matchesPort(port) }
	return ((c.target.Name == "") != (other.target.Name == "") || c.target.CoversHosts(other.target) || other.target.CoversHosts(c.target)) &&
		(both(c.target.Port) || both(other.target.Port) || slices.ContainsFunc(samplePorts, both))
}

// coversAll takes an empty list for everything.
func coversAll(wide, narrow []string, covers func(wide, narrow string) bool) bool {
	for _, n := range narrow {
		if len(wide) > 0 && !slices.ContainsFunc(wide, func(w string) bool { return covers(w, n) }) {
			return false
		}
	}
	return len(wide) == 0 || len(narrow) > 0
}

func coversPath(wide, narrow string) bool {
	w, errWide := pattern.ParsePath(wide)
	n, errNarrow := pattern.ParsePath(narrow)
	return wide == narrow || errWide == nil && errNarrow == nil && w.Covers(n)
}
