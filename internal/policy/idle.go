package policy

import (
	"cmp"
	"fmt"
	"net/http"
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
	// keyed holds the same for the hosts within a target that one of the user's secrets opens.
	keyed map[pattern.Target]map[int]keyedHost
}

// keyedHost is a host to which a secret goes with every request.
type keyedHost struct{ host, opener string }

// writes are the methods that change something in most APIs.
var writes = []string{http.MethodPost, http.MethodPut, http.MethodPatch, http.MethodDelete}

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

// explainKeyed returns the error's message if e, though not idle, limits nothing on a host that has a secret.
func (x *idleAllows) explainKeyed(e entry) string {
	if !e.narrowsOnly() {
		return ""
	}
	if x.keyed == nil {
		x.keyed = map[pattern.Target]map[int]keyedHost{}
	}
	if x.keyed[*e.target] == nil {
		x.keyed[*e.target] = x.policy.keyedHosts(*e.target)
	}
	keyed, isFound := x.keyed[*e.target][e.order]
	if !isFound {
		return ""
	}
	return fmt.Sprintf("does not limit %[1]s to its methods or paths, since %[2]s allows the other requests: "+
		"to refuse them, add `- deny: [%[1]q]` after the allows that you mean; to keep them, add `- allow: [%[1]q]` there",
		keyed.host, keyed.opener)
}

// keyedHosts leaves out the plugins' secrets, whose hosts are opened by design and have limits of their own.
func (p *Policy) keyedHosts(target pattern.Target) map[int]keyedHost {
	found := map[int]keyedHost{}
	for _, secret := range p.secretsWithin(target) {
		dest := Destination{secret.target.Sample(), cmp.Or(secret.target.Port, 443)}
		for order, opener := range idleAmong(p.matching(dest), target, *secret.target, true) {
			if opener == "the "+secret.name {
				found[order] = keyedHost{shortest(dest), opener}
			}
		}
	}
	return found
}

// secretsWithin returns the hosts of the user's own secrets that target covers.
func (p *Policy) secretsWithin(target pattern.Target) (within []entry) {
	for _, r := range slices.Backward(p.rules) {
		if r.secret == "" { // the secrets' rules come last
			break
		}
		for i := range r.targets {
			if r.plugin == "" && target.CoversHosts(r.targets[i]) {
				within = append(within, entry{r, &r.targets[i]})
			}
		}
	}
	return within
}

// openers judges target on its port or else on 443, where secrets go.
func (p *Policy) openers(target pattern.Target) map[int]string {
	dest := Destination{target.Sample(), cmp.Or(target.Port, 443)}
	closed := p.refuseByDefault(dest) != nil
	idle := idleAmong(p.matching(dest), target, target, closed)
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
	return idleAmong(entries, target, target, closed)
}

// idleAmong walks up through the entries for hosts, which are some or all of target's, and finds
// the allows of target that are idle there. closed says whether the default refuses those hosts.
func idleAmong(entries []entry, target, hosts pattern.Target, closed bool) map[int]string {
	idle, opener := map[int]string{}, "egress.default"
	// These say what the rules below the current one refuse, ask about or limit.
	restrictsAll, restricted := closed, map[string]bool{}
	isRestricted := func(method string) bool { return restricted[method] }
	// stopped holds the methods that they refuse or ask about on every path.
	stopped := map[string]bool{}
	leavesAWrite := func(e entry) bool {
		return slices.ContainsFunc(writes, func(method string) bool { return !stopped[method] && !e.matchesMethod(method) })
	}
	for _, e := range slices.Backward(entries) {
		switch {
		case e.gate != 0:
		case !e.plainAllow():
			restrictsAll = restrictsAll || len(e.methods) == 0 || e.limited()
			for _, method := range e.methods {
				restricted[method] = true
				stopped[method] = stopped[method] || len(e.paths) == 0 && e.target.CoversHosts(hosts)
			}
		case e.allowsAll() && e.target.CoversHosts(hosts):
			opener, restrictsAll = e.name, false
			if e.plugin != "" || e.secret != "" {
				opener = "the " + e.name
			}
			clear(restricted)
			clear(stopped)
		case restrictsAll || !e.narrowsOnly() || *e.target != target:
		case len(restricted) > 0 && len(e.paths) == 0 && !leavesAWrite(e): // the rules below stop what it seems to
		case len(restricted) == 0, len(e.methods) > 0 && !slices.ContainsFunc(e.methods, isRestricted):
			idle[e.order] = opener
		}
	}
	return idle
}
