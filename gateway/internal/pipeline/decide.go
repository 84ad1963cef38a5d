package pipeline

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/postern-sandbox/postern/gateway/internal/approval"
	"github.com/postern-sandbox/postern/gateway/internal/dial"
	"github.com/postern-sandbox/postern/gateway/internal/pause"
	"github.com/postern-sandbox/postern/gateway/internal/quota"
	"github.com/postern-sandbox/postern/gateway/internal/snapshot"
	"github.com/postern-sandbox/postern/internal/control"
	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/policy"
	"github.com/postern-sandbox/postern/internal/record"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// traffic is what there is to decide about: a connection, or one request.
type traffic struct {
	dest policy.Destination
	// isTLS is set for a connection that starts with a TLS hello.
	isTLS bool
	// request is nil for a connection.
	request *policy.Request
	// approved is set once an `ask` has been answered with yes.
	approved bool
}

// judge asks the policy about the traffic, as if it went to at.
func (t traffic) judge(s *snapshot.Snapshot, at policy.Destination) policy.Decision {
	rules := s.Policy
	if t.approved {
		rules = rules.Approved()
	}
	if t.request != nil {
		request := *t.request
		request.Destination = at
		return rules.Request(request)
	}
	decision := rules.Connect(at)
	if decision.Action == policy.Intercept && !t.isTLS {
		decision.Action = policy.Relay
	}
	return decision
}

// verdict is the decision on some traffic, once any `ask` is settled, with its route.
type verdict struct {
	traffic
	policy.Decision
	snapshot *snapshot.Snapshot
	route    dial.Route
}

// asker holds traffic for approval, until ctx ends. It is called again after each reload.
type asker func(ctx context.Context, request approval.Request) *refusal.Refusal

// decide is the one place where traffic gets its verdict, which it notes in event. Traffic
// that needs approval is held first: until then not even its name is looked up.
func (p *Pipeline) decide(ctx context.Context, t traffic, event *record.Event, ask asker) verdict {
	var deadline time.Time
	for {
		s := p.Current()
		v := verdict{traffic: t, snapshot: s, Decision: t.judge(s, t.dest)}
		if t.request != nil || v.Action == policy.Relay { // an intercepted connection is not dialled
			v.route, v.Decision = s.Route(ctx, t.dest, v.Decision, func(at policy.Destination) policy.Decision { return t.judge(s, at) })
		}
		v.note(event)
		if v.Action != policy.Ask {
			return v
		}
		if deadline.IsZero() {
			deadline = time.Now().Add(cmp.Or(s.Limits.Ask, gatewayconf.DefaultAskTimeout))
		}
		approved, r := v.awaitAnswer(ctx, event.Peer, deadline, ask)
		if r != nil {
			v.Decision = policy.Refused(r)
			return v
		}
		t.approved = approved
	}
}

func (v *verdict) note(event *record.Event) {
	event.Rule, event.Approved, event.Private, event.Checks = v.Rule, v.approved, v.route.Private, nil
	for _, obligation := range v.Obligations {
		if !slices.Contains(event.Checks, obligation.Kind()) {
			event.Checks = append(event.Checks, obligation.Kind())
		}
	}
}

// awaitAnswer returns neither an approval nor a refusal if a reload comes first.
func (v *verdict) awaitAnswer(ctx context.Context, peer string, deadline time.Time, ask asker) (approved bool, _ *refusal.Refusal) {
	waiting, stop := context.WithDeadline(ctx, deadline)
	defer stop()
	defer v.snapshot.AfterRetire(stop)()
	request := approval.Request{Question: control.Question{Subject: v.Subject, Peer: peer, Rule: v.Rule}}
	switch r := ask(waiting, request); {
	case r == nil:
		return true, nil
	case r.Code != refusal.Unanswered || waiting.Err() == nil || ctx.Err() != nil:
		return false, cmp.Or(refusalIn(ctx), r)
	case time.Now().Before(deadline):
		return false, nil
	}
	return false, request.Refuse(refusal.ApprovalTimeout, "it needs the operator's approval, and none came in time",
		"Ask the operator to watch `postern pending` or `postern ui`, and try again")
}

// review judges open traffic again under s, at the address that it went to. It moves
// upload to the quotas of s. unchecked reports whether what the client may still send
// would need an obligation that the traffic has not met.
func (v *verdict) review(s *snapshot.Snapshot, addr netip.Addr, upload *quota.Upload, unchecked func(policy.Obligation) bool) *refusal.Refusal {
	now := v.judge(s, v.dest.At(addr))
	switch {
	case now.Refusal != nil:
		return now.Refusal
	case v.request == nil && now.Intercepts():
		return policy.NotHTTP(v.dest, now.Rule)
	}
	upload.SetQuotas(quotasIn(now.Obligations))
	for _, obligation := range now.Obligations {
		isSame := func(met policy.Obligation) bool {
			return met.Kind() == obligation.Kind() && met.Terms() == obligation.Terms()
		}
		if _, isQuota := obligation.(*policy.Quota); !isQuota && !slices.ContainsFunc(v.Obligations, isSame) && unchecked(obligation) {
			return &refusal.Refusal{
				Code: refusal.InspectionRequired, Rule: now.Rule,
				Message:     fmt.Sprintf("the request to %s was stopped, because it has not been checked for this: %s", v.dest, obligation),
				Remediation: "Send it again",
			}
		}
	}
	return nil
}

func quotasIn(obligations []policy.Obligation) (quotas []*policy.Quota) {
	for _, obligation := range obligations {
		if q, ok := obligation.(*policy.Quota); ok {
			quotas = append(quotas, q)
		}
	}
	return quotas
}

// refusalIn returns the refusal that ended ctx, or nil.
func refusalIn(ctx context.Context) *refusal.Refusal {
	if r, ok := errors.AsType[*refusal.Refusal](context.Cause(ctx)); ok {
		return r
	}
	return pause.Cause(ctx)
}
