package gateway

import (
	"context"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

const (
	// The live heap is so small that a busy gateway would collect it fifty times a
	// second. A ballast, which is never touched, spaces the collections out.
	ballastSize = 8 << 20
	// busyCycles in a second bring the ballast, and idleSeconds with none end it.
	busyCycles, idleSeconds = 10, 10
)

// keepHeadroom trades memory for speed while the gateway is busy.
func keepHeadroom(ctx context.Context) {
	sample := []metrics.Sample{{Name: "/gc/cycles/automatic:gc-cycles"}}
	var room headroom
	for tick := time.Tick(time.Second); ; {
		select {
		case <-ctx.Done():
			return
		case <-tick:
			metrics.Read(sample)
			room.observe(sample[0].Value.Uint64())
		}
	}
}

type headroom struct {
	ballast []byte
	cycles  uint64
	quiet   int
}

// observe takes the count of collections, once a second.
func (h *headroom) observe(cycles uint64) {
	recent := cycles - h.cycles
	if h.cycles, h.quiet = cycles, h.quiet+1; recent > 0 {
		h.quiet = 0
	}
	switch {
	case h.ballast == nil && recent >= busyCycles:
		h.ballast = make([]byte, ballastSize)
	case h.ballast != nil && h.quiet >= idleSeconds:
		h.ballast = nil
		debug.FreeOSMemory()
	}
}
