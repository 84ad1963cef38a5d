package gateway

import "testing"

func TestOnlyABusyGatewayHoldsBallast(t *testing.T) {
	var room headroom
	var cycles uint64
	for i, step := range []struct {
		seconds int
		each    uint64
		want    bool
	}{{30, busyCycles - 1, false}, {1, busyCycles, true}, {30, 1, true}, {idleSeconds - 1, 0, true}, {1, 0, false}} {
		for range step.seconds {
			cycles += step.each
			room.observe(cycles)
		}
		if got := room.ballast != nil; got != step.want {
			t.Errorf("after step %d it is %v", i, got)
		}
	}
}
