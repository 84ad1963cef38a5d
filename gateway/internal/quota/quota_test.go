package quota

import (
	"testing"
	"time"

	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/policy"
)

func TestNoMinuteHoldsMoreThanTheCap(t *testing.T) {
	start := time.Now()
	now := start
	meter := NewMeter(t.TempDir(), func() time.Time { return now })
	quotas := []*policy.Quota{{Quota: gatewayconf.Quota{RequestsPerMinute: 2}}}
	for _, step := range []struct{ second, wait int }{{0, 0}, {50, 0}, {55, 6}, {60, 0}, {61, 50}, {110, 0}} {
		now = start.Add(time.Duration(step.second) * time.Second)
		if _, r := meter.Admit(quotas, 0, 0); (r != nil) != (step.wait > 0) || r != nil && r.RetryAfter != time.Duration(step.wait)*time.Second {
			t.Errorf("at %d s: got %+v, want a wait of %d s", step.second, r, step.wait)
		}
	}
}

func TestHeadsCountTowardsTheTotal(t *testing.T) {
	meter, quotas := NewMeter(t.TempDir(), time.Now), []*policy.Quota{{Quota: gatewayconf.Quota{UploadTotal: 100}}}
	_, first := meter.Admit(quotas, 60, 0)
	_, second := meter.Admit(quotas, 60, 0)
	if _, huge := meter.Admit(quotas, 1, 1<<63-1); first != nil || second == nil || huge == nil {
		t.Errorf("got %v, %v and %v", first, second, huge)
	}
}
