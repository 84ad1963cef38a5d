package mask

import (
	"io"
	"slices"
	"sync"
	"time"

	"github.com/postern-sandbox/postern/gateway/internal/wire"
)

// A stream that pauses on what may be the first few bytes of a secret gets them
// after all: otherwise a reply that ends in "s" could wait for ever on "sk-...".
const (
	maxReleased  = 3
	releaseAfter = 250 * time.Millisecond
)

// Masker masks one response, and notes which secrets it held.
type Masker struct {
	set   *Set
	bound []string

	mu    sync.Mutex
	found []string
}

// Masker returns a Masker for a host to which the named secrets are bound. It masks
// every secret, but waits for the rest of a split one only if it is bound: the wait
// would let a host that does not know a secret test guesses at it, byte by byte.
func (s *Set) Masker(bound []string) *Masker { return &Masker{set: s, bound: bound} }

// Found returns the names of the secrets masked so far.
func (m *Masker) Found() []string {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.Clone(m.found)
}

// cover masks the hits in text, which starts at offset of what was scanned.
func (m *Masker) cover(text []byte, offset int, hits []hit) {
	for _, h := range hits {
		if h.end == h.start {
			continue
		}
		for i := max(h.start, offset); i < min(h.end, offset+len(text)); i++ {
			text[i-offset] = Cover
		}
		m.note(h.secret)
	}
}

func (m *Masker) note(secret string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if !slices.Contains(m.found, secret) {
		m.found = append(m.found, secret)
	}
}

// String masks a whole text.
func (m *Masker) String(text string) string {
	if len(text) < m.set.shortest {
		return text
	}
	raw := []byte(text)
	hits := m.set.scan(raw)
	if len(hits) == 0 {
		return text
	}
	m.cover(raw, 0, hits)
	return string(raw)
}

// Writer masks a stream. It passes each write on at once, but for an ending that
// may be the start of a secret.
type Writer struct {
	masker *Masker
	dst    io.Writer

	mu    sync.Mutex // guards all below, and dst, against the timer
	tail  []byte     // as it came, from the earliest match still open
	held  []byte     // the end of tail that is not yet written, masked
	timer *time.Timer
	err   error
}

// Writer returns a Writer to dst. Call Flush or Discard when the stream ends.
func (m *Masker) Writer(dst io.Writer) *Writer { return &Writer{masker: m, dst: dst} }

// Write masks p in place: unlike most writers, it changes p.
func (w *Writer) Write(p []byte) (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	window, sent := p, len(w.tail)-len(w.held)
	if len(w.tail) > 0 {
		window = slices.Concat(w.tail, p)
	}
	hits := w.masker.set.scan(window)
	keep, hold := len(window), len(window)
	for _, h := range hits {
		if h.open {
			keep = min(keep, h.start)
			if slices.Contains(w.masker.bound, h.secret) {
				hold = min(hold, max(h.start, sent))
			}
		}
	}
	w.tail = append(w.tail[:0], window[keep:]...)
	copy(window[sent:], w.held)
	w.masker.cover(window[sent:], sent, hits)
	w.held = append(w.held[:0], window[hold:]...)
	w.send(window[sent:hold])
	if len(w.held) > 0 && w.releasable() {
		if w.timer == nil {
			w.timer = time.AfterFunc(releaseAfter, w.release)
		}
		w.timer.Reset(releaseAfter)
	}
	return len(p), w.err
}

func (w *Writer) releasable() bool { return len(w.tail) <= min(maxReleased, w.masker.set.shortest/2) }

func (w *Writer) release() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.releasable() {
		w.send(w.held)
		w.held = w.held[:0]
	}
}

func (w *Writer) send(p []byte) {
	if len(p) > 0 && w.err == nil {
		_, w.err = w.dst.Write(p)
	}
}

// Flush ends a message: what is held is no secret, and is written.
func (w *Writer) Flush() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.send(w.held)
	w.tail, w.held = w.tail[:0], w.held[:0]
	return w.err
}

// Discard ends a stream that was cut, perhaps in the middle of a secret.
func (w *Writer) Discard() {
	w.release()
	w.mu.Lock()
	defer w.mu.Unlock()
	w.tail, w.held = nil, nil
}

// Copy masks all of src into dst.
func (m *Masker) Copy(dst io.Writer, src io.Reader) error {
	w := m.Writer(dst)
	if err := wire.Pump(w, src); err != nil {
		w.Discard()
		return err
	}
	return w.Flush()
}

// Finder tells whether a stream holds a secret.
type Finder struct {
	parent, own *Masker
	writer      *Writer
}

// Finder returns a Finder whose finds count as the Masker's.
func (m *Masker) Finder() *Finder {
	own := m.set.Masker(nil)
	return &Finder{parent: m, own: own, writer: own.Writer(io.Discard)}
}

// Find takes the stream's next bytes, which it may change, and reports whether a
// secret has been seen so far.
func (f *Finder) Find(p []byte) bool {
	_, _ = f.writer.Write(p) // io.Discard takes everything
	for _, name := range f.own.found {
		f.parent.note(name)
	}
	return len(f.own.found) > 0
}
