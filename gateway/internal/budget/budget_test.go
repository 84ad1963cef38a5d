package budget

import (
	"context"
	"errors"
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

const megabyte = 1 << 20

func TestRequestsThatGrowTogetherAllFinishWithinTheBudget(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const size = Reserve + 16*megabyte
		b, random := New(size), rand.New(rand.NewPCG(1, 1))
		var all sync.WaitGroup
		var held atomic.Int64
		for range 100 {
			steps, step := 1+random.IntN(12), int64(1+random.IntN(8))*megabyte
			all.Go(func() {
				share := b.NewShare()
				defer share.Release()
				for range steps {
					if err := share.Take(t.Context(), step); err != nil {
						t.Error(err)
						return
					}
					if now := held.Add(step); now > size+100*Allowance {
						t.Errorf("%d MiB are held", now/megabyte)
					}
					defer held.Add(-step)
					time.Sleep(time.Second) // so that the last waits far longer than stallTimeout
				}
			})
		}
		all.Wait()
		if used, waiting := b.Usage(); used != 0 || waiting != 0 {
			t.Errorf("%d bytes are left in use, and %d waiters", used, waiting)
		}
	})
}

func TestAWaitEndsWhenNothingMovesOrItsClientLeaves(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := New(Reserve + megabyte)
		stalled := b.NewShare()
		if err := stalled.Take(t.Context(), 2*megabyte); err != nil {
			t.Fatal(err)
		}
		if err := b.NewShare().Take(t.Context(), Allowance); err != nil {
			t.Errorf("a small request got %v", err)
		}
		if b.NewShare().TakeSpare(megabyte) {
			t.Error("the reserve was shared")
		}
		start := time.Now()
		if err := b.NewShare().Take(t.Context(), megabyte); !errors.Is(err, ErrBusy) || time.Since(start) != stallTimeout {
			t.Errorf("got %v after %s", err, time.Since(start))
		}
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		if err := b.NewShare().Take(ctx, megabyte); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("got %v", err)
		}
		stalled.Release()
		stalled.Give(megabyte) // as an upload may, after its request has ended
		if used, waiting := b.Usage(); used != 0 || waiting != 0 {
			t.Errorf("%d bytes are left in use, and %d waiters", used, waiting)
		}
	})
}

func TestAWaitLastsWhileTheHolderMoves(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := New(Reserve + megabyte)
		slow := b.NewShare().NewBuffer(t.Context())
		if err := slow.Grow(2 * megabyte); err != nil {
			t.Fatal(err)
		}
		go func() {
			for range 10 {
				time.Sleep(stallTimeout / 2)
				slow.Moved()
			}
			slow.Release()
		}()
		if err := b.NewShare().Take(t.Context(), megabyte); err != nil {
			t.Error(err)
		}
	})
}

func TestABufferPaysForItsCapacity(t *testing.T) {
	b, text := New(2*Reserve), strings.Repeat("x", 3*Allowance)
	buffer, source := b.NewShare().NewBuffer(t.Context()), strings.NewReader(text)
	if whole, err := buffer.Fill(source, len(text)-1); whole || err != nil {
		t.Fatalf("past the limit: %v, %v", whole, err)
	}
	if whole, err := buffer.Fill(source, len(text)); !whole || err != nil || string(buffer.Bytes) != text {
		t.Fatalf("within the limit: %v, %v", whole, err)
	}
	if used, _ := b.Usage(); used != int64(cap(buffer.Bytes)-Allowance) {
		t.Errorf("%d bytes are charged for a capacity of %d", used, cap(buffer.Bytes))
	}
	buffer.Release()
	if used, _ := b.Usage(); used != 0 {
		t.Errorf("%d bytes are left in use", used)
	}
}

func TestOnlySoMuchMemoryThatIsInUseMayWait(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := New(Reserve + megabyte)
		stalled := b.NewShare()
		if err := stalled.Take(t.Context(), 2*megabyte); err != nil {
			t.Fatal(err)
		}
		var all sync.WaitGroup
		for range maxUnpaid / megabyte {
			all.Go(func() {
				share := b.NewShare()
				defer share.Release()
				if err := share.Adopt(t.Context(), megabyte); err != nil {
					t.Errorf("a waiter got %v", err)
				}
			})
		}
		synctest.Wait()
		start := time.Now()
		if err := b.NewShare().Adopt(t.Context(), 2*Allowance); !errors.Is(err, ErrBusy) || time.Since(start) != 0 {
			t.Errorf("one more got %v after %s", err, time.Since(start))
		}
		stalled.Release()
		all.Wait()
	})
}
