package pipeline

import (
	"archive/tar"
	"cmp"
	"context"
	"errors"
	"io"
	"maps"
	"slices"
	"time"

	"github.com/postern-sandbox/postern/gateway/internal/dial"
	"github.com/postern-sandbox/postern/gateway/internal/eventlog"
	"github.com/postern-sandbox/postern/internal/control"
	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/policy"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// verdict is what the policy, and the operator if asked, have made of some traffic.
type verdict struct {
	setting  *setting
	route    dial.Route
	decision policy.Decision
	approved bool
}

// policyOf returns the policy that holds for the traffic under s.
func (v verdict) policyOf(s *setting) *policy.Policy {
	if v.approved {
		return s.policy.Approved()
	}
	return s.policy
}

// decide routes traffic, and first holds it if it needs approval: until then not even its name is looked up.
func (p *Pipeline) decide(ctx context.Context, event *eventlog.Event, dest policy.Destination, judge func(*policy.Policy, policy.Destination) policy.Decision) (v verdict) {
	var deadline time.Time
	for {
		v.setting = p.current.Load()
		v.route, v.decision = v.setting.dialer.Route(ctx, dest, func(at policy.Destination) policy.Decision { return judge(v.policyOf(v.setting), at) })
		if event.Rule, event.Approved = v.decision.Rule, v.approved; v.decision.Ask == nil {
			return v
		}
		if deadline.IsZero() {
			deadline = time.Now().Add(cmp.Or(v.setting.limits.Ask, gatewayconf.DefaultAskTimeout))
		}
		asked := control.Question{Subject: *v.decision.Ask, Peer: event.Peer, Rule: v.decision.Rule}
		var r *refusal.Refusal
		if v.approved, r = p.desk.Hold(ctx, asked, deadline, v.setting.replaced); r != nil {
			v.decision.Refusal = cmp.Or(refusalIn(ctx), r)
			return v
		}
	}
}

func (p *Pipeline) asked(q control.Question) {
	p.log.Warn("waiting for approval", "name", q.ID, "host", q.String())
}

// State implements control.Operator.
func (p *Pipeline) State(context.Context) (control.State, error) {
	state := control.State{
		Paused: p.Paused() != nil, Connections: int(p.open.Load()), Pending: p.desk.Pending(),
		Secrets: slices.Sorted(maps.Keys(p.current.Load().credentials)), Relayed: p.flows.relays(),
	}
	masks := p.known.masks.Load()
	for i, to := range state.Relayed {
		state.Relayed[i].Host = masks.Replace(to.Host, eventlog.Redacted)
	}
	for i, q := range state.Pending {
		state.Pending[i].Method, state.Pending[i].Path = masks.Replace(q.Method, eventlog.Redacted), masks.Replace(q.Path, eventlog.Redacted)
		state.Pending[i].Host = masks.Replace(q.Host, eventlog.Redacted)
	}
	return state, nil
}

// Answer implements control.Operator.
func (p *Pipeline) Answer(_ context.Context, answer control.Answer) error {
	q, err := p.desk.Answer(answer)
	if err == nil {
		p.log.Info("answered", "name", q.ID, "host", q.String(), "allow", answer.Allow, "until_restart", answer.UntilRestart)
	}
	return err
}

// Metrics implements control.Operator.
func (p *Pipeline) Metrics(context.Context) (string, error) { return p.metrics.Text() }

func (p *Pipeline) addGauges() {
	p.metrics.Gauge("open_connections", "Connections and HTTP/2 requests under way.", func() int { return int(p.open.Load()) })
	p.metrics.Gauge("pending_approvals", "Questions that wait for the operator.", func() int { return len(p.desk.Pending()) })
	p.metrics.Gauge("paused", "1 while the sandbox is paused.", func() int {
		if p.Paused() != nil {
			return 1
		}
		return 0
	})
}

// maxFindings bounds the answer to a search.
const maxFindings = 100

// Search implements control.Operator.
func (p *Pipeline) Search(_ context.Context, archive io.Reader) (result control.Found, _ error) {
	masks := p.known.masks.Load()
	for files := tar.NewReader(archive); ; result.Searched++ {
		file, err := files.Next()
		if errors.Is(err, io.EOF) {
			return result, nil
		} else if err != nil {
			return result, err
		}
		masker := masks.Masker(nil)
		masker.String(file.Name)
		if _, err := io.Copy(masker.Writer(io.Discard), files); err != nil {
			return result, err
		}
		if names := masker.Found(); len(names) > 0 && len(result.Findings) < maxFindings {
			result.Findings = append(result.Findings, control.Finding{Where: masks.Replace(file.Name, eventlog.Redacted), Secrets: names})
		}
	}
}
