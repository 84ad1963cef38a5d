package wire

import (
	"io"
	"net"
	"sync"
	"time"
)

// closeTimeout is how long the last frames may wait for the other side to read.
const closeTimeout = 5 * time.Second

// frameQueue is an HTTP/2 connection whose frames leave in batches. net/http writes each
// frame by itself, which costs a system call and a packet. Here the frames that come while
// one batch is being sent make up the next, so none waits for a batch to fill.
type frameQueue struct {
	net.Conn
	out io.Writer

	mu      sync.Mutex
	changed sync.Cond
	// next is the batch that is being filled, or nil.
	next *batch
	// isBulk is set while batches hold at least a full frame.
	sending, isBulk bool
	err             error
}

func queueFrames(conn net.Conn) *frameQueue {
	q := &frameQueue{Conn: conn, out: inBatches(conn)}
	q.changed.L = &q.mu
	return q
}

type batch struct {
	data []byte
	free func()
}

// newBatch leaves room, so that a batch fits in a buffer of its class as TLS records.
func newBatch(isBulk bool) *batch {
	if isBulk && hugeStreams.TryAcquire(1) {
		huge := hugeBuffers.Get().(*[hugeBuffer]byte)
		return &batch{huge[:0:hugeRead], func() {
			hugeBuffers.Put(huge)
			hugeStreams.Release(1)
		}}
	}
	large := largeBuffers.Get().(*[largeBuffer]byte)
	return &batch{large[: 0 : largeBuffer-1<<10], func() { largeBuffers.Put(large) }}
}

// Write waits only while the next batch is full. A failure shows in a later call, and in Read.
func (q *frameQueue) Write(p []byte) (written int, _ error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for written < len(p) && q.err == nil {
		if q.next == nil {
			q.next = newBatch(q.isBulk)
		}
		n := min(len(p)-written, cap(q.next.data)-len(q.next.data))
		q.next.data = append(q.next.data, p[written:written+n]...)
		written += n
		if !q.sending {
			q.sending = true
			go q.send()
		}
		if written < len(p) {
			q.changed.Wait()
		}
	}
	return written, q.err
}

func (q *frameQueue) send() {
	gatherWrites()
	q.mu.Lock()
	defer q.mu.Unlock()
	for q.next != nil {
		taken := q.next
		q.next, q.isBulk = nil, len(taken.data) >= maxFrame
		q.changed.Broadcast()
		q.mu.Unlock()
		_, err := q.out.Write(taken.data)
		taken.free()
		q.mu.Lock()
		if err != nil {
			q.err = err
			cut(q.Conn)
		}
	}
	q.sending = false
	q.changed.Broadcast()
}

// Close sends what is queued first.
func (q *frameQueue) Close() error {
	_ = q.SetWriteDeadline(time.Now().Add(closeTimeout))
	q.mu.Lock()
	for q.sending {
		q.changed.Wait()
	}
	q.mu.Unlock()
	return q.Conn.Close()
}
