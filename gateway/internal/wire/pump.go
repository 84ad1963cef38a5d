package wire

import (
	"cmp"
	"io"
	"sync"

	"golang.org/x/sync/semaphore"
)

const (
	smallBuffer, largeBuffer, hugeBuffer = 4 << 10, 32 << 10, 512 << 10
	// maxHuge bounds the streams that have huge buffers, which count as the gateway's base memory.
	maxHuge = 16
	// hugeAfter is how much a stream must have carried in large reads to be given one.
	hugeAfter = 256 << 10
	// hugeRead leaves room, so that what is read fits in another huge buffer as TLS records.
	hugeRead = hugeBuffer - largeBuffer
)

var (
	smallBuffers = sync.Pool{New: func() any { return new([smallBuffer]byte) }}
	largeBuffers = sync.Pool{New: func() any { return new([largeBuffer]byte) }}
	hugeBuffers  = sync.Pool{New: func() any { return new([hugeBuffer]byte) }}
	hugeStreams  = semaphore.NewWeighted(maxHuge)
)

// Pump is io.Copy through pooled buffers, which dst may change. A stream holds a larger one
// only from its first large read until a run of small ones.
func Pump(dst io.Writer, src io.Reader) error { return pump(dst, src, inTurn) }

// PumpAhead is Pump, except that a bulk transfer reads while it writes, and so can use two
// cores. It waits for a read that is under way, so a failure of dst must end src.
func PumpAhead(dst io.Writer, src io.Reader) error { return pump(dst, src, overlapped) }

// bulkCopy copies with huge buffers, until a run of small reads.
type bulkCopy func(dst io.Writer, src io.Reader) error

func pump(dst io.Writer, src io.Reader, bulk bulkCopy) (err error) {
	small := smallBuffers.Get().(*[smallBuffer]byte)
	defer smallBuffers.Put(small)
	for err == nil {
		var n int
		n, err = pass(dst, src, small[:])
		if n == smallBuffer && err == nil {
			err = pumpLarge(dst, src, bulk)
		}
	}
	if err == io.EOF { //nolint:errorlint // as in io.Copy, a wrapped one is a failure
		return nil
	}
	return err
}

func pumpLarge(dst io.Writer, src io.Reader, bulk bulkCopy) (err error) {
	large := largeBuffers.Get().(*[largeBuffer]byte)
	defer largeBuffers.Put(large)
	var reads readSizes
	for err == nil && reads.areLarge() {
		if reads.inLarge >= hugeAfter && hugeStreams.TryAcquire(1) {
			err = bulk(dst, src)
			hugeStreams.Release(1)
			break
		}
		var n int
		n, err = pass(dst, src, large[:])
		reads.add(n)
	}
	return err
}

func inTurn(dst io.Writer, src io.Reader) (err error) {
	huge := hugeBuffers.Get().(*[hugeBuffer]byte)
	defer hugeBuffers.Put(huge)
	var reads readSizes
	for err == nil && reads.areLarge() {
		var n int
		n, err = pass(dst, src, huge[:hugeRead])
		reads.add(n)
	}
	return err
}

func overlapped(dst io.Writer, src io.Reader) (err error) {
	reading, writing := hugeBuffers.Get().(*[hugeBuffer]byte), hugeBuffers.Get().(*[hugeBuffer]byte)
	defer hugeBuffers.Put(reading)
	defer hugeBuffers.Put(writing)
	written := make(chan error, 1)
	written <- nil
	var reads readSizes
	for err == nil && reads.areLarge() {
		var n int
		n, err = src.Read(reading[:hugeRead])
		reads.add(n)
		if err := <-written; err != nil {
			return err
		}
		reading, writing = writing, reading
		go func(data []byte) { written <- write(dst, data) }(writing[:n])
	}
	return cmp.Or(<-written, err)
}

// readSizes tells a bulk transfer from a stream of small messages.
type readSizes struct {
	// inLarge is the bytes that came in large reads, and small the number of reads since the last of those.
	inLarge, small int
}

func (r *readSizes) add(n int) {
	r.small++
	if n >= smallBuffer {
		r.inLarge, r.small = r.inLarge+n, 0
	}
}

func (r *readSizes) areLarge() bool { return r.small < 4 }

// pass copies one read.
func pass(dst io.Writer, src io.Reader, buffer []byte) (int, error) {
	n, err := src.Read(buffer)
	return n, cmp.Or(write(dst, buffer[:n]), err)
}

// write never returns io.EOF, which would pass for the end of the source.
func write(dst io.Writer, data []byte) error {
	if len(data) == 0 {
		return nil
	}
	_, err := dst.Write(data)
	return NoEOF(err)
}
