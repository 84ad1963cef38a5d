package dind

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/postern-sandbox/postern/internal/contract"
)

const (
	// syncInterval is how often to look for changes that no API call announces: a
	// container's exit, or a restart of either peer.
	syncInterval = time.Second
	syncTimeout  = 10 * time.Second
)

// Ports keeps the agent's localhost in step with what containers publish.
type Ports struct {
	list func(context.Context) ([]uint16, error)
	open func(context.Context, []uint16) (contract.PortFaults, error)
	// turn is held from a listing to its delivery, so that an older one never comes last.
	turn      chan struct{}
	published atomic.Pointer[[]uint16]
}

// NewPorts takes the published ports from list, and gives them to open.
func NewPorts(list func(context.Context) ([]uint16, error), open func(context.Context, []uint16) (contract.PortFaults, error)) *Ports {
	p := &Ports{list: list, open: open, turn: make(chan struct{}, 1)}
	p.published.Store(new([]uint16))
	return p
}

// Published reports whether a container published port at the last Sync.
func (p *Ports) Published(port uint16) bool { return slices.Contains(*p.published.Load(), port) }

// Sync returns the ports that the agent could not open. If either peer does not
// answer, the ports stay as they are until it does.
func (p *Ports) Sync(ctx context.Context) map[uint16]error {
	select {
	case p.turn <- struct{}{}:
		defer func() { <-p.turn }()
	case <-ctx.Done():
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, syncTimeout)
	defer cancel()
	ports, err := p.list(ctx)
	if err != nil {
		return nil
	}
	p.published.Store(&ports)
	faults, _ := p.open(ctx, ports)
	failed := map[uint16]error{}
	for port, text := range faults {
		failed[port] = errors.New(text)
	}
	return failed
}

// Follow calls Sync until ctx ends.
func (p *Ports) Follow(ctx context.Context) {
	for {
		p.Sync(ctx)
		select {
		case <-ctx.Done():
			return
		case <-time.After(syncInterval):
		}
	}
}
