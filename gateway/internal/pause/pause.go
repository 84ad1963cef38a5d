// Package pause is the operator's switch for all of a sandbox's traffic.
package pause

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/postern-sandbox/postern/gateway/internal/wire"
	"github.com/postern-sandbox/postern/internal/atomicfile"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// marker exists in the state folder while the sandbox is paused.
const marker = "paused"

var paused = &refusal.Refusal{
	Code: refusal.Paused, Rule: "pause", RetryAfter: 30 * time.Second,
	Message: "the operator has paused the sandbox's traffic", Remediation: "Wait, or ask the operator to run: postern resume",
}

// Switch is safe for concurrent use.
type Switch struct {
	parent context.Context
	path   string

	mu      sync.Mutex // orders changes
	current atomic.Pointer[epoch]
}

// epoch is the time between one pause or resume and the next. Its connections end with it.
type epoch struct {
	ctx context.Context
	end context.CancelCauseFunc
	// refusal is nil unless the sandbox is paused.
	refusal *refusal.Refusal
}

type epochKey struct{}

// Open returns the switch as it was left in stateDir: paused, if that cannot be told.
// All traffic ends with parent.
func Open(parent context.Context, stateDir string) *Switch {
	s := &Switch{parent: parent, path: filepath.Join(stateDir, marker)}
	_, err := os.Lstat(s.path)
	s.begin(!errors.Is(err, fs.ErrNotExist))
	return s
}

func (s *Switch) begin(isPaused bool) {
	next := &epoch{}
	next.ctx, next.end = context.WithCancelCause(context.WithValue(s.parent, epochKey{}, next))
	if isPaused {
		next.refusal = paused
	}
	if old := s.current.Swap(next); old != nil {
		old.end(paused)
	}
}

// Refusal returns the refusal of all traffic, or nil.
func (s *Switch) Refusal() *refusal.Refusal { return s.current.Load().refusal }

// Set pauses or resumes. A pause holds even if it cannot be stored.
func (s *Switch) Set(isPaused bool) (changed bool, _ error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !isPaused {
		if err := atomicfile.Remove(s.path); err != nil {
			return false, err
		}
	}
	changed = isPaused != (s.Refusal() != nil)
	if changed {
		s.begin(isPaused)
	}
	if isPaused {
		if err := atomicfile.Write(s.path, nil, 0o600); err != nil {
			return changed, fmt.Errorf("the sandbox is paused, but a restart of the gateway would resume it: %w", err)
		}
	}
	return changed, nil
}

// Enter has conn reset, and ctx ended, at the next pause or resume, until release is called.
// With a refusal, the caller must carry nothing over conn.
func (s *Switch) Enter(conn net.Conn) (ctx context.Context, release func() bool, _ *refusal.Refusal) {
	now := s.current.Load()
	return now.ctx, context.AfterFunc(now.ctx, func() { wire.Abort(conn) }), now.refusal
}

// Cause returns the refusal of a pause that has ended the connection of ctx, or nil. The
// reset may end a context that is derived from Enter's before the pause's own cause reaches it.
func Cause(ctx context.Context) *refusal.Refusal {
	if e, ok := ctx.Value(epochKey{}).(*epoch); ok && errors.Is(context.Cause(e.ctx), paused) {
		return paused
	}
	return nil
}
