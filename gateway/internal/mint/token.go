package mint

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/postern-sandbox/postern/internal/refusal"
	"github.com/postern-sandbox/postern/internal/secret"
)

const (
	renewTimeout = 30 * time.Second
	// maxMargin is how long before its end a token is renewed, or a quarter of its life if that is less.
	maxMargin = 5 * time.Minute
	// renewalWait is how long a request waits for a renewal while the old token is still valid.
	renewalWait = 3 * time.Second
	// These bound how often the agent can make the gateway call a token endpoint.
	retryAfter  = 5 * time.Second
	rejectAfter = 30 * time.Second
)

// lease is an access token and its times, which are zero if the server gave it no end.
type lease struct {
	Value   string    `json:"access_token"`
	RenewAt time.Time `json:"renew_at,omitzero"`
	Expiry  time.Time `json:"expiry,omitzero"`
}

func (l lease) fresh(now time.Time) bool {
	return l.Value != "" && (l.Expiry.IsZero() || now.Before(l.RenewAt))
}
func (l lease) valid(now time.Time) bool {
	return l.Value != "" && (l.Expiry.IsZero() || now.Before(l.Expiry))
}

// now is by the wall clock, which unlike the monotonic one runs while a laptop sleeps.
func (s *Source) now() time.Time { return s.token.vault.Now().Round(0) }

// newLease takes a life of 0 for a token with no end.
func (s *Source) newLease(value string, life time.Duration) (lease, error) {
	s.token.vault.Learn(s.name, value)
	l := lease{Value: value}
	if life != 0 {
		l.Expiry = s.now().Add(life)
		l.RenewAt = l.Expiry.Add(-min(life/4, maxMargin))
	}
	return l, secret.Check("the new token", value)
}

// token is the state of one secret's name.
type token struct {
	vault *Vault

	// work is held for a renewal or a login, and guards the next two fields.
	work    sync.Mutex
	unsaved *unsavedLogin
	closed  bool

	// usedSeed is the digest of the configured refresh token, once a stored login has descended from it.
	usedSeed atomic.Value

	mu       sync.Mutex // guards the rest
	digest   string     // of the Source in force
	lease    lease
	rejected string
	renewing chan struct{} // closed when the renewal under way ends
	failure  error
	triedAt  time.Time
	pending  *pendingLogin
	seen     fs.FileInfo // the stored login's file when it was last read
}

// Activate puts s in force, in place of any earlier Source of its name.
func (s *Source) Activate() {
	t := s.token
	t.mu.Lock()
	defer t.mu.Unlock()
	t.failure = nil
	if t.digest != s.digest {
		t.digest, t.lease, t.pending = s.digest, lease{}, nil
	}
	if s.spec.OAuth != nil {
		_, _ = s.read() // for its values, which must be masked from now on; a fault shows at first use
	}
}

// Value returns a token. However many callers wait, one renewal runs, and none of them can cancel it.
func (s *Source) Value(ctx context.Context) (string, *refusal.Refusal) {
	t := s.token
	t.mu.Lock()
	defer t.mu.Unlock()
	s.adoptStored()
	for t.digest == s.digest && !t.lease.fresh(s.now()) && (t.failure == nil || s.now().Sub(t.triedAt).Abs() >= retryAfter) {
		if t.renewing == nil {
			t.renewing = make(chan struct{})
			if errors.Is(t.failure, errRejected) { // one 401 may have had another cause
				t.rejected = ""
			}
			go s.renew(t.rejected)
		}
		if !s.await(ctx) || t.lease.Value != "" || t.failure != nil {
			break // otherwise that was the renewal of an earlier configuration
		}
	}
	switch {
	case t.digest != s.digest:
		return "", s.refusal(errors.New("its configuration has just changed"))
	case t.lease.valid(s.now()) && (t.lease.Value != t.rejected || !errors.As(t.failure, new(loginError))):
		return t.lease.Value, nil
	case t.failure != nil:
		return "", s.refusal(t.failure)
	}
	return "", s.refusal(errors.New("the token expired, and its renewal has not finished"))
}

// adoptStored switches to the token that another gateway has stored, if there is a new one.
// The caller holds token.mu.
func (s *Source) adoptStored() {
	t := s.token
	if !s.hasLogin() || t.digest != s.digest {
		return
	}
	file, err := os.Stat(s.path())
	if err != nil || t.seen != nil && os.SameFile(file, t.seen) && file.ModTime().Equal(t.seen.ModTime()) {
		return
	}
	if stored, err := s.current(); err == nil && stored.Value != t.lease.Value && stored.valid(s.now()) {
		s.settle(stored.lease, nil)
	}
	t.seen = file
}

// await releases token.mu while it waits, and reports whether the renewal ended.
func (s *Source) await(ctx context.Context) bool {
	t := s.token
	if t.lease.valid(s.now().Add(2 * renewalWait)) {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, renewalWait)
		defer cancel()
	}
	ended := t.renewing
	t.mu.Unlock()
	defer t.mu.Lock()
	select {
	case <-ended:
		return true
	case <-ctx.Done():
		return false
	}
}

func (s *Source) renew(rejected string) {
	t := s.token
	t.work.Lock()
	defer t.work.Unlock()
	next, err := lease{}, errors.New("the gateway is stopping")
	if !t.closed {
		next, err = s.obtain(rejected)
		t.vault.Renewed(s.name, err)
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.vault.Learn(s.name, t.lease.Value) // keeps it among the newest values, which are the masked ones
	s.settle(next, err)
	close(t.renewing)
	t.renewing = nil
}

// settle notes how a renewal or a login ended. The caller holds token.mu.
func (s *Source) settle(next lease, err error) {
	t := s.token
	if t.digest != s.digest {
		return
	}
	t.failure, t.triedAt = err, s.now()
	if err == nil {
		t.lease, t.rejected = next, ""
		t.seen = nil // another gateway may have stored a newer token meanwhile
	}
}

// Rejected has the next request renew a token that a server answered 401 to.
func (s *Source) Rejected(value string) {
	t := s.token
	t.mu.Lock()
	defer t.mu.Unlock()
	if now := s.now(); t.lease.Value == value && now.Sub(t.triedAt).Abs() >= rejectAfter {
		t.rejected, t.lease.RenewAt = value, now
		if t.lease.Expiry.IsZero() {
			t.lease.Expiry = now
		}
	}
}

// loginError is a failure that only a new login can fix.
type loginError string

func (e loginError) Error() string { return string(e) }

const errRejected = loginError("the server has refused it, and it cannot be renewed")

// missingError names an input that has no value.
type missingError string

func (e missingError) Error() string { return "the gateway was started without " + string(e) }

func (s *Source) refusal(err error) *refusal.Refusal {
	r := &refusal.Refusal{Rule: "secret " + s.name, Message: fmt.Sprintf("the request needs the token %s, but %v", s.name, err)}
	var missing missingError
	switch {
	case errors.As(err, new(loginError)):
		r.Code, r.Remediation = refusal.LoginRequired, "Ask the operator to run: postern login "+s.name
	case errors.As(err, &missing):
		return refusal.Missing(s.name, string(missing))
	default:
		r.Code, r.RetryAfter = refusal.TokenUnavailable, retryAfter
		r.Remediation = fmt.Sprintf("Try again. If it lasts, ask the operator to check secrets.%s", s.name)
	}
	return r
}
