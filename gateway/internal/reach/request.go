package reach

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"

	"github.com/postern-sandbox/postern/gateway/internal/body"
	"github.com/postern-sandbox/postern/gateway/internal/echo"
	"github.com/postern-sandbox/postern/gateway/internal/form"
	"github.com/postern-sandbox/postern/gateway/internal/wire"
	"github.com/postern-sandbox/postern/internal/policy"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// maxUnpacked bounds what a compressed body or message may grow to. None of that is held.
const maxUnpacked = 256 << 20

// Check meets limit for the query, and for a body that can be held. Large JSON is left to
// Watch, and a WebSocket's messages to Messages.
func (c *Checker) Check(limit *policy.ReachLimit, req policy.Request, b *body.Body) *refusal.Refusal {
	path, query, _ := strings.Cut(req.Target, "?")
	k := &check{
		Checker: c, limit: limit, root: compile(limit, limit.For(req)),
		request: refusal.Excerpt(req.Method + " " + path), kept: c.memory.NewBuffer(c.ctx),
	}
	w := k.newWalker()
	w.inQuery, w.bodyFollows = true, b.Request.Body != nil
	if r := k.settle(readPairs(w, []byte(query))); r != nil {
		return r
	}
	isLater, err := k.readBody(b)
	if upgrade := b.Request.Upgrade; err == nil && upgrade != "" {
		isLater = strings.EqualFold(upgrade, "websocket") && b.Request.Body == nil
		if !isLater {
			err = errors.New("it would switch to another protocol than WebSocket")
		}
	}
	if isLater {
		c.later = append(c.later, k)
	}
	return k.settle(err)
}

// Restart forgets what earlier calls of Check left for later, since the request is judged anew.
func (c *Checker) Restart() { c.later = nil }

// readBody reports whether it has left the body to Watch.
func (c *check) readBody(b *body.Body) (isLater bool, _ error) {
	req, w := b.Request, c.newWalker()
	if req.Body == nil {
		return false, w.finish()
	}
	contentType, encoding := req.Header.Get("Content-Type"), req.Header.Get("Content-Encoding")
	mediaType, boundary, err := form.PlainType(contentType)
	if err != nil {
		return false, err
	}
	isForm := mediaType == form.URLEncoded || boundary != ""
	limit, canWatch := body.MaxUpload, !isForm && encoding == ""
	if canWatch {
		limit = body.MaxDocument
	}
	// A body of another type and no length may be a stream that waits for the server's answer.
	if req.Length <= int64(limit) && (req.Length != wire.Unknown || !canWatch || strings.Contains(mediaType, "json")) {
		if r := b.Hold(limit); r != nil {
			return false, r
		}
	}
	data, whole := b.Held()
	switch {
	case !whole && canWatch:
		return true, nil
	case !whole:
		return false, fmt.Errorf("it is a form or is compressed, and is larger than %d MiB", limit>>20)
	case encoding != "" && isForm:
		return false, errors.New("it is a compressed form")
	case encoding != "":
		return false, c.readCompressed(w, encoding, data)
	case boundary != "":
		return false, readParts(w, data, boundary)
	case isForm:
		// Many servers read JSON whatever its type, and curl gives it this one.
		if err := readPairs(w, data); err != nil || startsAsForm.Match(data) {
			return false, err
		}
	}
	return false, readJSON(w, bytes.NewReader(data))
}

var startsAsForm = regexp.MustCompile(`^[\w$%&]`)

func (c *check) readCompressed(w *walker, encoding string, data []byte) error {
	windows := c.memory.NewBuffer(c.ctx)
	defer windows.Release()
	unpacked, err := echo.Decompress(encoding, bytes.NewReader(data), windows)
	if err != nil {
		return err
	}
	return readJSON(w, bounded(unpacked))
}

func bounded(unpacked io.Reader) io.Reader {
	return io.MultiReader(io.LimitReader(unpacked, maxUnpacked), wire.ReadFunc(func(p []byte) (int, error) {
		if n, err := unpacked.Read(p); n == 0 {
			return 0, err
		}
		return 0, fmt.Errorf("it unpacks to more than %d MiB", maxUnpacked>>20)
	}))
}

func readJSON(w *walker, source io.Reader) error {
	reader := newJSONReader(w)
	if _, err := io.Copy(reader, source); err != nil {
		return err
	}
	return endJSON(reader)
}

func endJSON(reader *jsonReader) error {
	if err := reader.Close(); err != nil {
		return err
	}
	return reader.walker.finish()
}

// Watch has a body that Check did not hold read as it is sent. Each piece is judged before
// it leaves, so on a refusal the server has no whole document to act on. stop is told of it.
func (c *Checker) Watch(req *wire.Request, stop func(error)) {
	if req.Body == nil {
		return
	}
	for _, k := range slices.Clone(c.later) {
		source, left, reader := req.Body, req.Length, newJSONReader(k.newWalker())
		req.Body = wire.ReadFunc(func(p []byte) (int, error) {
			n, readErr := source.Read(p)
			if reader == nil {
				return n, readErr
			}
			left -= int64(n)
			_, err := reader.Write(p[:n])
			if err == nil && (left == 0 || errors.Is(readErr, io.EOF)) {
				err = endJSON(reader)
			}
			if r := k.settle(err); r != nil {
				stop(r)
				return 0, r
			} else if err != nil {
				reader = nil // the rest passes unread
			}
			return n, readErr
		})
	}
}
