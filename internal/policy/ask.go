package policy

import (
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"

	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// A configuration with `ask` is compiled twice: with each as a deny, and with each as an
// allow. Traffic needs approval when only the first refuses it. So no spelling of a
// request gets round an ask that would not get round a deny.

// New compiles a configuration.
func New(cfg gatewayconf.Config) (*Policy, error) {
	asks := cfg.Egress.Default == gatewayconf.DefaultAsk || slices.ContainsFunc(cfg.Egress.Rules, func(r gatewayconf.Rule) bool { return len(r.Ask) > 0 })
	strict, lenient := cfg, cfg
	strict.Egress, lenient.Egress = cfg.Egress.Answered(false), cfg.Egress.Answered(true)
	p, err := compileAnswered(strict)
	if err == nil && asks {
		p.approved, err = compileAnswered(lenient)
	}
	return p, err
}

// Approved returns the policy for traffic that the operator has approved.
func (p *Policy) Approved() *Policy {
	if p.approved == nil {
		return p
	}
	return p.approved
}

// Connect judges a connection.
func (p *Policy) Connect(dest Destination) Decision {
	decision := p.connect(dest)
	if decision.Refusal == nil && p.asksOnOtherPorts(dest) {
		decision.Action = max(decision.Action, Intercept)
	}
	if decision.Refusal == nil || p.approved == nil {
		return decision
	}
	if approved := p.approved.connect(dest); approved.Refusal != nil || approved.Action == InterceptOnly { // there each request is asked about
		return approved
	}
	return needsApproval(Subject{Host: dest.Host.String(), Port: dest.Port}, decision.Rule)
}

// asksOnOtherPorts reports whether an ask about requests applies on a port that its
// allow form does not cover. That happens only in the approved policy.
func (p *Policy) asksOnOtherPorts(dest Destination) bool {
	return slices.ContainsFunc(p.index.Lookup(dest.Host), func(e entry) bool {
		return e.asks && e.conditional() && !e.matchesPort(dest.Port) && matchesPort(e.target, false, dest.Port)
	})
}

// Request judges one HTTP request.
func (p *Policy) Request(req Request) Decision {
	decision := p.request(req)
	if decision.Refusal == nil || p.approved == nil {
		return decision
	}
	if approved := p.approved.request(req); approved.Refusal != nil {
		return approved
	}
	subject, methods, paths := Subject{Host: req.Host.String(), Port: req.Port}, req.methods(), req.paths()
	for _, e := range p.matching(req.Destination) {
		if e.asks && e.conditional() && slices.ContainsFunc(methods, e.matchesMethod) && e.touches(paths) {
			subject.Method = strings.Join(methods, " as ")
			subject.Path = req.path()
			for _, other := range req.headers(pathOverrides...) {
				subject.Path += " as " + cutAtAny(other, "?")
			}
			return needsApproval(subject, e.name)
		}
	}
	return needsApproval(subject, decision.Rule)
}

// Lookup judges a DNS query: a name may be resolved if some port of it may be reached unasked.
func (p *Policy) Lookup(name string) Decision {
	decision := p.lookup(name)
	if decision.Refusal != nil && p.approved != nil && p.approved.lookup(name).Refusal == nil {
		return needsApproval(Subject{Host: name, Port: 443}, decision.Rule)
	}
	return decision
}

// Subject is what one answer covers: a host and port, or under a rule about requests one method and path there.
type Subject struct {
	Host   string `json:"host"`
	Port   uint16 `json:"port"`
	Method string `json:"method,omitempty"`
	Path   string `json:"path,omitempty"`
}

// Target is the host and port as a rule names them.
func (s Subject) Target() string { return net.JoinHostPort(s.Host, strconv.Itoa(int(s.Port))) }

func (s Subject) String() string {
	return strings.TrimSpace(refusal.Excerpt(s.Method) + " " + s.Target() + refusal.Excerpt(s.Path))
}

func needsApproval(subject Subject, rule string) Decision {
	decision := Refused(&refusal.Refusal{
		Code: refusal.ApprovalRequired, Rule: rule,
		Message: fmt.Sprintf("%s waits for the operator's approval", subject), Remediation: "Ask the operator to run: postern pending",
	})
	decision.Action, decision.Subject = Ask, subject
	return decision
}
