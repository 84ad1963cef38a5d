// Package budget shares a fixed amount of memory among requests. One that needs more than
// is free waits its turn.
//
// Requests often ask for more while they hold some, so they could all wait for each other.
// To prevent that, part of the budget is a reserve that only one request at a time may
// use. That request can always finish, and what it frees lets the next one finish.
package budget

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/postern-sandbox/postern/internal/refusal"
)

const (
	// Allowance is what a Share may hold without drawing on the budget. It is part of
	// gatewayconf.ConnectionMemory, and lets small requests pass while large ones wait.
	Allowance = 32 << 10
	// Reserve is enough for the largest body that is held, with its head and its response's decoder.
	Reserve = 96 << 20
	// maxUnpaid bounds the memory that waits in Adopt, and is part of the gateway's base memory.
	// Each waiter counts as at least minUnpaid, since it holds more than what it asks for.
	maxUnpaid, minUnpaid = 32 << 20, 256 << 10
	// stallTimeout ends the waiting when nothing has moved for so long.
	stallTimeout = 30 * time.Second
)

// ErrBusy says that other requests hold the memory, and are not giving it back.
var ErrBusy = &refusal.Refusal{
	Code: refusal.GatewayBusy, RetryAfter: 5 * time.Second,
	Message:     "the gateway's memory for large requests and responses is held by others that are not moving",
	Remediation: "Finish or close the transfers that are under way, and try again",
}

// Budget is a number of bytes to share. It is safe for concurrent use.
type Budget struct {
	size   int64
	unpaid *semaphore.Weighted

	mu   sync.Mutex // guards what follows, and the shares
	free int64
	// inReserve is the one share that may take free below Reserve, or nil.
	inReserve *Share
	queue     []*waiter
	moved     time.Time // when a waiter was last served, or a large buffer last moved
}

type waiter struct {
	share   *Share
	size    int64
	granted chan struct{}
}

// New returns a budget of size bytes, which must be more than Reserve.
func New(size int64) *Budget {
	return &Budget{size: size, free: size, unpaid: semaphore.NewWeighted(maxUnpaid)}
}

// Usage returns the bytes in use, and how many requests wait.
func (b *Budget) Usage() (used int64, waiting int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.size - b.free, len(b.queue)
}

// Share is all that one request holds. It must be released.
type Share struct {
	budget   *Budget
	held     int64
	released bool
}

// NewShare returns a share that holds nothing.
func (b *Budget) NewShare() *Share { return &Share{budget: b} }

// cost returns what holding size more bytes takes from the budget.
func (s *Share) cost(size int64) int64 {
	if s.released {
		return 0
	}
	return max(0, s.held+size-Allowance) - max(0, s.held-Allowance)
}

func (s *Share) add(size int64) {
	s.budget.free -= s.cost(size)
	s.held += size
}

// Take adds size bytes to the share, and waits for them if need be.
func (s *Share) Take(ctx context.Context, size int64) error {
	b := s.budget
	b.mu.Lock()
	if b.grant(s, size, len(b.queue) == 0) {
		b.mu.Unlock()
		return nil
	}
	w := &waiter{share: s, size: size, granted: make(chan struct{})}
	b.queue = append(b.queue, w)
	b.mu.Unlock()

	for wait := stallTimeout; wait > 0 && ctx.Err() == nil; {
		select {
		case <-w.granted:
			return nil
		case <-ctx.Done():
		case <-time.After(wait):
			b.mu.Lock()
			wait = stallTimeout - time.Since(b.moved)
			b.mu.Unlock()
		}
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	at := slices.Index(b.queue, w)
	if at < 0 { // it was served just then
		return nil
	}
	b.queue = slices.Delete(b.queue, at, at+1)
	b.serveQueue()
	return cmp.Or[error](context.Cause(ctx), ErrBusy)
}

// grant adds size bytes to s if it may have them now. first says that nobody waits ahead of it.
func (b *Budget) grant(s *Share, size int64, first bool) bool {
	switch cost := s.cost(size); {
	case cost == 0, first && b.free-cost >= Reserve:
	case cost <= b.free && (b.inReserve == s || b.inReserve == nil && first):
		b.inReserve = s
	default:
		return false
	}
	s.add(size)
	return true
}

func (b *Budget) serveQueue() {
	if b.free >= Reserve {
		b.inReserve = nil
	}
	waiting := b.queue[:0]
	for _, w := range b.queue {
		if b.grant(w.share, w.size, len(waiting) == 0) {
			b.moved = time.Now()
			close(w.granted)
		} else {
			waiting = append(waiting, w)
		}
	}
	clear(b.queue[len(waiting):])
	b.queue = waiting
}

// Adopt is Take for memory that is in use already. Waiting does not free that memory, so only
// a bounded amount may wait at once.
func (s *Share) Adopt(ctx context.Context, size int64) error {
	if s.takeLeaving(size, Reserve) {
		return nil
	}
	weight := max(size, minUnpaid)
	if !s.budget.unpaid.TryAcquire(weight) {
		return ErrBusy
	}
	defer s.budget.unpaid.Release(weight)
	return s.Take(ctx, size)
}

// TakeSpare takes memory that would only make a transfer faster. It leaves at least half
// of the budget outside the reserve to those who need it.
func (s *Share) TakeSpare(size int64) bool { return s.takeLeaving(size, (s.budget.size+Reserve)/2) }

func (s *Share) takeLeaving(size, floor int64) bool {
	s.budget.mu.Lock()
	defer s.budget.mu.Unlock()
	if cost := s.cost(size); cost > 0 && s.budget.free-cost < floor {
		return false
	}
	s.add(size)
	return true
}

// Give returns size of the bytes that were taken.
func (s *Share) Give(size int64) {
	s.budget.mu.Lock()
	defer s.budget.mu.Unlock()
	s.give(size)
}

func (s *Share) give(size int64) {
	freesSome := s.cost(-size) < 0
	s.add(-size)
	if freesSome {
		s.budget.serveQueue()
	}
}

// Release returns all that the share holds. Later calls on it count for nothing.
func (s *Share) Release() {
	s.budget.mu.Lock()
	defer s.budget.mu.Unlock()
	s.give(s.held)
	s.released = true
}
