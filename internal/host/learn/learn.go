// Package learn turns the gateway's log into rules under which the same work passes
// with `default: deny`. The agent chose every host in that log, so each is parsed
// before it is written, and no rule is wider than what was used.
package learn

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/postern-sandbox/postern/internal/control"
	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/pattern"
	"github.com/postern-sandbox/postern/internal/policy"
	"github.com/postern-sandbox/postern/internal/record"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// maxDestinations bounds the hosts and ports that are told apart.
const maxDestinations = 20_000

// outcome is what became of traffic. If a destination has several, the highest counts.
type outcome int

const (
	failed  outcome = iota + 1 // allowed, and never reached
	covered                    // allowed by a secret, a plugin, or a rule with conditions or limits
	listed                     // allowed by a plain rule
	needed                     // allowed only by the default
)

// use is what the log says of one destination. Port 0 stands for lookups.
type use struct {
	outcome outcome
	// why is the rule that covers it, or the code of its failure.
	why     string
	private bool
	// records is set on a lookup of more than an address.
	records bool
	// refused is the code of the last refusal.
	refused refusal.Code
	// methods are those of the requests that only the default allowed.
	methods []string
}

type learner struct {
	locked *policy.Policy
	plain  map[string]bool // by name, the rules that only list targets
	// narrowed holds where an allow lists methods or paths, which an allow of the whole host would leave idle.
	narrowed map[policy.Destination]bool
	uses     map[policy.Destination]*use
	report   Report
}

// FromLog reads a log that was written under cfg, or under an earlier form of it.
// The open connections are not in it yet.
func FromLog(log io.Reader, cfg gatewayconf.Config, open ...control.Relayed) (Report, error) {
	cfg.Egress.Default = gatewayconf.DefaultDeny
	locked, err := policy.New(cfg)
	if err != nil {
		return Report{}, err
	}
	l := &learner{locked: locked, plain: map[string]bool{}, narrowed: map[policy.Destination]bool{}, uses: map[policy.Destination]*use{}}
	for i, rule := range cfg.Egress.OwnRules() {
		l.plain[gatewayconf.RuleKey(i)] = !rule.Conditional() && !rule.Limited()
		for _, scope := range policy.ScopesOf(rule) {
			if scope.Allow && rule.Conditional() && !rule.Limited() {
				l.narrowed[policy.Destination{Host: scope.Target.Sample(), Port: cmp.Or(scope.Target.Port, 443)}] = true
			}
		}
	}
	if err := readEvents(log, l.add); err != nil {
		return Report{}, fmt.Errorf("reading the log: %w", err)
	}
	for _, to := range open {
		l.add(record.Event{Kind: "tcp", Decision: "allow", Host: to.Host, Port: to.Port, Private: to.Private})
	}
	if l.report.Events == 0 {
		return Report{}, errors.New("the log holds no traffic: let the agent work first; a connection is logged when it ends")
	}
	return l.finish(), nil
}

func (l *learner) add(e record.Event) {
	if e.Kind != "dns" && (!slices.Contains([]string{"tcp", "tls", "http"}, e.Kind) || e.Port == 0) {
		return
	}
	l.report.Events++
	l.addUse(e)
	if e.Decision == record.Allow {
		l.addReached(e)
	}
}

// addReached counts each host that a request told its server to reach as a connection to it.
func (l *learner) addReached(e record.Event) {
	for _, target := range e.Reaches {
		if host, port, err := pattern.ParseAuthority(target); err == nil {
			l.addUse(record.Event{Kind: record.KindTLS, Decision: record.Allow, Host: host.String(), Port: cmp.Or(port, 443)})
		} else {
			l.addOpenEnded(Remark{e.Host, target})
		}
	}
	for _, name := range e.Unnamed {
		l.addOpenEnded(Remark{e.Host, name})
	}
}

func (l *learner) addOpenEnded(remark Remark) {
	_, err := pattern.ParseHost(remark.Target)
	if list := &l.report.OpenEnded; err == nil && len(*list) < maxRemarks && !slices.Contains(*list, remark) {
		*list = append(*list, remark)
	}
}

func (l *learner) addUse(e record.Event) {
	isLookup := e.Kind == "dns"
	if isLookup && slices.Contains([]string{"AAAA", "HTTPS", "SVCB"}, e.QueryType) { // empty under any policy
		return
	}
	host, err := pattern.ParseHost(e.Host)
	if err != nil || isLookup && host.Name == "" {
		l.report.Invalid++
		return
	}
	dest := policy.Destination{Host: host, Port: e.Port}
	u := l.uses[dest]
	if u == nil && len(l.uses) == maxDestinations {
		l.report.LeftOut++
		return
	} else if u == nil {
		u = new(use)
		l.uses[dest] = u
	}
	if e.Decision != "allow" {
		u.refused = cmp.Or(e.Code, refusal.HostNotAllowed)
		return
	}
	u.private, u.records = u.private || e.Private, u.records || isLookup && e.QueryType != "A"
	if slices.Contains(neverReached, e.Code) {
		u.raise(failed, string(e.Code))
	} else {
		l.judge(u, dest, e)
	}
}

var neverReached = []refusal.Code{
	refusal.UpstreamDNS, refusal.UpstreamRefused, refusal.UpstreamTimeout, refusal.UpstreamCertificate, refusal.UpstreamProxy,
}

// judge asks what would become of allowed traffic under `default: deny`.
func (l *learner) judge(u *use, dest policy.Destination, e record.Event) {
	var decision policy.Decision
	switch e.Kind {
	case "dns":
		decision = l.locked.Lookup(dest.Host.Name)
	case "http":
		decision = l.locked.Request(policy.Request{Destination: dest, Method: e.Method, Target: cmp.Or(e.Path, "/")})
	default:
		decision = l.locked.Connect(dest)
	}
	plain, isOwn := l.plain[decision.Rule]
	switch r := decision.Refusal; {
	case r != nil && r.Rule != "default" && r.Code != refusal.PrivateAddress: // it has been denied since
		u.refused = r.Code
	case r != nil:
		u.raise(needed, "")
		if slices.Contains(pattern.Methods, e.Method) && !slices.Contains(u.methods, e.Method) {
			u.methods = append(u.methods, e.Method)
		}
	case e.Kind != "dns" && (plain || !isOwn && e.Private):
		u.raise(listed, "")
	default:
		u.raise(covered, decision.Rule)
	}
}

func (u *use) raise(to outcome, why string) {
	if to > u.outcome {
		u.outcome, u.why = to, why
	}
}
