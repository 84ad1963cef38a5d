package policy

import (
	"cmp"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/pattern"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// Remote is traffic that a server would send for the agent, where the gateway cannot see it.
type Remote struct {
	// Target has a port. It may stand for many names.
	Target  pattern.Target
	Methods []string
	// Path is the raw path and query, or "" if the server may ask for any.
	Path string
	// HasUser is set for a URL with a user name or a password.
	HasUser bool
}

// Host is the remote's host as a rule would name it.
func (r Remote) Host() string { return shortest(Destination{r.Target.Sample(), r.Target.Port}) }

// AllowsUnnamed reports whether a server may reach hosts that a request does not name.
func (p *Policy) AllowsUnnamed() bool { return p.fallback == gatewayconf.DefaultAllow }

// AllowsUnread reports whether a request may pass although the hosts that it names cannot be found.
func (p *Policy) AllowsUnread() bool {
	return p.AllowsUnnamed() && !slices.ContainsFunc(p.rules, func(r *rule) bool { return r.gate == 0 && !r.allow })
}

// Reach judges remote as it would the agent's own requests, but by name alone: nothing is
// looked up. approved holds what the operator has allowed for this request.
func (p *Policy) Reach(remote Remote, approved []Subject) Decision {
	var asks Decision
	for _, host := range p.hostsOf(remote.Target) {
		if addr, isFixed := p.FixedAddr(host.Name); isFixed {
			host.Addr = addr
		}
		for _, method := range remote.Methods {
			req := Request{Destination: Destination{host, remote.Target.Port}, Method: method, Target: cmp.Or(remote.Path, anyPath)}
			d := p.Request(req)
			if remote.Path == "" && d.Subject.Path != "" {
				d.Subject.Path = "/**"
			}
			if d.Action == Ask && !slices.Contains(approved, d.Subject) && asks.Refusal == nil {
				asks = d
			}
			if d.Action == Ask {
				d = p.Approved().Request(req)
			}
			if r := p.refuseRemote(remote, req, d); r != nil {
				return Refused(r)
			}
		}
	}
	if asks.Refusal != nil {
		return asks
	}
	return Decision{Action: Relay}
}

// anyPath is matched only by a pattern that matches every path.
var anyPath = strings.Repeat("/*", 32)

// hostsOf returns a host that stands for all of target, and one for each part of it that a
// rule may treat otherwise.
func (p *Policy) hostsOf(target pattern.Target) []pattern.Host {
	hosts := []pattern.Host{target.Sample()}
	if !strings.Contains(hosts[0].Name, "*") {
		return hosts
	}
	for _, r := range p.rules {
		for _, part := range r.targets {
			if part.SharesHosts(target) && !part.CoversHosts(target) {
				hosts = appendNew(hosts, part.Sample())
			}
		}
	}
	return hosts
}

// refuseRemote also refuses what d allows only on terms that the gateway would have to see kept.
func (p *Policy) refuseRemote(remote Remote, req Request, d Decision) *refusal.Refusal {
	unenforced := func(rule, terms string) *refusal.Refusal {
		return &refusal.Refusal{
			Code: refusal.ReachNotAllowed, Rule: rule,
			Message:     fmt.Sprintf("the gateway cannot hold the server to %s on %s", terms, shortest(req.Destination)),
			Remediation: "Fetch it from the sandbox, and send the content. " + AskToChange(rule),
		}
	}
	switch {
	case d.Refusal == nil:
	case remote.Path == "" && d.Refusal.Code == refusal.RequestNotAllowed:
		r := unenforced(d.Rule, "the methods and paths that are allowed")
		r.Remediation = d.Refusal.Remediation
		return r
	case strings.Contains(req.Host.Name, "*"): // so that a shell leaves the star alone
		r, target := *d.Refusal, shortest(req.Destination)
		r.Remediation = strings.Replace(r.Remediation, target, `"`+target+`"`, 1)
		return &r
	default:
		return d.Refusal
	}
	isPlainGet := req.Method == http.MethodGet && remote.Path != "" && !remote.HasUser
	_, query, _ := strings.Cut(remote.Path, "?")
	for _, obligation := range d.Obligations {
		_, isOverride := obligation.(MethodOverride)
		_, isReach := obligation.(*ReachLimit)
		if !isOverride && (!isReach || !isPlainGet || query != "") {
			return unenforced(p.ownerOf(obligation, req.Destination, d.Rule), "the `"+obligation.Kind()+"` of a rule")
		}
	}
	for _, e := range p.matching(req.Destination) {
		if remote.Path == "" && len(e.paths) > 0 && (e.limited() || !e.allow && !e.allPaths && e.matchesMethod(req.Method)) {
			return unenforced(e.name, "the methods and paths that are allowed")
		}
		if e.exclusive != nil && (!isPlainGet || mayHoldCredential(e.exclusive, query)) {
			return unenforced(e.name, "this sandbox's own credential")
		}
	}
	return nil
}

// ownerOf names the rule that an obligation comes from, or returns otherwise.
func (p *Policy) ownerOf(obligation Obligation, dest Destination, otherwise string) string {
	for _, e := range p.matching(dest) {
		if slices.Contains(e.content, obligation) || obligation == Obligation(e.quota) {
			return e.name
		}
	}
	return otherwise
}

// mayHoldCredential reports whether a URL with this query has room for another credential than secret.
func mayHoldCredential(secret *gatewayconf.Secret, query string) bool {
	return len(secret.Path) > 0 || secret.AWS != nil && query != "" ||
		slices.ContainsFunc(slices.Concat(secret.Query, secret.Form), func(name string) bool { return len(FormValues(query, name)) > 0 })
}
