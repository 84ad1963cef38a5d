package policy

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net/http"
	"net/netip"
	"slices"

	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/pattern"
)

// Finding is a rule, or one target of it, that does not do what it seems to.
type Finding struct {
	// Key is where postern.yaml has it, such as "egress.rules[2]".
	Key string
	// Rule and Target are its indexes in egress.rules and in the rule's list. Rule is -1 for a secret or
	// a plugin, and where taking that target out is no fix.
	Rule, Target int
	// Message follows the key, and gives the fix.
	Message string
	// FailsOpen is set if traffic passes that the rule seems to stop. That is an error in a
	// user's file. In a stored setup, which must keep opening, it is a warning like the others.
	FailsOpen bool
}

func (f Finding) String() string { return f.Key + " " + f.Message }

// maxErrors keeps a report readable.
const maxErrors = 20

// Verify returns the findings that fail open as errors made by errorf, and the others as warnings.
func (p *Policy) Verify(errorf func(key, format string, args ...any) error) (warnings []string, _ error) {
	var errs []error
	for _, finding := range p.Findings() {
		if !finding.FailsOpen {
			warnings = append(warnings, finding.String())
		} else if len(errs) < maxErrors {
			errs = append(errs, errorf(finding.Key, "%s", finding.Message))
		}
	}
	return warnings, errors.Join(errs...)
}

// Warnings returns every finding as a sentence.
func (p *Policy) Warnings() (warnings []string) {
	for _, finding := range p.Findings() {
		warnings = append(warnings, finding.String())
	}
	return warnings
}

// Findings compares the rules with each other, in a time proportional to their number.
func (p *Policy) Findings() []Finding {
	if p.fallback == gatewayconf.DefaultNone && len(p.rules) > 0 {
		return []Finding{{Key: "egress.default", Rule: -1, Message: "is none, so no rule or secret can ever match: write deny to use them"}}
	}
	rules := p.Approved().rules // where an ask covers no more than it lets through
	limits := 0
	for limits < len(rules) && rules[limits].gate != 0 {
		limits++
	}
	findings := limitsThatRefuseNothing(rules[:limits])
	all, idle := groupByTarget(rules[limits:]), idleAllows{policy: p}
	for i, r := range rules[limits:] {
		for j := range r.targets {
			if r.plugin != "" { // the user's own rules are meant to come first
				break
			}
			message, failsOpen := p.examine(entry{r, &r.targets[j]}, &all, &idle)
			if message == "" {
				if keyed := idle.explainKeyed(entry{r, &r.targets[j]}); keyed != "" {
					findings = append(findings, Finding{Key: r.name, Rule: -1, Message: keyed, FailsOpen: true})
				}
				continue
			}
			finding := Finding{Key: r.name, Rule: i, Target: j, Message: message, FailsOpen: failsOpen}
			if r.secret != "" {
				finding.Rule = -1
			}
			findings = append(findings, finding)
		}
		all.file(r)
	}
	return findings
}

// examine says what is wrong with one target of a rule, or returns "".
func (p *Policy) examine(e entry, all *groups, idle *idleAllows) (message string, failsOpen bool) {
	covering := all.covering(*e.target)
	if reason := p.unreachable(e, covering); reason != "" {
		return fmt.Sprintf("can never match %s: %s", e.target, reason), false
	}
	first, when := firstToHide(e, covering)
	switch {
	case first.rule == nil:
		message = idle.explain(e)
		return message, message != ""
	case e.secret != "" && slices.ContainsFunc(covering, func(g *group) bool { return g.firstAllow < first.order }):
		return "", false // it goes with the requests that this allow lets through
	case e.narrowsOnly() && first.allowsAll() && !first.asks:
		return fmt.Sprintf("does not limit %s to its methods or paths, since %s comes first and allows all of them: "+
			"move this rule above that one, with `- deny: [%q]` after it, or remove it", e.target, first.name, e.target.String()), true
	}
	message = fmt.Sprintf("can never match %s: %s%s comes first and covers it; ", e.target, when, first.name)
	if !first.opens(e) {
		return message + "reorder them, or remove one", false
	}
	message += "move this rule above that one"
	if when != "" && !e.conditional() && !e.allow {
		return message + fmt.Sprintf(`, or write "%s:*" if you mean only its other ports`, e.target), true
	}
	return message + ", or remove it", true
}

// opens reports whether e, which hides later, lets through what later would have stopped.
func (e entry) opens(later entry) bool {
	switch {
	case !e.allow:
		return false
	case !later.allow || later.limited():
		return true
	}
	// A plain ask about the very hosts of the allow still holds their other ports. `postern allow` leaves that.
	return later.asks && !e.asks && (later.conditional() || !later.target.CoversHosts(*e.target))
}

// limitsThatRefuseNothing takes the rules of the plugins' limits.
func limitsThatRefuseNothing(rules []*rule) (findings []Finding) {
	for len(rules) > 0 {
		end := 1
		for end < len(rules) && rules[end].gate == rules[0].gate {
			end++
		}
		list, all := rules[:end], groupByTarget(rules[:end])
		rules = rules[end:]
		refuses := func(r *rule) bool {
			defer all.file(r)
			return (!r.allow || r.limited()) && slices.ContainsFunc(r.targets, func(target pattern.Target) bool {
				first, _ := firstToHide(entry{r, &target}, all.covering(target))
				return first.rule == nil
			})
		}
		if !slices.ContainsFunc(list, refuses) {
			findings = append(findings, Finding{Key: "plugins." + list[0].plugin, Rule: -1, FailsOpen: true, Message: fmt.Sprintf(
				"has a list of `limits` that refuses nothing, since what matches none of its rules passes: "+
					"end it with `- deny: [%q]`, after allows that name only the methods or paths to keep", list[0].targets[0].String())})
		}
	}
	return findings
}

// group holds the rules that name one target, so that each rule is compared with few others.
type group struct {
	target     pattern.Target
	private    bool // whether one of them has `private: true`
	firstAllow int  // the order of the first that allows, or noRule
	// byPath holds those that have been examined, and so come before the rest.
	byPath pattern.PathIndex[*rule]
}

const noRule = math.MaxInt

type groups struct {
	byTarget map[pattern.Target]*group
	index    pattern.Index[*group]
	// last and found are the latest call of covering.
	last  pattern.Target
	found []*group
}

func groupByTarget(rules []*rule) (all groups) {
	all.byTarget = map[pattern.Target]*group{}
	for _, r := range rules {
		for _, target := range r.targets {
			g := all.byTarget[target]
			if g == nil {
				g = &group{target: target, firstAllow: noRule}
				all.byTarget[target] = g
				all.index.Add(target, g)
			}
			g.private = g.private || r.private
			if r.allow {
				g.firstAllow = min(g.firstAllow, r.order)
			}
		}
	}
	return all
}

// file makes r one of the rules that may hide the next.
func (all *groups) file(r *rule) {
	for _, target := range r.targets {
		g := all.byTarget[target]
		if len(r.paths) == 0 {
			g.byPath.Add(pattern.Path{}, r)
		}
		for _, path := range r.paths {
			g.byPath.Add(path, r)
		}
	}
}

// covering returns the groups whose hosts include all of target's.
func (all *groups) covering(target pattern.Target) []*group {
	if target != all.last {
		all.last = target
		all.found = slices.DeleteFunc(all.index.Lookup(target.Sample()), func(g *group) bool { return !g.target.CoversHosts(target) })
	}
	return all.found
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

// firstToHide returns the first rule that takes all of e's traffic, or the zero entry.
func firstToHide(e entry, covering []*group) (first entry, when string) {
	var path pattern.Path // a rule that covers e covers its first path
	if len(e.paths) > 0 {
		path = e.paths[0]
	}
	before := e.order
	for _, g := range covering {
		for candidates := range g.byPath.Candidates(path) {
			for _, r := range candidates {
				if r.order >= before {
					break
				}
				if traffic, hides := (entry{r, &g.target}).hides(e); hides {
					first, when, before = entry{r, &g.target}, traffic, r.order
				}
			}
		}
	}
	return first, when
}

// hides reports whether e leaves later nothing to do, and for which traffic if not for all.
func (e entry) hides(later entry) (when string, _ bool) {
	onlyGrants := later.secret != "" || later.private && !e.private && !later.limited()
	addsRepos := e.push != nil && later.push != nil && len(e.push.repos) > 0
	if e.allow && (onlyGrants || addsRepos) {
		return "", false
	}
	// A deny covers all ports. It is meant for the web ports if it is about requests, or makes an exception among e's hosts.
	isException := later.target.Port == 0 && !later.target.AnyPort && !later.target.CoversHosts(*e.target)
	onWeb := later.scope()
	onWeb.Allow = true
	// Bodies come by POST, and nearly always over TLS.
	posts := onWeb
	posts.Methods, posts.Target.Port = []string{http.MethodPost}, cmp.Or(later.target.Port, 443)
	switch scope := e.scope(); {
	case scope.Covers(later.scope()):
		return "", true
	case !later.allow && (later.conditional() || isException) && scope.Covers(onWeb):
		return "on ports 80 and 443, ", true
	case later.readsBody() && later.matchesMethod(http.MethodPost) && e.allow && !e.readsBody() && scope.Covers(posts):
		return "for POST, ", true
	}
	return "", false
}

func insideAny(blocks []netip.Prefix, target pattern.Target) bool {
	return slices.ContainsFunc(blocks, func(block netip.Prefix) bool { return pattern.Target{Prefix: block}.CoversHosts(target) })
}
