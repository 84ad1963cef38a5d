package wire

import (
	"bufio"
	"errors"
	"io"
	"net/http/httputil"
	"strconv"
)

// frame sets up the body that follows a head on r.
func (c *Content) frame(r *bufio.Reader, length int64, chunked bool, trailerLimit headLimit) {
	c.Length = length
	switch {
	case chunked:
		body := &chunkedBody{source: r, trailerLimit: trailerLimit}
		c.Length, c.Body, c.Trailer = Unknown, body, func() Header { return body.trailer }
		c.Header.Del("Content-Length")
	case length > 0:
		c.Body = &sizedBody{source: r, left: length}
	case length == Unknown: // until the connection ends
		c.Body = struct{ io.Reader }{r}
	}
}

// sizedBody gives io.EOF together with its last bytes.
type sizedBody struct {
	source io.Reader
	left   int64
}

func (b *sizedBody) Read(p []byte) (int, error) {
	if b.left == 0 {
		return 0, io.EOF
	}
	n, err := b.source.Read(p[:min(int64(len(p)), b.left)])
	b.left -= int64(n)
	if b.left == 0 {
		return n, io.EOF
	}
	return n, NoEOF(err)
}

// NoEOF is for a read that may not meet the end.
func NoEOF(err error) error {
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}

// bodyWriter frames a body for HTTP/1, and flushes each write.
type bodyWriter struct {
	w       *bufio.Writer
	chunked bool
	// left is what the declared length still allows, or Unknown.
	left int64
}

var errWrongLength = errors.New("the body is not of its declared length")

// startBody writes the fields of a message that has a body, with those that frame it.
func startBody(w *bufio.Writer, content *Content, mayChunk bool, extra Header) bodyWriter {
	// Only chunks can carry a trailer.
	needsChunks := content.Length == Unknown || content.Trailer != nil && content.Header.Has("Trailer")
	body := bodyWriter{w: w, left: content.Length, chunked: mayChunk && needsChunks}
	if body.chunked {
		extra = append(extra, Field{"Transfer-Encoding", "chunked"})
	}
	if body.chunked || content.Length == Unknown {
		content.Header.Del("Content-Length")
	} else {
		content.Header.Set("Content-Length", strconv.FormatInt(content.Length, 10))
	}
	writeFields(w, content.Header, extra)
	return body
}

func (b *bodyWriter) Write(p []byte) (int, error) {
	if b.left != Unknown {
		if int64(len(p)) > b.left {
			return 0, errWrongLength
		}
		b.left -= int64(len(p))
	}
	if b.chunked {
		_, _ = httputil.NewChunkedWriter(b.w).Write(p)
	} else {
		_, _ = b.w.Write(p)
	}
	if err := b.w.Flush(); err != nil {
		return 0, err
	}
	return len(p), nil
}

func (b *bodyWriter) finish(trailer Header) error {
	if b.left > 0 {
		return errWrongLength
	}
	if b.chunked {
		_, _ = b.w.WriteString("0\r\n")
		writeFields(b.w, trailer)
	}
	return b.w.Flush()
}
