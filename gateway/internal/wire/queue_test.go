package wire

import (
	"errors"
	"io"
	"net"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestFramesThatComeDuringASendLeaveTogetherAndBeforeTheClose(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		near, far := net.Pipe()
		q := queueFrames(near)
		for _, frame := range []string{"a", "b", "c"} {
			_, _ = io.WriteString(q, frame)
			synctest.Wait()
		}
		go func() { _ = q.Close() }()
		synctest.Wait()
		var got []string
		_ = Pump(WriteFunc(func(p []byte) error {
			got = append(got, string(p))
			return nil
		}), far)
		if batches := strings.Join(got, " "); batches != "a bc" {
			t.Errorf("got %q", batches)
		}
	})
}

func TestAQueueThatIsNotReadHoldsLittleAndCanBeClosed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		near, _ := net.Pipe()
		q := queueFrames(near)
		time.AfterFunc(time.Minute, func() { _ = q.Close() })
		n, err := q.Write(make([]byte, 4<<20))
		if n > 2*hugeBuffer || !isTimeout(err) && !errors.Is(err, io.ErrClosedPipe) {
			t.Errorf("it took %d bytes, and ended with %v", n, err)
		}
		synctest.Wait()
		if !hugeStreams.TryAcquire(maxHuge) {
			t.Fatal("it kept a huge buffer")
		}
		hugeStreams.Release(maxHuge)
	})
}
