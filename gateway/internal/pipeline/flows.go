package pipeline

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"

	"github.com/postern-sandbox/postern/internal/control"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// flows holds the connections and requests under way, so that a reload can end
// those that it no longer allows.
type flows struct {
	mu   sync.Mutex
	live map[*flow]struct{}
	// relayed counts the open connections to each destination.
	relayed map[control.Relayed]int
}

type flow struct {
	recheck func(*setting) *refusal.Refusal
	end     context.CancelCauseFunc
}

func (f *flow) review(s *setting) {
	if r := f.recheck(s); r != nil {
		f.end(r)
	}
}

// watch has end called with the refusal if a setting other than judgedBy refuses the
// flow. Call the returned function when the flow is over.
func (p *Pipeline) watch(judgedBy *setting, end context.CancelCauseFunc, recheck func(*setting) *refusal.Refusal) (forget func()) {
	f := &flow{recheck: recheck, end: end}
	p.flows.mu.Lock()
	if p.flows.live == nil {
		p.flows.live = map[*flow]struct{}{}
	}
	p.flows.live[f] = struct{}{}
	p.flows.mu.Unlock()
	if now := p.current.Load(); now != judgedBy { // a reload came in between
		f.review(now)
	}
	return func() {
		p.flows.mu.Lock()
		defer p.flows.mu.Unlock()
		delete(p.flows.live, f)
	}
}

// noteRelay lists a destination until the returned function is called.
func (all *flows) noteRelay(to control.Relayed) (forget func()) {
	add := func(n int) {
		all.mu.Lock()
		defer all.mu.Unlock()
		if all.relayed == nil {
			all.relayed = map[control.Relayed]int{}
		}
		if all.relayed[to] += n; all.relayed[to] == 0 {
			delete(all.relayed, to)
		}
	}
	add(1)
	return func() { add(-1) }
}

func (all *flows) relays() []control.Relayed {
	all.mu.Lock()
	defer all.mu.Unlock()
	return slices.Collect(maps.Keys(all.relayed))
}

func (all *flows) review(s *setting) {
	all.mu.Lock()
	defer all.mu.Unlock()
	for f := range all.live {
		f.review(s)
	}
}

// refusalIn returns the refusal that ended ctx, or nil.
func refusalIn(ctx context.Context) *refusal.Refusal {
	r, _ := errors.AsType[*refusal.Refusal](context.Cause(ctx))
	// A pause may close the connection, and so end ctx, before its own cause has come down.
	if spell, ok := ctx.Value(spellKey{}).(*spell); ok && r == nil {
		r, _ = errors.AsType[*refusal.Refusal](context.Cause(spell.ctx))
	}
	return r
}
