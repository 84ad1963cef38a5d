// Package budget bounds the memory that all bodies held for inspection take together.
package budget

import (
	"errors"
	"io"
	"sync/atomic"
)

// ErrSpent says that other bodies hold the whole budget.
var ErrSpent = errors.New("the gateway holds too many bodies for inspection at once")

// Budget is a number of bytes to share.
type Budget struct {
	left atomic.Int64
}

// New returns a budget of size bytes.
func New(size int64) *Budget {
	b := &Budget{}
	b.left.Store(size)
	return b
}

// Buffer grows within a Budget. It must be released.
type Buffer struct {
	Bytes   []byte
	budget  *Budget
	charged int64
}

// NewBuffer returns an empty buffer.
func (b *Budget) NewBuffer() *Buffer { return &Buffer{budget: b} }

// Reserve adds memory that lies elsewhere to the buffer's share.
func (b *Buffer) Reserve(size int64) error {
	if b.budget.left.Add(-size) < 0 {
		b.budget.left.Add(size)
		return ErrSpent
	}
	b.charged += size
	return nil
}

// Spare returns room for at least one more byte; Commit adds what was put there.
func (b *Buffer) Spare() ([]byte, error) {
	if len(b.Bytes) == cap(b.Bytes) {
		more := max(4<<10, int64(len(b.Bytes))/2)
		if err := b.Reserve(more); err != nil {
			return nil, err
		}
		b.Bytes = append(make([]byte, 0, int64(len(b.Bytes))+more), b.Bytes...)
	}
	return b.Bytes[len(b.Bytes):cap(b.Bytes)], nil
}

// Commit keeps n bytes of the room that Spare gave.
func (b *Buffer) Commit(n int) { b.Bytes = b.Bytes[:len(b.Bytes)+n] }

// Fill reads until source ends or the buffer holds more than limit bytes, and
// reports whether source ended.
func (b *Buffer) Fill(source io.Reader, limit int) (whole bool, err error) {
	for len(b.Bytes) <= limit {
		room, err := b.Spare()
		if err != nil {
			return false, err
		}
		n, err := source.Read(room[:min(len(room), limit+1-len(b.Bytes))])
		b.Commit(n)
		if errors.Is(err, io.EOF) {
			return len(b.Bytes) <= limit, nil
		} else if err != nil {
			return false, err
		}
	}
	return false, nil
}

// Write appends p.
func (b *Buffer) Write(p []byte) (written int, err error) {
	for written < len(p) {
		room, err := b.Spare()
		if err != nil {
			return written, err
		}
		n := copy(room, p[written:])
		b.Commit(n)
		written += n
	}
	return written, nil
}

// Release returns the buffer's share. A nil Buffer has none.
func (b *Buffer) Release() {
	if b != nil {
		b.budget.left.Add(b.charged)
		b.charged = 0
	}
}
