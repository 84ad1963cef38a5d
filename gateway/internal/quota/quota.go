// Package quota counts traffic against the caps that rules set. Each count is in a file
// before the traffic leaves, so that it outlives the gateway's process.
package quota

import (
	"cmp"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/postern-sandbox/postern/internal/policy"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// Dir is the counts' folder, in the gateway's state.
const Dir = "quotas"

// Meter keeps the counts. It is safe for concurrent use.
type Meter struct {
	dir string
	now func() time.Time

	mu     sync.Mutex
	counts map[string]*count // by Quota.Key
}

// NewMeter returns a meter that goes on from the counts in dir.
func NewMeter(dir string, now func() time.Time) *Meter {
	return &Meter{dir: dir, now: now, counts: map[string]*count{}}
}

// Upload counts what one request or connection sends. A nil Upload counts nothing.
type Upload struct {
	meter  *Meter
	quotas atomic.Pointer[[]*policy.Quota]
	sent   atomic.Int64
}

// Admit counts a request or a connection, unless it would pass a cap. head is the
// size of its target and header, and body the size that it announces, or 0.
func (m *Meter) Admit(quotas []*policy.Quota, head, body int64) (*Upload, *refusal.Refusal) {
	u := &Upload{meter: m}
	if len(quotas) == 0 {
		return u, nil
	}
	u.SetQuotas(quotas)
	now := m.now()
	return u, m.update(quotas, func(quota *policy.Quota, c *count) *refusal.Refusal {
		c.expire(now)
		return cmp.Or(refuseUpload(quota, c, body, head+min(body, 1<<60)), refuseRate(quota, c, now))
	}, func(quota *policy.Quota, c *count) error {
		if quota.RequestsPerMinute > 0 {
			if err := c.addRequest(now); err != nil {
				return err
			}
		}
		return c.addUpload(quota, head)
	})
}

// SetQuotas changes the caps that further bytes count against, as a reload does.
func (u *Upload) SetQuotas(quotas []*policy.Quota) { u.quotas.Store(&quotas) }

// Add counts n more bytes, which must not be sent if it refuses.
func (u *Upload) Add(n int) *refusal.Refusal {
	if u == nil {
		return nil
	}
	sent, quotas := u.sent.Add(int64(n)), u.quotas.Load()
	if quotas == nil || len(*quotas) == 0 || n == 0 {
		return nil
	}
	return u.meter.update(*quotas,
		func(quota *policy.Quota, c *count) *refusal.Refusal { return refuseUpload(quota, c, sent, int64(n)) },
		func(quota *policy.Quota, c *count) error { return c.addUpload(quota, int64(n)) })
}

// update changes the count of every quota, unless check refuses for one.
func (m *Meter) update(quotas []*policy.Quota, check func(*policy.Quota, *count) *refusal.Refusal, change func(*policy.Quota, *count) error) *refusal.Refusal {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, quota := range quotas {
		if m.counts[quota.Key] == nil {
			c, err := loadCount(m.dir, quota.Key, m.now())
			if err != nil {
				return refusal.Unstored("the count of "+quota.Rule, err)
			}
			m.counts[quota.Key] = c
		}
		if r := check(quota, m.counts[quota.Key]); r != nil {
			return r
		}
	}
	for _, quota := range quotas {
		if err := change(quota, m.counts[quota.Key]); err != nil {
			return refusal.Unstored("the count of "+quota.Rule, err)
		}
	}
	return nil
}

func refuseRate(quota *policy.Quota, c *count, now time.Time) *refusal.Refusal {
	limit := quota.RequestsPerMinute
	if limit == 0 || len(c.requests) < limit {
		return nil
	}
	wait := c.requests[len(c.requests)-limit].at.Add(time.Minute).Sub(now).Truncate(time.Second) + time.Second
	return &refusal.Refusal{
		Code: refusal.RateLimited, Rule: quota.Rule, RetryAfter: wait,
		Message:     fmt.Sprintf("%s allows %d requests a minute, and they are used up", quota.Rule, limit),
		Remediation: fmt.Sprintf("Wait %s. Or: %s", wait, policy.AskToChange(quota.Rule, ".limit")),
	}
}

func refuseUpload(quota *policy.Quota, c *count, ofRequest, more int64) *refusal.Refusal {
	var message string
	switch {
	case quota.UploadPerRequest > 0 && ofRequest > int64(quota.UploadPerRequest):
		message = fmt.Sprintf("%s allows uploads of %s a request, and this one is larger", quota.Rule, quota.UploadPerRequest)
	case quota.UploadTotal > 0 && c.uploaded+more > int64(quota.UploadTotal):
		message = fmt.Sprintf("%s allows uploads of %s in all, and this would pass that", quota.Rule, quota.UploadTotal)
	default:
		return nil
	}
	return &refusal.Refusal{Code: refusal.UploadLimit, Rule: quota.Rule, Message: message, Remediation: policy.AskToChange(quota.Rule, ".limit")}
}
