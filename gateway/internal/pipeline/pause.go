package pipeline

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"

	"github.com/postern-sandbox/postern/gateway/internal/wire"
	"github.com/postern-sandbox/postern/internal/atomicfile"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// pausedFile exists in the state folder while the sandbox is paused.
const pausedFile = "paused"

var pausedRefusal = &refusal.Refusal{
	Code: refusal.Paused, Rule: "pause",
	Message: "the operator has paused the sandbox's traffic", Remediation: "Wait, or ask the operator to run: postern resume",
}

// spell is the time between one pause or resume and the next. Its connections end with it.
type spell struct {
	ctx context.Context
	end context.CancelCauseFunc
	// refusal is nil unless the sandbox is paused.
	refusal *refusal.Refusal
}

type spellKey struct{}

func (p *Pipeline) beginSpell(paused bool) {
	next := &spell{}
	if next.ctx, next.end = context.WithCancelCause(context.WithValue(p.ctx, spellKey{}, next)); paused {
		next.refusal = pausedRefusal
	}
	if old := p.spell.Swap(next); old != nil {
		old.end(pausedRefusal)
	}
}

// restorePause takes a file that cannot be looked at for one that exists.
func (p *Pipeline) restorePause() {
	_, err := os.Lstat(filepath.Join(p.options.StateDir, pausedFile))
	p.beginSpell(!errors.Is(err, fs.ErrNotExist))
}

// Paused returns the refusal of all traffic, or nil.
func (p *Pipeline) Paused() *refusal.Refusal { return p.spell.Load().refusal }

// Pause implements control.Operator. A pause holds even if it cannot be stored.
func (p *Pipeline) Pause(_ context.Context, paused bool) error {
	p.applying.Lock()
	defer p.applying.Unlock()
	marker, changes := filepath.Join(p.options.StateDir, pausedFile), paused != (p.Paused() != nil)
	if !paused {
		err := atomicfile.Remove(marker)
		if err == nil && changes {
			p.beginSpell(false)
			p.log.Info("resumed")
		}
		return err
	}
	if changes {
		p.beginSpell(true)
		p.log.Warn("paused")
	}
	if err := atomicfile.Write(marker, nil, 0o600); err != nil {
		return fmt.Errorf("the sandbox is paused, but a restart of the gateway would resume it: %w", err)
	}
	return nil
}

// Watch puts a connection that takes another way through the gateway under the pause. Call
// release when it has ended. With a refusal, the caller must carry nothing over it.
func (p *Pipeline) Watch(conn net.Conn) (release func(), _ *refusal.Refusal) {
	now := p.spell.Load()
	stop := context.AfterFunc(now.ctx, func() { wire.Abort(conn) })
	return func() { stop() }, now.refusal
}
