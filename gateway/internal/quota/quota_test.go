package quota

import (
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/policy"
	"github.com/postern-sandbox/postern/internal/refusal"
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

// The file's name and bytes are a stored format.
func TestAStoredCountOpensAndStaysSmall(t *testing.T) {
	now, dir := time.Unix(0, 1<<40), t.TempDir()
	path := filepath.Join(dir, "v1-2c70e12b7a0646f92279f427c7b38e7334d8e5389cff167a1dc30e73f826b683")
	if err := os.WriteFile(path, []byte{0, 0, 0, 0, 0, 0, 0, 90, 0, 0, 1, 0, 0, 0, 0, 0}, 0o600); err != nil {
		t.Fatal(err)
	}
	meter := NewMeter(dir, func() time.Time { return now })
	quotas := []*policy.Quota{{Key: "key", Quota: gatewayconf.Quota{RequestsPerMinute: 1, UploadTotal: 100}}}
	_, tooLarge := meter.Admit(quotas, 11, 0)
	_, tooSoon := meter.Admit(quotas, 10, 0)
	if tooLarge == nil || tooLarge.Code != refusal.UploadLimit || tooSoon == nil || tooSoon.Code != refusal.RateLimited {
		t.Errorf("got %v and %v", tooLarge, tooSoon)
	}
	for range 10 {
		now = now.Add(time.Minute)
		if _, r := meter.Admit(quotas, 1, 0); r != nil {
			t.Fatal(r)
		}
	}
	if stored, _ := os.ReadFile(path); len(stored) != 2*cellSize {
		t.Errorf("the file has %d bytes", len(stored))
	}
}

func TestTrafficThatCannotBeCountedIsRefused(t *testing.T) {
	quotas := []*policy.Quota{{Quota: gatewayconf.Quota{UploadTotal: 100}}}
	if _, r := NewMeter(os.DevNull, time.Now).Admit(quotas, 1, 0); r == nil || r.Code != refusal.StorageFailed {
		t.Errorf("got %v", r)
	}
}
