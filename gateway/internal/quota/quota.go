// Package quota counts traffic against the caps that rules set.
package quota

import (
	"fmt"
	"sync"
	"time"

	"github.com/postern-sandbox/postern/internal/policy"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// Meter counts from the gateway's start, across reloads. It is safe for concurrent use.
type Meter struct {
	now func() time.Time

	mu     sync.Mutex
	counts map[string]*count // by Quota.Key
}

type count struct {
	requests []time.Time // those of the last minute
	uploaded int64
}

// NewMeter returns a meter that has counted nothing.
func NewMeter(now func() time.Time) *Meter { return &Meter{now: now, counts: map[string]*count{}} }

// Upload counts what one request or connection sends. A nil Upload has no cap.
type Upload struct {
	meter  *Meter
	quotas []*policy.Quota
	sent   int64
}

// Admit counts a request or a connection, unless it would pass a cap. head is the
// size of its target and header, and body the size that it announces, or 0.
func (m *Meter) Admit(quotas []*policy.Quota, head, body int64) (*Upload, *refusal.Refusal) {
	if len(quotas) == 0 {
		return nil, nil
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	now := m.now()
	for _, quota := range quotas {
		c := m.counts[quota.Key]
		if c == nil {
			c = &count{}
			m.counts[quota.Key] = c
		}
		for len(c.requests) > 0 && now.Sub(c.requests[0]) >= time.Minute {
			c.requests = c.requests[1:]
		}
		if limit := quota.RequestsPerMinute; limit > 0 && len(c.requests) >= limit {
			wait := c.requests[len(c.requests)-limit].Add(time.Minute).Sub(now).Truncate(time.Second) + time.Second
			return nil, &refusal.Refusal{
				Code: refusal.RateLimited, Rule: quota.Rule, RetryAfter: wait,
				Message:     fmt.Sprintf("%s allows %d requests a minute, and they are used up", quota.Rule, limit),
				Remediation: fmt.Sprintf("Wait %s. Or: %s", wait, policy.AskToChange(quota.Rule, ".limit")),
			}
		}
		if r := refuseUpload(quota, c, body, head+min(body, 1<<60)); r != nil {
			return nil, r
		}
	}
	for _, quota := range quotas {
		c := m.counts[quota.Key]
		if c.uploaded += head; quota.RequestsPerMinute > 0 {
			c.requests = append(c.requests, now)
		}
	}
	return &Upload{meter: m, quotas: quotas}, nil
}

// Add counts n more bytes, which must not be sent if it refuses.
func (u *Upload) Add(n int) *refusal.Refusal {
	if u == nil {
		return nil
	}
	u.meter.mu.Lock()
	defer u.meter.mu.Unlock()
	for _, quota := range u.quotas {
		if r := refuseUpload(quota, u.meter.counts[quota.Key], u.sent+int64(n), int64(n)); r != nil {
			return r
		}
	}
	u.sent += int64(n)
	for _, quota := range u.quotas {
		u.meter.counts[quota.Key].uploaded += int64(n)
	}
	return nil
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
