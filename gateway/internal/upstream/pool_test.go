package upstream

import (
	"io"
	"net"
	"testing"
	"testing/synctest"
	"time"

	"github.com/postern-sandbox/postern/gateway/internal/wire"
)

func TestEachIdleConnectionIsClosedInItsTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newPool()
		for range 2 {
			near, far := net.Pipe()
			start := time.Now()
			p.put(origin{}, wire.NewConn1(near))
			_, _ = io.ReadAll(far)
			if idle := time.Since(start); idle < idleTimeout || idle > idleTimeout+sweepEvery {
				t.Errorf("closed after %s", idle)
			}
		}
	})
}
