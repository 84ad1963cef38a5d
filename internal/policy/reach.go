package policy

import (
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// ReachLimit is the obligation to find where a request tells its server to reach other
// hosts, and to have each of them pass Policy.Reach.
type ReachLimit struct {
	gatewayconf.Reach
	rule   *rule
	places []*Place
}

// Place is an entry of a rule's `reach.places`.
type Place struct {
	gatewayconf.Place
	rule *rule
	// requests holds only the place's methods and paths.
	requests *rule
}

var everyMethod = []string{http.MethodGet, http.MethodPost, http.MethodPut, http.MethodPatch, http.MethodDelete}

func compileReach(r *rule, spec gatewayconf.Reach) (*ReachLimit, error) {
	limit := &ReachLimit{Reach: spec, rule: r}
	for _, place := range spec.Places {
		requests, err := compileRule(r.name, gatewayconf.Rule{Methods: place.Methods, Paths: place.Paths})
		switch {
		case err != nil:
			return nil, err
		case !slices.Contains(gatewayconf.PlaceKinds(), place.As):
			return nil, fmt.Errorf("%q is not a kind of place", place.As)
		case len(place.Sends) > 0:
		case place.As == gatewayconf.AsHost || place.As == gatewayconf.AsDomain:
			place.Sends = everyMethod
		default:
			place.Sends = []string{http.MethodGet}
		}
		limit.places = append(limit.places, &Place{Place: place, rule: r, requests: requests})
	}
	return limit, nil
}

// Kind implements Obligation.
func (*ReachLimit) Kind() string { return "reach" }

// Terms implements Obligation.
func (l *ReachLimit) Terms() string { return fmt.Sprintf("%#v", l.Reach) }

func (l *ReachLimit) String() string {
	return "each host that it tells the server to reach must be allowed too (" + l.rule.name + ")"
}

// For returns the places that apply to some reading of req.
func (l *ReachLimit) For(req Request) []*Place {
	methods, paths := req.methods(), req.paths()
	return slices.DeleteFunc(slices.Clone(l.places), func(p *Place) bool {
		return !slices.ContainsFunc(methods, p.requests.matchesMethod) || !p.requests.touches(paths)
	})
}

// hasPlaceBeyondPost reports whether obligation is a reach with a place that a POST meets only by naming another method.
func hasPlaceBeyondPost(obligation Obligation) bool {
	l, isReach := obligation.(*ReachLimit)
	return isReach && slices.ContainsFunc(l.places, func(p *Place) bool { return !p.requests.matchesMethod(http.MethodPost) })
}

// Unreadable refuses a request in which the server might find hosts that the gateway cannot.
func (l *ReachLimit) Unreadable(cause error) *refusal.Refusal {
	r := l.rule.refuse(refusal.ReachNotAllowed, l.Kind(),
		"%s limits the hosts that the server may reach, and this request cannot be judged: %v", l.rule.name, cause)
	r.Remediation = "Send it as standard JSON or as a form, with plain URLs. It passes unread only where egress.default is allow and no rule denies or asks"
	return r
}

// Unnamed refuses what lets the server reach hosts that the request does not name.
func (p *Place) Unnamed(what string) *refusal.Refusal {
	r := p.rule.refuse(refusal.ReachNotAllowed, "reach",
		"%s is refused: it lets the server reach hosts that the request does not name, and egress.default is not allow", what)
	if p.Option != "" {
		r.Remediation = "Ask the operator to " + p.setOption() + " and run: postern reload"
	}
	r.Remediation = p.withHint(r.Remediation)
	return r
}

// AllowsNamed reports whether the hosts at the place pass unjudged. In a list of hosts,
// Allowed is only for the entry *.
func (p *Place) AllowsNamed() bool { return p.Allowed && p.As != gatewayconf.AsHost }

// Named words the refusal of a host that stood at where.
func (p *Place) Named(remote Remote, where string, cause *refusal.Refusal) *refusal.Refusal {
	r := *cause
	r.Message = fmt.Sprintf("%s tells the server to reach %s, and %s", where, remote.Host(), cause.Message)
	if r.RetryAfter == 0 && r.Code != refusal.ApprovalDenied && r.Code != refusal.ApprovalTimeout && r.Code != refusal.Unanswered {
		r.Code = refusal.ReachNotAllowed
	}
	if p.As == gatewayconf.AsDomain && remote.Target.Name != "" && r.Remediation == askToAllow(remote.Host()) {
		r.Remediation += fmt.Sprintf(` "*.%s"`, remote.Host()) // which would be refused next
	}
	if p.Option != "" && p.As != gatewayconf.AsHost {
		r.Remediation += "; or to " + p.setOption()
	}
	r.Remediation = p.withHint(r.Remediation)
	return &r
}

func (p *Place) setOption() string {
	return fmt.Sprintf("set the option %s of the %s in postern.yaml", p.Option, p.rule.name)
}

func (p *Place) withHint(remedy string) string {
	return strings.TrimSuffix(remedy+"; "+p.Hint, "; ")
}
