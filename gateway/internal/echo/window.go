package echo

import (
	"bufio"
	"errors"
	"io"

	"github.com/klauspost/compress/zstd"

	"github.com/postern-sandbox/postern/gateway/internal/budget"
	"github.com/postern-sandbox/postern/gateway/internal/wire"
)

// window pays for the past output that a decoder keeps, whose size the server chose.
type window struct {
	memory  *budget.Buffer
	charged int64
}

func (w *window) growTo(size int64) error {
	if size <= w.charged {
		return nil
	}
	if err := w.memory.Charge(size - w.charged); err != nil {
		return err
	}
	w.charged = size
	return nil
}

const deflateWindow = 64 << 10

// brotliWindow reads WBITS (RFC 7932, 9.1).
func brotliWindow(r *bufio.Reader) int64 {
	bits := 17 // or fewer
	if head, _ := r.Peek(1); len(head) == 1 && head[0]&1 == 1 {
		bits += int(head[0] >> 1 & 7)
	}
	return 1 << bits
}

// chargedReader pays for a window that its decoder grows into, up to most.
type chargedReader struct {
	decoded    io.Reader
	window     *window
	most, read int64
}

func (r *chargedReader) Read(p []byte) (int, error) {
	if err := r.window.growTo(min(max(128<<10, 2*r.read), r.most)); err != nil {
		return 0, err
	}
	n, err := r.decoded.Read(p)
	r.read += int64(n)
	return n, err
}

// zstdFrames pays for each frame's window before the decoder sees that frame's header,
// since the decoder takes a window all at once (RFC 8878, 3.1).
type zstdFrames struct {
	source *bufio.Reader
	window *window
	// left is the number of bytes before the next header of a frame or a block.
	left                 int64
	inFrame, hasChecksum bool
}

func (z *zstdFrames) Read(p []byte) (int, error) {
	if z.left == 0 {
		next := z.nextFrame
		if z.inFrame {
			next = z.nextBlock
		}
		if err := next(); err != nil {
			return 0, err
		}
	}
	n, err := z.source.Read(p[:min(int64(len(p)), z.left)])
	z.left -= int64(n)
	return n, err
}

func (z *zstdFrames) nextFrame() error {
	var header zstd.Header
	invalid := io.ErrUnexpectedEOF
	for length := 1; errors.Is(invalid, io.ErrUnexpectedEOF); length++ { // to peek further could wait
		head, err := z.source.Peek(length)
		if errors.Is(err, io.EOF) && len(head) > 0 {
			return io.ErrUnexpectedEOF
		} else if err != nil {
			return err
		}
		invalid = header.Decode(head)
	}
	if invalid != nil {
		return invalid
	}
	z.left, z.inFrame, z.hasChecksum = int64(header.HeaderSize)+int64(header.SkippableSize), !header.Skippable, header.HasCheckSum
	size := header.WindowSize
	if header.SingleSegment {
		size = header.FrameContentSize
	}
	bounded := int64(min(size, maxZstdWindow))
	return z.window.growTo(bounded + min(bounded, 1<<20) + 128<<10) // with its buffers for blocks
}

func (z *zstdFrames) nextBlock() error {
	const headerSize, checksumSize, runLength = 3, 4, 1
	head, err := z.source.Peek(headerSize)
	if err != nil {
		return wire.NoEOF(err)
	}
	bits := int64(head[0]) | int64(head[1])<<8 | int64(head[2])<<16
	isLast, kind, size := bits&1 == 1, bits>>1&3, bits>>3
	if kind == runLength {
		size = 1
	}
	z.left, z.inFrame = headerSize+size, !isLast
	if isLast && z.hasChecksum {
		z.left += checksumSize
	}
	return nil
}
