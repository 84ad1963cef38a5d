package echo

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/andybalholm/brotli"
	"github.com/klauspost/compress/flate"
	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zlib"
	"github.com/klauspost/compress/zstd"

	"github.com/postern-sandbox/postern/gateway/internal/budget"
	"github.com/postern-sandbox/postern/internal/refusal"
)

const (
	maxCodings = 3
	// maxZstdWindow is twice what RFC 9659 lets a server use.
	maxZstdWindow = 16 << 20
)

// coding is one compression. Its encoder is set up for little memory, not for size.
type coding struct {
	decoder func(*bufio.Reader, *window) (io.Reader, error)
	encoder func(io.Writer) (encoder, error)
	// encoderSize is the memory that an encoder keeps.
	encoderSize int64
}

type encoder interface {
	io.WriteCloser
	Flush() error
}

var (
	gzipCoding = coding{
		func(r *bufio.Reader, w *window) (io.Reader, error) {
			return &gzipMembers{source: r}, w.growTo(deflateWindow)
		},
		func(w io.Writer) (encoder, error) { return gzip.NewWriterLevel(w, gzip.StatelessCompression) },
		8 << 10,
	}
	codings = map[string]coding{
		"gzip": gzipCoding, "x-gzip": gzipCoding,
		"deflate": {newInflater, func(w io.Writer) (encoder, error) { return zlib.NewWriterLevel(w, zlib.HuffmanOnly) }, 384 << 10},
		"br": {
			func(r *bufio.Reader, w *window) (io.Reader, error) {
				return &chargedReader{decoded: brotli.NewReader(r), window: w, most: brotliWindow(r)}, nil
			},
			func(w io.Writer) (encoder, error) {
				return brotli.NewWriterOptions(w, brotli.WriterOptions{Quality: 1, LGWin: 16}), nil
			},
			512 << 10,
		},
		"zstd": {
			// With a concurrency of one, neither starts a goroutine or needs closing.
			func(r *bufio.Reader, w *window) (io.Reader, error) {
				return zstd.NewReader(&zstdFrames{source: r, window: w}, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxZstdWindow))
			},
			func(w io.Writer) (encoder, error) {
				return zstd.NewWriter(w, zstd.WithEncoderConcurrency(1), zstd.WithEncoderLevel(zstd.SpeedFastest),
					zstd.WithWindowSize(64<<10), zstd.WithLowerEncoderMem(true), zstd.WithZeroFrames(true))
			},
			1 << 20,
		},
	}
	unreadable = []string{"compress", "x-compress", "dcb", "dcz", "bzip2", "xz", "lzma", "lz4", "snappy"}
)

// codingsOf lists a Content-Encoding in the order in which it was applied. Servers
// put all sorts there ("utf-8", "aws-chunked"), so an unknown word counts as a
// compression only if the client asked for it.
func codingsOf(list, accepted string) ([]coding, error) {
	var found []coding
	for name := range strings.SplitSeq(strings.ToLower(list), ",") {
		name = strings.TrimSpace(name)
		if c, ok := codings[name]; ok {
			found = append(found, c)
		} else if name != "" && name != "identity" && (slices.Contains(unreadable, name) || strings.Contains(strings.ToLower(accepted), name)) {
			return nil, fmt.Errorf("it is compressed with %q, and the gateway reads gzip, deflate, br and zstd", refusal.Excerpt(name))
		}
	}
	if len(found) > maxCodings {
		return nil, fmt.Errorf("it is compressed more than %d times over", maxCodings)
	}
	return found, nil
}

// decode charges the decoders' windows to memory.
func decode(applied []coding, r io.Reader, memory *budget.Buffer) (io.Reader, error) {
	for _, c := range slices.Backward(applied) {
		var err error
		if r, err = c.decoder(bufio.NewReader(r), &window{memory: memory}); err != nil {
			return nil, err
		}
	}
	return r, nil
}

// newInflater takes deflate with or without its zlib wrapper, as clients do.
func newInflater(r *bufio.Reader, w *window) (io.Reader, error) {
	if err := w.growTo(deflateWindow); err != nil {
		return nil, err
	}
	if head, _ := r.Peek(2); len(head) == 2 && head[0]&0x8f == 8 && (int(head[0])<<8|int(head[1]))%31 == 0 {
		return zlib.NewReader(r)
	}
	return flate.NewReader(r), nil
}

// gzipMembers hands over a member's last bytes before it waits for another, and
// ignores what is no member after the first, as clients do.
type gzipMembers struct {
	source        *bufio.Reader
	member        gzip.Reader
	inside, later bool
}

func (g *gzipMembers) Read(p []byte) (int, error) {
	if !g.inside {
		if magic, _ := g.source.Peek(2); g.later && len(magic) > 0 && string(magic) != "\x1f\x8b" {
			return 0, io.EOF
		}
		if err := g.member.Reset(g.source); err != nil {
			return 0, err
		}
		g.member.Multistream(false)
		g.inside, g.later = true, true
	}
	n, err := g.member.Read(p)
	if errors.Is(err, io.EOF) {
		g.inside, err = false, nil
	}
	return n, err
}

// recoder compresses again, and flushes each write through to dst.
type recoder struct {
	encoders []encoder // the outermost last
	out      *bufio.Writer
}

func newRecoder(applied []coding, dst io.Writer, memory *budget.Buffer) (*recoder, error) {
	r := &recoder{out: bufio.NewWriter(dst)}
	var next io.Writer = r.out
	for _, c := range slices.Backward(applied) {
		if err := memory.Charge(c.encoderSize); err != nil {
			return nil, err
		}
		e, err := c.encoder(next)
		if err != nil {
			return nil, err
		}
		r.encoders, next = slices.Insert(r.encoders, 0, e), e
	}
	return r, nil
}

func (r *recoder) Write(p []byte) (int, error) {
	n, err := r.encoders[0].Write(p)
	return n, errors.Join(err, r.each(encoder.Flush))
}

func (r *recoder) Close() error { return r.each(encoder.Close) }

func (r *recoder) each(step func(encoder) error) error {
	for _, e := range r.encoders {
		if err := step(e); err != nil {
			return err
		}
	}
	return r.out.Flush()
}
