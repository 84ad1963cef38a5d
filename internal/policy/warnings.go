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
	var warnings []string
	p = p.Approved() // where an ask covers no more than it lets through
	for _, r := range p.rules {
		if r.plugin != "" { // the user's own rules are meant to come first
			continue
		}
		for _, target := range r.targets {
			if reason := p.futile(entry{r, target}); reason != "" {
				warnings = append(warnings, fmt.Sprintf("%s can never match %s: %s", r.name, target, reason))
			}
		}
	}
	return warnings
}

func (p *Policy) futile(e entry) string {
	if prefix := e.target.Prefix; e.allow && prefix.IsValid() {
		switch {
		case insideAny(forbidden, e.target) || prefix.IsSingleIP() && p.Classify(prefix.Addr()) == Forbidden:
			return "such addresses are never reachable"
		case insideAny(private, e.target) && !p.grantsPrivate(e):
			return "the address is private, so allow it with `private: true`"
		}
	}
	if e.allow && e.target.Name == HostMachine && !slices.ContainsFunc(p.covering(e), opensHostMachine) {
		return "allow it with its port and `private: true`"
	}
	const fix = " comes first and covers it; reorder them, or remove one"
	// A rule about requests is meant for the web ports, though a deny covers all.
	onWeb := e
	onWeb.rule = &rule{allow: true, methods: e.methods, paths: e.paths}
	// Bodies come by POST, and nearly always over TLS.
	posts := e
	posts.rule = &rule{allow: true, methods: []string{http.MethodPost}, paths: e.paths}
	posts.target.Port = cmp.Or(e.target.Port, 443)
	for _, earlier := range p.covering(e) {
		switch {
		case earlier.order >= e.order:
		case earlier.shadows(e):
			return earlier.name + fix
		case !e.allow && e.conditional() && earlier.shadows(onWeb):
			return "on ports 80 and 443, " + earlier.name + fix
		case e.readsBody() && e.matchesMethod(http.MethodPost) && earlier.allow && !earlier.readsBody() && earlier.shadows(posts):
			return "for POST, " + earlier.name + fix
		}
	}
	return ""
}

func insideAny(blocks []netip.Prefix, target pattern.Target) bool {
	return slices.ContainsFunc(blocks, func(block netip.Prefix) bool { return pattern.Target{Prefix: block}.CoversHosts(target) })
}

func (p *Policy) grantsPrivate(e entry) bool {
	return slices.ContainsFunc(p.covering(e), func(other entry) bool { return other.private })
}

// covering returns the entries whose hosts include all of e's.
func (p *Policy) covering(e entry) []entry {
	sample := pattern.Host{Name: e.target.Name, Addr: e.target.Prefix.Addr()}
	if e.target.Wildcard {
		sample.Name = "*." + sample.Name
	}
	entries := slices.DeleteFunc(p.index.Lookup(sample), func(other entry) bool { return other.gate != 0 || !other.target.CoversHosts(e.target) })
	slices.SortFunc(entries, func(a, b entry) int { return a.order - b.order })
	return entries
}

// shadows reports whether e takes all the traffic that later would have any say over.
func (e entry) shadows(later entry) bool {
	onlyGrants := later.secret != "" || later.private && !e.private && !later.limited()
	if e.allow && (onlyGrants || e.push != nil && later.push != nil && len(e.push.repos) > 0) {
		return false
	}
	// Each kind of port, and the ones that the two name.
	for _, port := range []uint16{25, 465, 80, 443, 1, 2, e.target.Port, later.target.Port} {
		if port != 0 && later.matchesPort(port) && !e.matchesPort(port) {
			return false
		}
	}
	return coversAll(e.methods, later.methods, func(a, b string) bool { return a == b }) &&
		coversAll(e.paths, later.paths, pattern.Path.Covers)
}

// coversAll treats an empty list as everything.
func coversAll[T any](wide, narrow []T, covers func(wide, narrow T) bool) bool {
	return len(wide) == 0 || len(narrow) > 0 && !slices.ContainsFunc(narrow, func(n T) bool {
		return !slices.ContainsFunc(wide, func(w T) bool { return covers(w, n) })
	})
}
