package wire

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"io"
	"strconv"
	"strings"
)

const (
	maxChunkLine = 4096
	// maxChunkExcess bounds the framing that carries next to no data.
	maxChunkExcess = 16 << 10

	errChunks = MalformedError("the chunked encoding is not valid")
)

// chunkedBody reads chunks strictly. Unlike httputil's reader, it never waits for the
// rest of a chunk while it has bytes to return.
type chunkedBody struct {
	source       *bufio.Reader
	trailerLimit headLimit
	trailer      Header

	next   chunkPart
	left   uint64 // of the chunk's data
	excess int64
	err    error
}

type chunkPart int

const (
	chunkSize chunkPart = iota
	chunkData
	chunkEnd
	chunkTrailer
)

func (b *chunkedBody) Read(p []byte) (n int, _ error) {
	for b.err == nil && n < len(p) && (n == 0 || b.hasArrived()) {
		switch b.next {
		case chunkSize:
			b.err = NoEOF(b.readSize())
		case chunkData:
			n += b.readData(p[n:])
		case chunkEnd:
			b.err = NoEOF(b.readEnd())
		case chunkTrailer:
			b.err = cmp.Or(NoEOF(b.readTrailer()), io.EOF)
		}
	}
	if n > 0 {
		return n, nil
	}
	return 0, b.err
}

// hasArrived reports whether the next part can be read without a wait.
func (b *chunkedBody) hasArrived() bool {
	buffered, _ := b.source.Peek(b.source.Buffered())
	switch b.next {
	case chunkSize:
		return bytes.IndexByte(buffered, '\n') >= 0
	case chunkData:
		return len(buffered) > 0
	case chunkEnd:
		return len(buffered) >= 2
	default:
		return false
	}
}

func (b *chunkedBody) readSize() error {
	raw, err := b.source.ReadSlice('\n')
	if err != nil && !errors.Is(err, bufio.ErrBufferFull) {
		return err
	}
	line, whole := strings.CutSuffix(string(raw), "\r\n")
	digits, _, _ := strings.Cut(line, ";")
	digits = strings.TrimRight(digits, " \t")
	b.left, err = strconv.ParseUint(digits, 16, 64)
	if err != nil || !whole || len(digits) > 16 || len(raw) > maxChunkLine || strings.Contains(line, "\r") {
		return errChunks
	}
	// A chunk may have 16 bytes of framing, and two more for each byte of data.
	b.excess = max(0, b.excess+int64(len(raw))-16-2*int64(min(b.left, 2*maxChunkExcess)))
	if b.excess > maxChunkExcess {
		return errChunks
	}
	b.next = chunkData
	if b.left == 0 {
		b.next = chunkTrailer
	}
	return nil
}

func (b *chunkedBody) readData(p []byte) int {
	n, err := b.source.Read(p[:min(uint64(len(p)), b.left)])
	b.left -= uint64(n)
	if b.left == 0 {
		b.next = chunkEnd
	} else {
		b.err = NoEOF(err)
	}
	return n
}

func (b *chunkedBody) readEnd() error {
	end, err := b.source.Peek(2)
	if err != nil {
		return err
	}
	if string(end) != "\r\n" {
		return errChunks
	}
	b.next = chunkSize
	_, err = b.source.Discard(2)
	return err
}

func (b *chunkedBody) readTrailer() error {
	lines, err := readLines(b.source, b.trailerLimit)
	if err == nil {
		b.trailer, err = parseFields(lines)
	}
	return err
}
