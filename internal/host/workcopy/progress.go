package workcopy

import (
	"fmt"
	"io"
	"os"
	"sync"
	"time"

	"golang.org/x/term"
)

// progress shows what a long copy is doing: in one line on a terminal, and else in a line now and then.
type progress struct {
	mu          sync.Mutex
	step        string
	done, total int64
}

// begin starts a step that has total units of work, or 0 if that is unknown.
func (p *progress) begin(step string, total int64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.step, p.done, p.total = step, 0, total
}

func (p *progress) advance(units int64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.done += units
}

// Write counts bytes as units of work.
func (p *progress) Write(data []byte) (int, error) {
	p.advance(int64(len(data)))
	return len(data), nil
}

func (p *progress) String() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.total == 0 {
		return p.step
	}
	return fmt.Sprintf("%s, %d%%", p.step, min(100, 100*p.done/p.total))
}

// show prints p to w, once the copy has taken two seconds, and until stop is called.
func (p *progress) show(w io.Writer) (stop func()) {
	start, end, interval := "", "\n", 5*time.Second
	if file, ok := w.(*os.File); ok && term.IsTerminal(int(file.Fd())) {
		start, end, interval = "\r\x1b[K", "", 200*time.Millisecond
	}
	var showing sync.WaitGroup
	stopped, began := make(chan struct{}), time.Now()
	showing.Go(func() {
		for wait := 2 * time.Second; ; wait = interval {
			select {
			case <-time.After(wait):
				fmt.Fprintf(w, "%sCopying your folder: %s (%.0f s)%s", start, p, time.Since(began).Seconds(), end)
			case <-stopped:
				fmt.Fprint(w, start)
				return
			}
		}
	})
	return sync.OnceFunc(func() {
		close(stopped)
		showing.Wait()
	})
}
