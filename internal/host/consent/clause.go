package consent

import (
	"reflect"
	"strings"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/pattern"
	"github.com/postern-sandbox/postern/internal/policy"
)

// clause is a rule, for one of its targets.
type clause struct {
	rule   *config.Rule
	allow  bool
	target pattern.Target
	scope  policy.Scope
	// limits spells out all else that the rule says, or is "" if it says nothing.
	limits string
	// shownReach stands for the rule's `reach` in a Change.
	shownReach *gatewayconf.Reach
}

func clausesOf(rules []config.Rule) (clauses []clause) {
	for i, rule := range rules {
		rest := rule
		rest.Deny, rest.Ask, rest.Private, rest.Methods, rest.Paths = nil, nil, false, nil, nil
		rest.Reason, rest.Remedy, rest.Plugin = "", "", ""
		if rule.Limit == nil { // a rule's targets share its quota, so there they count too
			rest.Allow = nil
		} else {
			rest.Methods, rest.Paths = rule.Methods, rule.Paths
		}
		limits := strings.TrimPrefix(show(reflect.ValueOf(rest)), "{}")
		for _, scope := range policy.ScopesOf(rule) {
			clauses = append(clauses, clause{&rules[i], scope.Allow, scope.Target, scope, limits, rule.Reach})
		}
	}
	return clauses
}

func (c clause) restricts() bool { return !c.allow || c.limits != "" }

// upheldBy reports whether other restricts all that c does.
func (c clause) upheldBy(other clause) bool {
	// A rule about requests also keeps its port to HTTP, which depends on how it names the port.
	samePort := other.target.Port == c.target.Port || !other.rule.Conditional()
	return other.allow == c.allow && other.limits == c.limits && samePort && other.scope.Covers(c.scope)
}

// allows reports whether c lets through all that other does.
func (c clause) allows(other clause) bool {
	return c.allow && (c.limits == "" || c.limits == other.limits) && c.scope.Covers(other.scope) &&
		(!other.rule.Private || c.rule.Private && c.target == other.target)
}

// withinDefault reports whether `default: allow` lets through all that c does.
func (c clause) withinDefault() bool {
	return !c.rule.Private && (c.target.Port == 0 || policy.Scope{Target: pattern.Target{AnyPort: true}, Allow: true}.MatchesPort(c.target.Port))
}

// overlaps reports whether some connection may match both. Any name may have any address.
func (c clause) overlaps(other clause) bool {
	nameAndAddress := (c.target.Name == "") != (other.target.Name == "")
	return c.scope.Overlaps(other.scope) || nameAndAddress && c.scope.SharesPorts(other.scope)
}
