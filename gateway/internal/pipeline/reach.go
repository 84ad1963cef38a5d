package pipeline

import (
	"cmp"
	"context"
	"errors"
	"io"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/postern-sandbox/postern/gateway/internal/approval"
	"github.com/postern-sandbox/postern/gateway/internal/reach"
	"github.com/postern-sandbox/postern/gateway/internal/wire"
	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/policy"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// reachJudge meets policy.ReachLimit for one exchange. It is the reach.Judge of its checker.
type reachJudge struct {
	*reach.Checker
	p    *Pipeline
	ctx  context.Context
	peer string

	mu       sync.Mutex
	approved []policy.Subject
}

func (x *exchange) checkReach(limit *policy.ReachLimit) *refusal.Refusal {
	if x.reach == nil {
		x.reach = &reachJudge{p: x.session.p, ctx: x.ctx, peer: x.event.Peer}
		x.reach.Checker = reach.NewChecker(x.ctx, x.reach, x.req.Memory)
	}
	return x.reach.Check(limit, *x.verdict.request, &x.body)
}

func (x *exchange) noteReached() {
	if x.reach != nil {
		x.event.Reaches, x.event.Unnamed = x.reach.Noted()
	}
}

// Policy implements reach.Judge.
func (j *reachJudge) Policy() *policy.Policy { return j.p.Current().Policy }

// Remote implements reach.Judge.
func (j *reachJudge) Remote(remote policy.Remote) *refusal.Refusal {
	var deadline time.Time
	var serial uint64
	for {
		s := j.p.Current()
		v := verdict{snapshot: s, Decision: s.Policy.Reach(remote, j.approvals())}
		if v.Action != policy.Ask {
			return v.Refusal
		}
		if deadline.IsZero() {
			deadline, serial = time.Now().Add(cmp.Or(s.Limits.Ask, gatewayconf.DefaultAskTimeout)), j.p.serials.Add(1)
		}
		approved, r := v.awaitAnswer(j.ctx, j.peer, deadline, func(ctx context.Context, request approval.Request) *refusal.Refusal {
			if request.Method != "" {
				request.Serial = serial
			}
			return j.p.parts.Approver.Approve(ctx, request)
		})
		if r != nil {
			return r
		}
		if approved {
			j.mu.Lock()
			j.approved = append(j.approved, v.Subject)
			j.mu.Unlock()
		}
	}
}

func (j *reachJudge) approvals() []policy.Subject {
	j.mu.Lock()
	defer j.mu.Unlock()
	return slices.Clip(j.approved)
}

// review refuses an open request whose server may no longer reach what it was told to.
func (j *reachJudge) review(now *policy.Policy) *refusal.Refusal {
	if j == nil {
		return nil
	}
	return j.Review(now, j.approvals())
}

// goodbyeTimeout bounds the wait for a WebSocket's client to read its refusal.
const goodbyeTimeout = 2 * time.Second

// runChecked runs a WebSocket whose client's messages must pass `reach`. One that does not
// ends the server's side, and the client is told why.
func (x *exchange) runChecked(p *pipe, down func() error) {
	var refused atomic.Pointer[refusal.Refusal]
	p.run(func() error {
		err := x.reach.Messages(wire.WriteFunc(func(data []byte) error { return p.write(p.server, data, &p.up, p.upload) }), p.client)
		r, isRefusal := errors.AsType[*refusal.Refusal](err)
		if !isRefusal {
			return err
		}
		refused.Store(r)
		_ = p.client.SetDeadline(time.Now().Add(goodbyeTimeout))
		wire.Abort(p.server)
		_, _ = io.Copy(io.Discard, p.client) // to close with data unread could lose the refusal
		return nil
	}, func() error {
		err := down()
		if r := refused.Load(); r != nil {
			_, err = p.client.Write(reach.Goodbye(r))
		}
		return err
	})
	if r := refused.Load(); r != nil {
		x.event.Refused(r)
	}
}
