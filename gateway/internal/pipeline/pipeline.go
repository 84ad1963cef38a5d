// Package pipeline is the way of every connection through the gateway:
//
//	accept -> name it -> decide -+-> refuse
//	                             +-> relay
//	                             +-> intercept -> decide each request -> obligations
//	                                           -> credentials -> record -> send -> mask
//
// The transparent listener and the explicit proxy both lead into it.
package pipeline

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"

	"github.com/postern-sandbox/postern/gateway/internal/approval"
	"github.com/postern-sandbox/postern/gateway/internal/budget"
	"github.com/postern-sandbox/postern/gateway/internal/ca"
	"github.com/postern-sandbox/postern/gateway/internal/eventlog"
	"github.com/postern-sandbox/postern/gateway/internal/gitpush"
	"github.com/postern-sandbox/postern/gateway/internal/mask"
	"github.com/postern-sandbox/postern/gateway/internal/nameserver"
	"github.com/postern-sandbox/postern/gateway/internal/pause"
	"github.com/postern-sandbox/postern/gateway/internal/quota"
	"github.com/postern-sandbox/postern/gateway/internal/snapshot"
	"github.com/postern-sandbox/postern/gateway/internal/wire"
	"github.com/postern-sandbox/postern/internal/control"
	"github.com/postern-sandbox/postern/internal/policy"
	"github.com/postern-sandbox/postern/internal/refusal"
)

const (
	// maxTurnedAway bounds the connections and HTTP/2 requests over the limit that are
	// being told so. Such a connection has shortTimeout to ask.
	maxTurnedAway = 256
	shortTimeout  = 2 * time.Second
)

// Parts are what a Pipeline uses, and keeps across reloads.
type Parts struct {
	Log       *eventlog.Log
	Secrets   *mask.Registry
	Authority *ca.Authority
	Book      *nameserver.Book
	Meter     *quota.Meter
	Branches  *gitpush.Branches
	Memory    *budget.Budget
	Approver  approval.Approver
	Pause     *pause.Switch
}

// Pipeline carries a sandbox's traffic.
type Pipeline struct {
	ctx     context.Context
	parts   Parts
	current atomic.Pointer[snapshot.Snapshot]
	flows   flows
	// open counts connections and HTTP/2 requests; turnedAway, those over the limit.
	open, turnedAway atomic.Int64
	serials          atomic.Uint64
	// running is read-locked by each connection, so that Wait can wait for their events.
	running sync.RWMutex
}

// New returns a pipeline whose Serve methods return nil when ctx ends.
func New(ctx context.Context, parts Parts, first *snapshot.Snapshot) *Pipeline {
	p := &Pipeline{ctx: ctx, parts: parts, flows: flows{live: map[*flow]struct{}{}, relayed: map[control.Relayed]int{}}}
	p.current.Store(first)
	return p
}

// Current returns the snapshot in force.
func (p *Pipeline) Current() *snapshot.Snapshot { return p.current.Load() }

// Replace puts next in force, and judges all that is open again. Calls must not overlap.
func (p *Pipeline) Replace(next *snapshot.Snapshot) {
	p.current.Swap(next).Retire()
	p.flows.review(next)
}

// Connections returns how many connections and HTTP/2 requests are open.
func (p *Pipeline) Connections() int { return int(p.open.Load()) }

// Wait returns once every connection has ended.
func (p *Pipeline) Wait() {
	p.running.Lock()
	defer p.running.Unlock()
}

// accept serves each connection of l until l or the pipeline is closed.
func (p *Pipeline) accept(l net.Listener, peer string, serve func(*connection, *refusal.Refusal)) error {
	defer context.AfterFunc(p.ctx, func() { _ = l.Close() })()
	for {
		conn, err := l.Accept()
		switch {
		case err == nil:
			go p.admit(wire.Accept(conn), peer, serve)
		case p.ctx.Err() != nil:
			return nil
		case errors.Is(err, net.ErrClosed):
			return err
		default: // usually out of descriptors, which is temporary
			p.parts.Log.Warn("cannot accept a connection", "error", err)
			time.Sleep(250 * time.Millisecond)
		}
	}
}

// admit hands conn to serve, with its refusal if the sandbox is paused or the gateway is full.
func (p *Pipeline) admit(conn *wire.Accepted, peer string, serve func(*connection, *refusal.Refusal)) {
	p.running.RLock()
	defer p.running.RUnlock()
	ctx, leave, paused := p.parts.Pause.Enter(conn)
	defer leave()
	slot, full := p.takeSlot()
	if slot == nil {
		wire.Abort(conn)
		return
	}
	defer slot.Add(-1)
	defer conn.Finish(ctx)
	defer func() {
		if fault := recover(); fault != nil {
			wire.Abort(conn)
			p.parts.Log.Error("a connection ended in a panic", "panic", fmt.Sprint(fault), "stack", string(debug.Stack()))
		}
	}()
	c := &connection{p: p, ctx: ctx, conn: conn, peer: peer, timeout: p.Current().Limits.Handshake}
	if full != nil {
		c.timeout = min(c.timeout, shortTimeout)
	}
	serve(c, cmp.Or(full, paused))
}

// takeSlot counts a connection or an HTTP/2 request in slot, from which the caller must
// subtract it at its end. Over the limit it also returns the refusal to give. slot is nil
// if there is no room even for that.
func (p *Pipeline) takeSlot() (slot *atomic.Int64, _ *refusal.Refusal) {
	limit := p.Current().Limits.Connections
	if countWithin(&p.open, limit) {
		return &p.open, nil
	}
	if !countWithin(&p.turnedAway, maxTurnedAway) {
		return nil, nil
	}
	return &p.turnedAway, &refusal.Refusal{
		Code: refusal.TooManyConnections, Rule: "egress.limits.connections", RetryAfter: time.Second,
		Message:     fmt.Sprintf("the sandbox already has %d connections open, which is its limit", limit),
		Remediation: "Close some and try again. Or: " + policy.AskToChange("egress.limits.connections"),
	}
}

func countWithin(count *atomic.Int64, limit int) bool {
	if count.Add(1) <= int64(limit) {
		return true
	}
	count.Add(-1)
	return false
}
