package policy

import (
	"net/netip"
	"slices"

	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/pattern"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// defaultRule names egress.default where a rule's name would stand.
const defaultRule = "default"

// Decision is the policy's answer.
type Decision struct {
	// Refusal is nil when the traffic may pass.
	Refusal *refusal.Refusal
	// Ask is set on a refusal that the operator's approval would lift.
	Ask *Subject
	// Rule names the rule that decided.
	Rule string
	// Secrets names the secrets bound to the destination.
	Secrets []string
	// Quotas are the caps that the traffic counts against.
	Quotas []*Quota

	// Intercept is set on a connection whose requests must be judged one by one.
	Intercept bool
	// HTTPOnly is set on a connection that may carry nothing but such requests.
	HTTPOnly bool

	// Push is set on a git push whose commands must pass it too.
	Push *PushLimit
	// GraphQL is set on a request whose operations must pass these too.
	GraphQL []*GraphQLLimit
	// Bodies is set on a request whose content must pass these too.
	Bodies []*BodyLimit
	// ByMethod is set on a request that another method could have been refused for.
	ByMethod bool

	private bool
}

// Quota is a rule's cap on traffic. The gateway does the counting.
type Quota struct {
	gatewayconf.Quota
	Rule string
	// Key stays the same while the rule's reach does, so that a reload keeps the count.
	Key string
}

func refuse(r *refusal.Refusal) Decision { return Decision{Refusal: r, Rule: r.Rule} }

func (p *Policy) connect(dest Destination) Decision {
	return p.judge(dest, func(entries []entry, fallback *refusal.Refusal) Decision { return connect(dest, entries, fallback) })
}

// OwnCall judges a connection that the gateway makes for itself, to a token endpoint.
// Its name needs no rule, since the agent has no use for it. Its address is held to
// all that the agent's would be.
func (p *Policy) OwnCall(dest Destination) Decision {
	decision := p.judge(dest, func(entries []entry, _ *refusal.Refusal) Decision {
		d := connect(dest, slices.DeleteFunc(slices.Clone(entries), func(e entry) bool { return !e.allow && e.target.Name != "" }), nil)
		return Decision{Refusal: d.Refusal, Rule: d.Rule, private: d.private}
	})
	return Decision{Refusal: decision.Refusal, Rule: decision.Rule}
}

// AllowsByRule reports whether a rule, and not just the default, allows a connection.
func (p *Policy) AllowsByRule(dest Destination) bool {
	decision := p.Connect(dest)
	return decision.Refusal == nil && decision.Rule != defaultRule
}

// decider applies one list of rules. What matches none of them gets fallback, which may be nil.
type decider func(entries []entry, fallback *refusal.Refusal) Decision

// throughGates holds traffic to each gate that has entries, and to the rules after them.
func (p *Policy) throughGates(dest Destination, entries []entry, decide decider) Decision {
	if len(entries) == 0 || entries[0].gate == 0 {
		decision := decide(entries, p.refuseByDefault(dest))
		if decision.Refusal == unlisted {
			decision.Refusal = notListed(dest)
		}
		return decision
	}
	end := 1
	for end < len(entries) && entries[end].gate == entries[0].gate {
		end++
	}
	gate := decide(entries[:end], nil)
	if gate.Refusal != nil {
		return gate
	}
	rest := p.throughGates(dest, entries[end:], decide)
	if rest.Refusal != nil {
		return rest
	}
	return rest.and(gate)
}

// judge decides by the name alone, so that an allowed address opens no name, and
// then by name and address together, so that a name opens no denied address.
func (p *Policy) judge(dest Destination, decide decider) Decision {
	if p.fallback == gatewayconf.DefaultNone {
		return refuse(nothingAllowed(dest))
	}
	asked := dest
	if dest.Host.Name != "" {
		asked.Host.Addr = netip.Addr{}
	}
	entries := p.matching(asked)
	decision := p.throughGates(dest, entries, decide)
	if dest.Host.Name == HostMachine && !slices.ContainsFunc(entries, opensHostMachine) {
		return refuse(HostMachineClosed(dest))
	}
	if decision.Refusal == nil && asked != dest {
		if withAddr := p.matching(dest); len(withAddr) > len(entries) {
			decision = decision.and(p.throughGates(dest, withAddr, decide))
		}
	}
	if r := p.refuseAddress(dest, decision); r != nil {
		return refuse(r)
	}
	for _, e := range entries {
		if e.secret != "" && decision.Refusal == nil && !slices.Contains(decision.Secrets, e.secret) {
			decision.Secrets = append(decision.Secrets, e.secret)
			decision.Intercept, decision.HTTPOnly = true, true
		}
	}
	return decision
}

// and holds traffic to both decisions.
func (d Decision) and(other Decision) Decision {
	if other.Refusal != nil {
		return other
	}
	d.Intercept, d.HTTPOnly = d.Intercept || other.Intercept, d.HTTPOnly || other.HTTPOnly
	d.ByMethod, d.private = d.ByMethod || other.ByMethod, d.private || other.private
	d.Quotas, d.GraphQL = appendNew(d.Quotas, other.Quotas...), appendNew(d.GraphQL, other.GraphQL...)
	d.Push, d.Bodies = d.Push.and(other.Push), appendNew(d.Bodies, other.Bodies...)
	return d
}

// SameTerms reports whether two allowing decisions hold traffic to the same checks.
func (d Decision) SameTerms(other Decision) bool {
	samePush := slices.Equal(d.Push.all(), other.Push.all())
	return d.Intercept == other.Intercept && d.HTTPOnly == other.HTTPOnly && d.ByMethod == other.ByMethod &&
		samePush && slices.Equal(d.GraphQL, other.GraphQL) && slices.Equal(d.Bodies, other.Bodies) && slices.Equal(d.Quotas, other.Quotas)
}

func appendNew[T comparable](list []T, items ...T) []T {
	for _, item := range items {
		if !slices.Contains(list, item) {
			list = append(list, item)
		}
	}
	return list
}

func connect(dest Destination, entries []entry, fallback *refusal.Refusal) Decision {
	d := Decision{private: slices.ContainsFunc(entries, func(e entry) bool { return e.private })}
	// `private` is granted by any rule that matches, so one that grants it to some
	// requests only must see them, wherever it stands.
	if d.private && !slices.ContainsFunc(entries, func(e entry) bool { return e.private && !e.conditional() }) {
		d.Intercept, d.HTTPOnly = true, true
	}
	var someAllowed *rule
	final := Decision{Rule: defaultRule, Refusal: fallback}
	for _, e := range entries {
		if e.conditional() || e.limited() {
			d.Intercept = true
		}
		// A deny with no port covers all of them, yet a rule about methods and paths
		// is not meant to close the host's SSH.
		if (e.conditional() || e.readsBody()) && (e.target.Port != 0 || isWebPort(dest.Port)) {
			d.HTTPOnly = true
		}
		if e.conditional() {
			if e.allow && someAllowed == nil {
				someAllowed = e.rule
			}
			continue
		}
		if final = (Decision{Rule: e.name}); !e.allow {
			final.Refusal = e.explain(deniedByRule(dest, e.name), dest)
		}
		if e.quota != nil {
			d.Quotas = append(d.Quotas, e.quota)
		}
		break
	}
	switch {
	case final.Refusal == nil:
		d.Rule = final.Rule
	case someAllowed != nil:
		d.Rule, d.HTTPOnly = someAllowed.name, true
	default:
		return refuse(final.Refusal)
	}
	return d
}

// unlisted stands for the default's refusal, which is worded only once no rule has matched.
var unlisted = &refusal.Refusal{Code: refusal.HostNotAllowed, Rule: defaultRule}

func (p *Policy) refuseByDefault(dest Destination) *refusal.Refusal {
	switch {
	case isMailPort(dest.Port):
		return mailPortClosed(dest)
	case p.fallback != gatewayconf.DefaultAllow:
		return unlisted
	}
	return nil
}

func (p *Policy) lookup(name string) Decision {
	host := pattern.Host{Name: name}
	refused := p.connect(Destination{host, 443})
	if refused.Refusal == nil {
		return refused
	}
	// Only the ports that rules name can differ from one that no rule names.
	ports := []uint16{80}
	for _, e := range p.index.Lookup(host) {
		ports = appendNew(ports, e.target.Port)
	}
	unnamed := uint16(65535)
	for slices.Contains(ports, unnamed) && unnamed > 1 {
		unnamed--
	}
	for _, port := range append(ports, unnamed) {
		if decision := p.connect(Destination{host, port}); port != 0 && decision.Refusal == nil {
			return decision
		}
	}
	return refused
}
