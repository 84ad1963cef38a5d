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

// anchorLength is how many of a secret's first characters decide whether a stream's end
// is held back. The rest of the end is not compared with the secret: if it were, a host
// that echoes would tell the agent, by the delay, whether a guess is right so far.
const anchorLength = 4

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

// suspectEnd returns where text ends in what may be the start of a bound secret, or
// len(text): its first characters, and then any that a credential may have.
func (m *Masker) suspectEnd(text []byte, hits []hit) int {
	earliest := len(text)
	for _, name := range m.bound {
		needles, longest := m.set.bySecret[name], 0
		for _, n := range needles {
			longest = max(longest, n.longest)
		}
		first := max(0, len(text)-longest)
		for first < len(text) && !m.set.mayStart(text[first:]) {
			first++
		}
		for _, n := range needles {
			from, anchor := len(text), n.start(anchorLength)
			for from > first && len(text)-from < n.longest && n.alphabet[text[from-1]] {
				from--
			}
			for ; from < earliest; from++ {
				if len(m.set.byFirstByte[text[from]]) == 0 {
					continue
				}
				if length, open := n.match(anchor, text[from:]); (length > 0 || open) && !isSettled(hits, from) {
					earliest = from
				}
			}
		}
	}
	return earliest
}

// isSettled reports whether a whole secret starts at start, and no longer one could.
func isSettled(hits []hit, start int) (settled bool) {
	at, _ := slices.BinarySearchFunc(hits, start, func(h hit, start int) int { return h.start - start })
	for ; at < len(hits) && hits[at].start == start; at++ {
		if hits[at].open {
			return false
		}
		settled = true
	}
	return settled
}

// Writer masks a stream. It passes each write on at once, but for an ending that
// may be the start of a secret.
type Writer struct {
	masker *Masker
	dst    io.Writer
	// left is how much of the stream is still to come. It is negative if that is unknown.
	left int64

	mu      sync.Mutex // guards all below, and dst, against the timer
	tail    []byte     // as it came, from the earliest match still open
	held    []byte     // the end of tail that is not yet written, masked
	suspect int        // how much of tail may be the start of a bound secret
	timer   *time.Timer
	err     error
}

// Writer returns a Writer to dst. Call Flush or Discard when the stream ends.
func (m *Masker) Writer(dst io.Writer) *Writer {
	return &Writer{masker: m, dst: dst, left: wire.Unknown}
}

// Write masks p in place: unlike most writers, it changes p.
func (w *Writer) Write(p []byte) (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	window, sent := p, len(w.tail)-len(w.held)
	if len(w.tail) > 0 {
		window = slices.Concat(w.tail, p)
	}
	hits := w.masker.set.scan(window)
	suspect := len(window)
	w.left -= int64(len(p))
	if w.left != 0 {
		suspect = w.masker.suspectEnd(window, hits)
	}
	keep, hold := suspect, max(suspect, sent)
	for _, h := range hits {
		if h.open {
			keep = min(keep, h.start)
		}
	}
	w.suspect = len(window) - suspect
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

func (w *Writer) releasable() bool { return w.suspect <= min(maxReleased, w.masker.set.shortest/2) }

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
	return w.end(wire.Pump(w, src))
}

// CopyBody is Copy for a response's body, by wire.PumpAhead. If its length is known, its end is not held back.
func (m *Masker) CopyBody(dst io.Writer, body io.Reader, length int64) error {
	w := &Writer{masker: m, dst: dst, left: length}
	return w.end(wire.PumpAhead(w, body))
}

func (w *Writer) end(err error) error {
	if err != nil {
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
