package policy

import (
	"fmt"
	"slices"

	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// Action is what the gateway does with traffic.
type Action int

// The actions. From Relay on, each is stricter than the one before.
const (
	Refuse Action = iota
	// Ask holds the traffic for approval. Once approved, it is judged by Policy.Approved.
	Ask
	// Relay passes the traffic on unread.
	Relay
	// Intercept ends TLS at the gateway and judges each HTTP request. Other protocols are relayed.
	Intercept
	// InterceptOnly is Intercept with every other protocol refused.
	InterceptOnly
)

// Decision is the policy's answer: an action, and the obligations that come with it.
type Decision struct {
	Action Action
	// Obligations must all be met, in this order, before the traffic leaves.
	Obligations []Obligation
	// Rule names the rule that decided.
	Rule string
	// Refusal is set for Refuse, and for Ask too, so that a caller that cannot ask refuses.
	Refusal *refusal.Refusal
	// Subject is what Ask asks about.
	Subject Subject
	// Secrets names the secrets bound to the destination.
	Secrets []string

	// private is set when a rule opens private addresses to the traffic.
	private bool
}

// Obligation is a condition that only the gateway can check, because it needs a
// request's body or a count. Values are comparable. A gateway that meets one that it
// does not know must refuse.
type Obligation interface {
	// Kind is the rule's key that asks for it, as the log shows it.
	Kind() string
	// Terms spells out what it demands. It stays the same across reloads while that does.
	Terms() string
	// String says what the traffic must still pass, for `postern check`.
	String() string
}

// Quota is a rule's cap on traffic. The gateway does the counting.
type Quota struct {
	gatewayconf.Quota
	Rule string
	// Key stays the same while the rule's targets, methods and paths do, so that the count is kept.
	Key string
}

// Kind implements Obligation.
func (*Quota) Kind() string { return "limit" }

// Terms implements Obligation.
func (q *Quota) Terms() string { return fmt.Sprint(q.Key, q.Quota) }

func (q *Quota) String() string { return "it counts against the limit of " + q.Rule }

// MethodOverride is the obligation to look for a _method field in a POST's body, and
// to judge the request again with it as Request.BodyMethods.
type MethodOverride struct{}

// Kind implements Obligation.
func (MethodOverride) Kind() string { return "methods" }

// Terms implements Obligation.
func (MethodOverride) Terms() string { return "" }

func (MethodOverride) String() string { return "a _method field in its body must pass too" }

// Refused returns the decision to refuse with r.
func Refused(r *refusal.Refusal) Decision { return Decision{Action: Refuse, Refusal: r, Rule: r.Rule} }

// Intercepts reports whether requests are judged one by one.
func (d Decision) Intercepts() bool { return d.Action >= Intercept }

// SameTerms reports whether two decisions treat traffic alike.
func (d Decision) SameTerms(other Decision) bool {
	return d.Action == other.Action && slices.Equal(d.Obligations, other.Obligations)
}

// and holds traffic that d allows to other too.
func (d Decision) and(other Decision) Decision {
	if other.Refusal != nil {
		return other
	}
	d.Action = max(d.Action, other.Action)
	d.private = d.private || other.private
	d.Obligations = appendNew(d.Obligations, other.Obligations...)
	return d
}

func appendNew[T comparable](list []T, items ...T) []T {
	for _, item := range items {
		if !slices.Contains(list, item) {
			list = append(list, item)
		}
	}
	return list
}
