package policy

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/postern-sandbox/postern/internal/pattern"
)

// An allow refuses nothing. `allow: [HOST], methods: [GET]` reads as "only GET", but is idle
// unless a later rule or the default refuses the other requests.

// narrowsOnly reports whether the rule is an allow of some methods or paths, and nothing more.
func (r *rule) narrowsOnly() bool {
	return r.plainAllow() && !r.private && r.conditional() && !r.allPaths
}

// allowsAll reports whether the rule lets every request through.
func (r *rule) allowsAll() bool { return r.plainAllow() && (!r.conditional() || r.allPaths) }

func (r *rule) plainAllow() bool { return r.allow && !r.asks && !r.limited() }

// idleAllows finds the allows whose methods and paths change no verdict.
type idleAllows struct {
	policy *Policy
	// openers holds, for each target and the order of each idle rule, what allows the other requests.
	openers map[pattern.Target]map[int]string
}

// explain returns the error's message if e is idle, and otherwise "".
func (x *idleAllows) explain(e entry) string {
	if !e.narrowsOnly() {
		return ""
	}
	if x.openers == nil {
		x.openers = map[pattern.Target]map[int]string{}
	}
	if x.openers[*e.target] == nil {
		x.openers[*e.target] = x.policy.openers(*e.target)
	}
	opener := x.openers[*e.target][e.order]
	if opener == "" {
		return ""
	}
	return fmt.Sprintf("does not limit %s to its methods or paths, since %s allows the other requests: "+
		"to refuse them, add `- deny: [%q]` after the allows that you mean; to keep them, take the host out of this rule",
		e.target, opener, e.target.String())
}

// openers judges target on its port or else on 443, where secrets go.
func (p *Policy) openers(target pattern.Target) map[int]string {
	dest := Destination{target.Sample(), cmp.Or(target.Port, 443)}
	closed := p.refuseByDefault(dest) != nil
	idle := idleAmong(p.matching(dest), target, closed)
	isOneHost := target.Prefix.IsSingleIP() || target.Name != "" && !strings.Contains(dest.Host.Name, "*")
	if len(idle) == 0 || isOneHost {
		return idle
	}
	// A rule for only some of target's hosts counts too, and no index finds those.
	var entries []entry
	for _, r := range p.rules {
		for i := range r.targets {
			if e := (entry{r, &r.targets[i]}); e.matchesPort(dest.Port) && e.target.SharesHosts(target) {
				entries = append(entries, e)
			}
		}
	}
	return idleAmong(entries, target, closed)
}

// idleAmong walks up through the entries for target. closed says whether the default refuses it.
func idleAmong(entries []entry, target pattern.Target, closed bool) map[int]string {
	idle, opener := map[int]string{}, "egress.default"
	// These say what the rules below the current one refuse, ask about or limit.
	restrictsAll, restricted := closed, map[string]bool{}
	isRestricted := func(method string) bool { return restricted[method] }
	for _, e := range slices.Backward(entries) {
		switch {
		case e.gate != 0:
		case !e.plainAllow():
			restrictsAll = restrictsAll || len(e.methods) == 0 || e.limited()
			for _, method := range e.methods {
				restricted[method] = true
			}
		case e.allowsAll() && e.target.CoversHosts(target):
			opener, restrictsAll = e.name, false
			if e.plugin != "" || e.secret != "" {
				opener = "the " + e.name
			}
			clear(restricted)
		case restrictsAll || !e.narrowsOnly() || *e.target != target:
		case len(restricted) == 0, len(e.methods) > 0 && !slices.ContainsFunc(e.methods, isRestricted):
			idle[e.order] = opener
		}
	}
	return idle
}
