package wire

import (
	"errors"
	"io"
	"sync"
)

const (
	smallBuffer, largeBuffer, hugeBuffer = 4 << 10, 32 << 10, 256 << 10
	// maxHuge bounds the streams that have huge buffers, which count as the gateway's base memory.
	maxHuge = 16
	// hugeAfter is how much a stream must have carried in large reads to be given one.
	hugeAfter = 256 << 10
)

var (
	smallBuffers = sync.Pool{New: func() any { return new([smallBuffer]byte) }}
	largeBuffers = sync.Pool{New: func() any { return new([largeBuffer]byte) }}
	hugeBuffers  = sync.Pool{New: func() any { return new([hugeBuffer]byte) }}
	hugeStreams  = make(chan struct{}, maxHuge)
)

// Pump is io.Copy through pooled buffers, which dst may change. A stream holds a larger one
// only from its first large read until a run of small ones.
func Pump(dst io.Writer, src io.Reader) (err error) {
	small := smallBuffers.Get().(*[smallBuffer]byte)
	defer smallBuffers.Put(small)
	for err == nil {
		var n int
		n, err = pass(dst, src, small[:])
		if n == smallBuffer && err == nil {
			err = pumpBulk(dst, src)
		}
	}
	if err == io.EOF { //nolint:errorlint // as in io.Copy, a wrapped one is a failure
		return nil
	}
	return err
}

func pumpBulk(dst io.Writer, src io.Reader) (err error) {
	large := largeBuffers.Get().(*[largeBuffer]byte)
	defer largeBuffers.Put(large)
	var huge *[hugeBuffer]byte
	defer func() {
		if huge != nil {
			hugeBuffers.Put(huge)
			<-hugeStreams
		}
	}()
	buffer, carried := large[:], 0
	for smallReads := 0; err == nil && smallReads < 4; smallReads++ {
		var n int
		n, err = pass(dst, src, buffer)
		if n >= smallBuffer {
			smallReads, carried = -1, carried+n
		}
		if huge != nil || carried < hugeAfter {
			continue
		}
		select {
		case hugeStreams <- struct{}{}:
			huge = hugeBuffers.Get().(*[hugeBuffer]byte)
			buffer = huge[:hugeBuffer-largeBuffer] // so that it fits in another as TLS records
		default:
		}
	}
	return err
}

// pass copies one read. Only src can end it with io.EOF.
func pass(dst io.Writer, src io.Reader, buffer []byte) (int, error) {
	n, err := src.Read(buffer)
	if n > 0 {
		if _, err := dst.Write(buffer[:n]); errors.Is(err, io.EOF) {
			return n, io.ErrUnexpectedEOF
		} else if err != nil {
			return n, err
		}
	}
	return n, err
}
