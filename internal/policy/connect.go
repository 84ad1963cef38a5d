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

func (p *Policy) connect(dest Destination) Decision {
	return p.judge(dest, func(entries []entry, fallback *refusal.Refusal) Decision { return connect(dest, entries, fallback) })
}

// OwnCall judges a connection that the gateway makes for itself, to a token endpoint.
// The name needs no rule, since the agent cannot use the connection. The address is
// checked as it would be for the agent.
func (p *Policy) OwnCall(dest Destination) Decision {
	decision := p.judge(dest, func(entries []entry, _ *refusal.Refusal) Decision {
		return connect(dest, slices.DeleteFunc(slices.Clone(entries), func(e entry) bool { return !e.allow && e.target.Name != "" }), nil)
	})
	return Decision{Action: min(decision.Action, Relay), Refusal: decision.Refusal, Rule: decision.Rule}
}

// AllowsByRule reports whether a rule, and not just the default, allows a connection.
func (p *Policy) AllowsByRule(dest Destination) bool {
	decision := p.Connect(dest)
	return decision.Refusal == nil && decision.Rule != defaultRule
}

// ruleList applies one list of rules. What matches none of them gets fallback, which may be nil.
type ruleList func(entries []entry, fallback *refusal.Refusal) Decision

// throughGates holds traffic to each gate that has entries, and to the rules after them.
func (p *Policy) throughGates(dest Destination, entries []entry, decide ruleList) Decision {
	if len(entries) == 0 || entries[0].gate == 0 {
		decision := decide(withoutStrangers(entries, dest), p.refuseByDefault(dest))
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
func (p *Policy) judge(dest Destination, decide ruleList) Decision {
	if p.fallback == gatewayconf.DefaultNone {
		return Refused(nothingAllowed(dest))
	}
	asked := dest
	if dest.Host.Name != "" {
		asked.Host.Addr = netip.Addr{}
	}
	entries := p.matching(asked)
	decision := p.throughGates(dest, entries, decide)
	if dest.Host.Name == HostMachine && !slices.ContainsFunc(entries, func(e entry) bool { return opensHostMachine(*e.target, e.private) }) {
		return Refused(HostMachineClosed(dest))
	}
	if decision.Refusal == nil && asked != dest {
		if withAddr := p.matching(dest); len(withAddr) > len(entries) {
			decision = decision.and(p.throughGates(dest, withAddr, decide))
		}
	}
	if r := p.refuseAddress(dest, decision); r != nil {
		return Refused(r)
	}
	for _, e := range entries {
		if e.secret != "" && decision.Refusal == nil && !slices.Contains(decision.Secrets, e.secret) {
			decision.Secrets = append(decision.Secrets, e.secret)
			decision.Action = InterceptOnly
		}
	}
	return decision
}

// connect applies one list of rules to a connection. It intercepts only if some request
// could be treated differently from the connection as a whole.
func connect(dest Destination, entries []entry, fallback *refusal.Refusal) Decision {
	// The first rule with no methods or paths decides all that the rules before it do not.
	d := Decision{Action: Relay, Rule: defaultRule, Refusal: fallback}
	if at := slices.IndexFunc(entries, func(e entry) bool { return !e.conditional() }); at >= 0 {
		last := entries[at]
		d.Rule, d.Refusal = last.name, nil
		if !last.allow {
			d.Refusal = last.explain(deniedByRule(dest, last.name), dest)
		}
		if last.quota != nil {
			d.Obligations = []Obligation{last.quota}
		}
		d.Action = actionFor(dest, entries[:at+1])
	} else {
		d.Action = actionFor(dest, entries)
	}
	if d.Refusal != nil {
		first := slices.IndexFunc(entries, func(e entry) bool { return e.allow || !e.conditional() })
		if first < 0 || !entries[first].allow {
			return Refused(d.Refusal)
		}
		d.Action, d.Rule, d.Refusal = InterceptOnly, entries[first].name, nil
	}
	// Any rule that matches grants `private`, wherever it stands. If it is granted only
	// to some requests, the gateway must see them.
	d.private = slices.ContainsFunc(entries, func(e entry) bool { return e.private })
	if d.private && !slices.ContainsFunc(entries, func(e entry) bool { return e.private && !e.conditional() }) {
		d.Action = InterceptOnly
	}
	return d
}

// actionFor returns what entries need of a connection that is otherwise allowed.
func actionFor(dest Destination, entries []entry) Action {
	if !slices.ContainsFunc(entries, entry.singlesOutRequests) {
		return Relay
	}
	// A deny with no port covers all of them, yet a rule about methods and paths is
	// not meant to close the host's SSH.
	needsHTTP := func(e entry) bool {
		return (e.conditional() || e.readsBody()) && (e.target.Port != 0 || isWebPort(dest.Port))
	}
	if slices.ContainsFunc(entries, needsHTTP) {
		return InterceptOnly
	}
	return Intercept
}

// singlesOutRequests reports whether the rule treats some request otherwise than a
// plain allow does. `paths: ["/**"]` counts, as the way to ask for interception.
func (e entry) singlesOutRequests() bool {
	return e.limited() || e.conditional() && (!e.allow || e.asks || e.allPaths)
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
