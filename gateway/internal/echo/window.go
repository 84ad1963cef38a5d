package echo

import (
	"bufio"
	"errors"
	"io"

	"github.com/klauspost/compress/zstd"

	"github.com/postern-sandbox/postern/gateway/internal/budget"
)

// window is the past output that a decoder keeps, whose size the server chose.
type window struct {
	first, most int64
}

func deflateWindow(*bufio.Reader) window { return window{first: 64 << 10, most: 64 << 10} }

// brotliWindow reads WBITS (RFC 7932, 9.1). The decoder grows into it.
func brotliWindow(r *bufio.Reader) window {
	bits := 17 // or fewer
	if head, _ := r.Peek(1); len(head) == 1 && head[0]&1 == 1 {
		bits += int(head[0] >> 1 & 7)
	}
	return window{first: 128 << 10, most: 1 << bits}
}

// zstdWindow reads the first frame's header. The decoder takes it all at once.
func zstdWindow(r *bufio.Reader) window {
	var header zstd.Header
	for length := 1; length <= zstd.HeaderMaxSize; length++ {
		if head, err := r.Peek(length); err != nil || !errors.Is(header.Decode(head), io.ErrUnexpectedEOF) {
			break
		}
	}
	size := header.WindowSize
	if header.SingleSegment {
		size = header.FrameContentSize
	}
	bounded := int64(min(size, maxZstdWindow))
	bounded += min(bounded, 1<<20) + 128<<10 // its buffers for blocks
	return window{first: bounded, most: bounded}
}

// chargedReader adds a decoder's window to the budget, as it grows.
type chargedReader struct {
	decoded       io.Reader
	window        window
	memory        *budget.Buffer
	read, charged int64
}

func (r *chargedReader) Read(p []byte) (int, error) {
	if due := min(max(r.window.first, 2*r.read), r.window.most); due > r.charged {
		if err := r.memory.Charge(due - r.charged); err != nil {
			return 0, err
		}
		r.charged = due
	}
	n, err := r.decoded.Read(p)
	r.read += int64(n)
	return n, err
}
