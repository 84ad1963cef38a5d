package echo

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/postern-sandbox/postern/gateway/internal/wire"
)

const (
	// maxHeld is the largest compressed body that is read whole before it is sent on,
	// and maxScanned the most that it is then expanded to.
	maxHeld    = 8 << 20
	maxScanned = 256 << 20
	// A body of unknown length is a stream, and not to be waited for, once it has
	// paused for streamPause or gone on for streamTime.
	streamPause = 50 * time.Millisecond
	streamTime  = 500 * time.Millisecond
)

// ErrFixedBytes says that a secret was found where no byte may change.
var ErrFixedBytes = errors.New("it echoes a secret inside a compressed download, which cannot be masked")

// compressed keeps a body's own bytes whenever it can. One that arrives whole is
// compressed again only if it holds a secret. Of the others, a download is passed on
// as it is checked, and a stream is compressed again as it comes.
func (g *Guard) compressed(ctx context.Context, applied []coding, req *wire.Request, resp *wire.Response) (Send, error) {
	ranged := resp.Status == http.StatusPartialContent
	if ranged && !strings.HasPrefix(resp.Header.Get("Content-Range"), "bytes 0-") {
		return g.plain(resp.Body), nil // nobody can decompress from the middle
	}
	resp.Arrived = false
	stream := mediaType(resp) == "text/event-stream"
	body, whole := resp.Body, false
	if !stream && resp.Length <= maxHeld {
		body, whole = g.hold(resp)
	}
	fixed := ranged || !stream && len(applied) == 1 && isDownload(req, resp)
	if whole {
		found, err := g.scan(ctx, applied, g.held.Bytes)
		switch {
		case found && ranged:
			return nil, ErrFixedBytes
		case found:
			fixed = false
		case err == nil, ranged && errors.Is(err, io.ErrUnexpectedEOF):
			return g.plain(body), nil
		case !errors.Is(err, errTooLong):
			return nil, fmt.Errorf("it cannot be decompressed: %w", err)
		}
	}
	if fixed {
		return func(dst io.Writer) error { return g.passChecked(ctx, applied, ranged, dst, body) }, nil
	}
	resp.Length = wire.Unknown
	return func(dst io.Writer) error { return g.recode(applied, dst, body) }, nil
}

// hold reads ahead, and returns the body from its start.
func (g *Guard) hold(resp *wire.Response) (body io.Reader, whole bool) {
	source := &impatientReader{source: resp.Body}
	if resp.Length == wire.Unknown {
		source.deadline = time.Now().Add(streamTime)
	}
	g.held = g.Budget.NewBuffer()
	whole, _ = g.held.Fill(source, maxHeld) // the body's own error comes again
	source.deadline = time.Time{}
	return io.MultiReader(bytes.NewReader(g.held.Bytes), source), whole
}

var errTooLong = errors.New("it expands too far")

// scanning bounds the decoders that are not charged to the budget. They wait for nobody.
var scanning = make(chan struct{}, 4)

// scan reports whether compressed data holds a secret. Data from which nothing at
// all decodes is only labelled as compressed, and counts as clean.
func (g *Guard) scan(ctx context.Context, applied []coding, data []byte) (found bool, err error) {
	select {
	case scanning <- struct{}{}:
		defer func() { <-scanning }()
	case <-ctx.Done():
		return false, context.Cause(ctx)
	}
	finder := g.Masker.Finder()
	scanned := 0
	decoded, err := decode(applied, bytes.NewReader(data), nil)
	if err == nil {
		err = wire.Pump(wire.WriteFunc(func(p []byte) error {
			if scanned += len(p); finder.Find(p) || scanned > maxScanned {
				return errTooLong
			}
			return context.Cause(ctx)
		}), decoded)
	}
	if scanned == 0 && !bytes.HasPrefix(data, []byte("\x1f\x8b")) && !bytes.Contains(data, []byte("\x28\xb5\x2f\xfd")) {
		err = nil
	}
	return finder.Find(nil), err
}

func (g *Guard) recode(applied []coding, dst io.Writer, body io.Reader) error {
	share := g.Budget.NewBuffer()
	defer share.Release()
	decoded, err := decode(applied, body, share)
	if err != nil {
		return err
	}
	encoded, err := newRecoder(applied, dst)
	if err != nil {
		return err
	}
	if err := g.Masker.Copy(encoded, decoded); err != nil {
		return err
	}
	// A decoder can end before its source does, which may yet be cut or have a trailer.
	if _, err := io.Copy(io.Discard, body); err != nil {
		return err
	}
	return encoded.Close()
}

// impatientReader gives up on a read, without losing it, while it has a deadline.
type impatientReader struct {
	source   io.Reader
	deadline time.Time

	pending chan struct{} // closed when the read under way has set unread and err
	buffer  []byte
	unread  []byte
	err     error
}

var errPaused = errors.New("the body has paused")

func (r *impatientReader) Read(p []byte) (n int, err error) {
	var timeout <-chan time.Time
	if !r.deadline.IsZero() {
		timeout = time.After(min(streamPause, time.Until(r.deadline)))
	}
	if r.pending == nil && len(r.unread) == 0 && r.err == nil {
		if timeout == nil {
			n, r.err = r.source.Read(p)
			return n, r.err
		}
		r.startRead()
	}
	if r.pending != nil {
		select {
		case <-r.pending:
			r.pending = nil
		case <-timeout:
			return 0, errPaused
		}
	}
	n = copy(p, r.unread)
	if r.unread = r.unread[n:]; len(r.unread) > 0 {
		return n, nil
	}
	return n, r.err
}

func (r *impatientReader) startRead() {
	if r.buffer == nil {
		r.buffer = make([]byte, 16<<10)
	}
	done := make(chan struct{})
	r.pending = done
	go func() {
		defer close(done)
		n, err := r.source.Read(r.buffer)
		r.unread, r.err = r.buffer[:n], err
	}()
}
