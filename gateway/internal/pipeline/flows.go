package pipeline

import (
	"context"
	"maps"
	"slices"
	"sync"

	"github.com/postern-sandbox/postern/gateway/internal/snapshot"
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
	recheck func(*snapshot.Snapshot) *refusal.Refusal
	end     context.CancelCauseFunc
}

func (f *flow) review(s *snapshot.Snapshot) {
	if r := f.recheck(s); r != nil {
		f.end(r)
	}
}

// watch has end called with the refusal if a snapshot other than judgedBy refuses the
// flow. Call the returned function when the flow is over.
func (p *Pipeline) watch(judgedBy *snapshot.Snapshot, end context.CancelCauseFunc, recheck func(*snapshot.Snapshot) *refusal.Refusal) (forget func()) {
	f := &flow{recheck: recheck, end: end}
	p.flows.mu.Lock()
	p.flows.live[f] = struct{}{}
	p.flows.mu.Unlock()
	if now := p.Current(); now != judgedBy { // a reload came in between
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
		all.relayed[to] += n
		if all.relayed[to] == 0 {
			delete(all.relayed, to)
		}
	}
	add(1)
	return func() { add(-1) }
}

// Relayed returns where the open relayed connections lead.
func (p *Pipeline) Relayed() []control.Relayed {
	p.flows.mu.Lock()
	defer p.flows.mu.Unlock()
	return slices.Collect(maps.Keys(p.flows.relayed))
}

func (all *flows) review(s *snapshot.Snapshot) {
	all.mu.Lock()
	defer all.mu.Unlock()
	for f := range all.live {
		f.review(s)
	}
}
