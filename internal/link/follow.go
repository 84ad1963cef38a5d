package link

import (
	"context"
	"errors"
	"fmt"
	"time"
)

const (
	followInterval = 500 * time.Millisecond
	awaitInterval  = 100 * time.Millisecond
	// maxFailures is how many probes in a row fail before the peer goes offline.
	maxFailures = 3
)

// End is the peer's end of a link, as a Follower steers it.
type End interface {
	// Probe returns nil if the gateway answers.
	Probe(context.Context) error
	// Aim points the tunnel at where the gateway is now.
	Aim(context.Context) error
	// SetOnline routes traffic over the link, or makes it fail at once.
	SetOnline(bool) error
}

// Follower keeps a peer's end in step with a gateway that may stop, and come
// back with another address. It is not safe for concurrent use.
type Follower struct {
	// End must start offline.
	End End

	online   bool
	failures int
}

// Await returns once the peer is online, or with the last reason why it is not
// when ctx ends.
func (f *Follower) Await(ctx context.Context) error {
	reason := f.step(ctx)
	for reason != nil {
		select {
		case <-ctx.Done():
			return reason
		case <-time.After(awaitInterval):
		}
		// An attempt that ctx cut short says nothing about the gateway.
		if err := f.step(ctx); err == nil || ctx.Err() == nil {
			reason = err
		}
	}
	return nil
}

// Follow runs until ctx ends. It calls changed with the reason when the peer goes
// offline, and with nil when it is back.
func (f *Follower) Follow(ctx context.Context, changed func(error)) {
	ticker := time.NewTicker(followInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		was := f.online
		if err := f.step(ctx); f.online != was {
			changed(err)
		}
	}
}

// step checks the link once, and returns nil if the peer is online and the
// gateway answered.
func (f *Follower) step(ctx context.Context) error {
	err := f.reach(ctx)
	if err == nil {
		f.failures = 0
		return f.setOnline(true)
	}
	if f.failures++; f.failures >= maxFailures {
		return errors.Join(err, f.setOnline(false))
	}
	return err
}

func (f *Follower) reach(ctx context.Context) error {
	// After a failure the old aim is not worth a probe's wait.
	if f.online && f.failures == 0 {
		return f.End.Probe(ctx)
	}
	aimErr := f.End.Aim(ctx)
	// The gateway may be where it was even if Docker's resolver is not answering.
	err := f.End.Probe(ctx)
	switch {
	case err == nil:
		return nil
	case aimErr != nil:
		return fmt.Errorf("the gateway's container does not seem to be running (%w)", aimErr)
	default:
		return fmt.Errorf("the gateway's container runs, but is not ready: %w", err)
	}
}

func (f *Follower) setOnline(online bool) error {
	if online == f.online {
		return nil
	}
	if err := f.End.SetOnline(online); err != nil {
		return err
	}
	f.online = online
	return nil
}
