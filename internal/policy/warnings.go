package policy

import (
	"cmp"
	"fmt"
	"net/http"
	"net/netip"
	"slices"

	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/pattern"
)

// Warnings names the rules and targets that can never take effect.
func (p *Policy) Warnings() []string {
	if p.fallback == gatewayconf.DefaultNone && len(p.rules) > 0 {
		return []string{"egress.default is none, so no rule or secret can ever match: write deny to use them"}
	}
	p = p.Approved() // where an ask covers no more than it lets through
	all := groupByTarget(p.rules)
	var warnings []string
	for _, r := range p.rules {
		for _, target := range r.targets {
			if r.plugin != "" { // the user's own rules are meant to come first
				break
			}
			e, covering := entry{r, &target}, all.covering(target)
			if reason := cmp.Or(p.unreachable(e, covering), shadowed(e, covering)); reason != "" {
				warnings = append(warnings, fmt.Sprintf("%s can never match %s: %s", r.name, target, reason))
			}
		}
	}
	return warnings
}

// group holds the rules that name one target, so that each rule is compared with few others.
type group struct {
	target  pattern.Target
	private bool // whether one of them has `private: true`
	byPath  pattern.PathIndex[*rule]
}

type groups struct{ index pattern.Index[*group] }

// groupByTarget leaves out the plugins' limits, which allow nothing and hide no rule.
func groupByTarget(rules []*rule) (all groups) {
	known := map[pattern.Target]*group{}
	for _, r := range rules {
		if r.gate != 0 {
			continue
		}
		for _, target := range r.targets {
			g := known[target]
			if g == nil {
				g = &group{target: target}
				known[target] = g
				all.index.Add(target, g)
			}
			g.private = g.private || r.private
			if len(r.paths) == 0 {
				g.byPath.Add(pattern.Path{}, r)
			}
			for _, path := range r.paths {
				g.byPath.Add(path, r)
			}
		}
	}
	return all
}

// covering returns the groups whose hosts include all of target's.
func (all *groups) covering(target pattern.Target) []*group {
	return slices.DeleteFunc(all.index.Lookup(target.Sample()), func(g *group) bool { return !g.target.CoversHosts(target) })
}

// unreachable says why the guards on addresses refuse all that e allows, or returns "".
func (p *Policy) unreachable(e entry, covering []*group) string {
	prefix := e.target.Prefix
	switch {
	case !e.allow:
	case e.target.Name == HostMachine && !slices.ContainsFunc(covering, func(g *group) bool { return opensHostMachine(g.target, g.private) }):
		return "allow it with its port and `private: true`"
	case !prefix.IsValid():
	case insideAny(forbidden, *e.target) || prefix.IsSingleIP() && p.Classify(prefix.Addr()) == Forbidden:
		return "such addresses are never reachable"
	case insideAny(private, *e.target) && !slices.ContainsFunc(covering, func(g *group) bool { return g.private }):
		return "the address is private, so allow it with `private: true`"
	}
	return ""
}

// shadowed names the first rule that takes all of e's traffic, or returns "".
func shadowed(e entry, covering []*group) (reason string) {
	var path pattern.Path // a rule that covers e covers its first path
	if len(e.paths) > 0 {
		path = e.paths[0]
	}
	first := e.order
	for _, g := range covering {
		for r := range g.byPath.Candidates(path) {
			if r.order >= first {
				continue
			}
			if when, hides := (entry{r, &g.target}).hides(e); hides {
				first, reason = r.order, when+r.name+" comes first and covers it; reorder them, or remove one"
			}
		}
	}
	return reason
}

// hides reports whether e leaves later nothing to do, and for which traffic if not for all.
func (e entry) hides(later entry) (when string, _ bool) {
	onlyGrants := later.secret != "" || later.private && !e.private && !later.limited()
	addsRepos := e.push != nil && later.push != nil && len(e.push.repos) > 0
	if e.allow && (onlyGrants || addsRepos) {
		return "", false
	}
	// A rule about requests is meant for the web ports, though a deny covers all.
	onWeb := later.scope()
	onWeb.Allow = true
	// Bodies come by POST, and nearly always over TLS.
	posts := onWeb
	posts.Methods, posts.Target.Port = []string{http.MethodPost}, cmp.Or(later.target.Port, 443)
	switch scope := e.scope(); {
	case scope.Covers(later.scope()):
		return "", true
	case !later.allow && later.conditional() && scope.Covers(onWeb):
		return "on ports 80 and 443, ", true
	case later.readsBody() && later.matchesMethod(http.MethodPost) && e.allow && !e.readsBody() && scope.Covers(posts):
		return "for POST, ", true
	}
	return "", false
}

func insideAny(blocks []netip.Prefix, target pattern.Target) bool {
	return slices.ContainsFunc(blocks, func(block netip.Prefix) bool { return pattern.Target{Prefix: block}.CoversHosts(target) })
}
