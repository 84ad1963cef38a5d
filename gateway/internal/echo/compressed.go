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

	"github.com/postern-sandbox/postern/gateway/internal/budget"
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
		return g.plain(resp.Body, resp.Length), nil // nobody can decompress from the middle
	}
	resp.Arrived = false
	stream := mediaType(resp) == "text/event-stream"
	body, whole, held := resp.Body, false, g.Memory.NewBuffer(ctx)
	if !stream && resp.Length <= maxHeld {
		var err error
		if body, whole, err = hold(resp, held); err != nil {
			return nil, err
		}
	}
	fixed := ranged || !stream && len(applied) == 1 && isDownload(req, resp)
	if whole {
		found, err := g.scan(ctx, applied, held.Bytes)
		switch {
		case found && ranged:
			return nil, ErrFixedBytes
		case found:
			fixed = false
		case err == nil, ranged && errors.Is(err, io.ErrUnexpectedEOF):
			return g.plain(body, resp.Length), nil
		case !errors.Is(err, errTooLong):
			return nil, fmt.Errorf("it cannot be decompressed: %w", err)
		}
	}
	if fixed {
		return func(dst io.Writer) error { return g.passChecked(ctx, applied, ranged, dst, body) }, nil
	}
	resp.Length = wire.Unknown
	return func(dst io.Writer) error { return g.recode(ctx, applied, dst, body) }, nil
}

// hold reads ahead into held, and returns the body from its start.
func hold(resp *wire.Response, held *budget.Buffer) (body io.Reader, whole bool, err error) {
	if err := held.Grow(int(resp.Length) + 1); err != nil {
		return nil, false, err
	}
	source := &timedReader{source: resp.Body, timed: resp.Length == wire.Unknown, left: streamTime}
	whole, _ = held.Fill(source, maxHeld) // the body's own error comes again
	source.timed = false
	return io.MultiReader(bytes.NewReader(held.Bytes), source), whole, nil
}

var errTooLong = errors.New("it expands too far")

// scan reports whether compressed data holds a secret. Data from which nothing at
// all decodes is only labelled as compressed, and counts as clean.
func (g *Guard) scan(ctx context.Context, applied []coding, data []byte) (found bool, err error) {
	memory := g.Memory.NewBuffer(ctx)
	defer memory.Release()
	finder := g.Masker.Finder()
	scanned := 0
	decoded, err := decode(applied, bytes.NewReader(data), memory)
	if err == nil {
		err = wire.Pump(wire.WriteFunc(func(p []byte) error {
			scanned += len(p)
			if finder.Find(p) || scanned > maxScanned {
				return errTooLong
			}
			return context.Cause(ctx)
		}), decoded)
	}
	if scanned == 0 && !errors.Is(err, budget.ErrBusy) && ctx.Err() == nil && !bytes.HasPrefix(data, []byte("\x1f\x8b")) && !bytes.Contains(data, []byte("\x28\xb5\x2f\xfd")) {
		err = nil
	}
	return finder.Find(nil), err
}

func (g *Guard) recode(ctx context.Context, applied []coding, dst io.Writer, body io.Reader) error {
	memory := g.Memory.NewBuffer(ctx)
	defer memory.Release()
	decoded, err := decode(applied, body, memory)
	if err != nil {
		return err
	}
	encoded, err := newRecoder(applied, dst, memory)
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

// timedReader gives up on a read that takes too long, without losing its bytes.
type timedReader struct {
	source io.Reader
	// While timed is set, left is how long all further reads may take together.
	timed bool
	left  time.Duration

	pending chan struct{} // closed when the read under way has set unread and err
	buffer  []byte
	unread  []byte
	err     error
}

var errPaused = errors.New("the body has paused")

func (r *timedReader) Read(p []byte) (n int, err error) {
	var timeout <-chan time.Time
	if r.timed {
		timeout = time.After(min(streamPause, r.left))
		defer func(start time.Time) { r.left -= time.Since(start) }(time.Now())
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
	r.unread = r.unread[n:]
	if len(r.unread) > 0 {
		return n, nil
	}
	return n, r.err
}

func (r *timedReader) startRead() {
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
