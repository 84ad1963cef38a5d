package eventlog

import (
	"fmt"
	"io"
	"sync"
	"time"
)

const (
	maxQueued = 4 << 20
	maxSpare  = 256 << 10
	// gather lets the lines of a burst leave in one write.
	gather = 5 * time.Millisecond
	// flushTimeout bounds Close.
	flushTimeout = 2 * time.Second
)

// Queue passes lines on to a writer that may be slow, and never waits for it. What it
// has no room for is counted and dropped.
type Queue struct {
	to io.Writer

	mu      sync.Mutex
	waiting []byte
	// spare is the last batch's buffer, kept so that a busy log allocates nothing.
	spare   []byte
	dropped int
	// drained is closed when the goroutine that writes ends, and is nil while there is none.
	drained chan struct{}
}

// NewQueue returns a Queue, which must be closed.
func NewQueue(to io.Writer) *Queue { return &Queue{to: to} }

// Write takes whole lines.
func (q *Queue) Write(line []byte) (int, error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.waiting) >= maxQueued {
		q.dropped++
		return len(line), nil
	}
	q.waiting = append(q.waiting, line...)
	if q.drained == nil {
		q.drained = make(chan struct{})
		time.AfterFunc(gather, q.drain)
	}
	return len(line), nil
}

func (q *Queue) drain() {
	q.mu.Lock()
	defer q.mu.Unlock()
	for len(q.waiting) > 0 {
		batch := q.waiting
		q.waiting, q.spare = q.spare, nil
		if q.dropped > 0 {
			batch = fmt.Appendf(batch, `{"time":%q,"level":"WARN","msg":"this output is read too slowly, and lacks lines that the record has","lines":%d}`+"\n",
				time.Now().Format(time.RFC3339Nano), q.dropped)
			q.dropped = 0
		}
		q.mu.Unlock()
		_, _ = q.to.Write(batch) // a log that fails has nowhere to say so
		q.mu.Lock()
		if cap(batch) <= maxSpare {
			q.spare = batch[:0]
		}
	}
	close(q.drained)
	q.drained = nil
}

// Close waits a while for what is queued.
func (q *Queue) Close() {
	q.mu.Lock()
	drained := q.drained
	q.mu.Unlock()
	if drained != nil {
		select {
		case <-drained:
		case <-time.After(flushTimeout):
		}
	}
}
