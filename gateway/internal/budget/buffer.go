package budget

import (
	"context"
	"errors"
	"io"
	"time"
)

// Buffer is bytes that grow within a Share. It is for one goroutine at a time.
type Buffer struct {
	Bytes []byte

	ctx     context.Context
	share   *Share
	charged int64
}

// NewBuffer returns an empty buffer, which stops waiting for memory when ctx ends.
func (s *Share) NewBuffer(ctx context.Context) *Buffer { return &Buffer{ctx: ctx, share: s} }

// Charge counts memory that lies elsewhere, such as in a decoder, until Release.
func (b *Buffer) Charge(size int64) error {
	err := b.share.Take(b.ctx, size)
	if err == nil {
		b.charged += size
	}
	return err
}

// Grow makes the buffer's capacity at least size.
func (b *Buffer) Grow(size int) error {
	if size <= cap(b.Bytes) {
		return nil
	}
	if err := b.Charge(int64(size - cap(b.Bytes))); err != nil {
		return err
	}
	b.Bytes = append(make([]byte, 0, size), b.Bytes...)
	return nil
}

func (b *Buffer) nextCapacity() int { return max(4<<10, cap(b.Bytes)*3/2) }

// Fill reads until source ends or the buffer holds more than limit bytes, and
// reports whether source ended.
func (b *Buffer) Fill(source io.Reader, limit int) (whole bool, err error) {
	for len(b.Bytes) <= limit {
		if len(b.Bytes) == cap(b.Bytes) {
			if err := b.Grow(min(b.nextCapacity(), limit+1)); err != nil {
				return false, err
			}
		}
		n, err := source.Read(b.Bytes[len(b.Bytes):min(cap(b.Bytes), limit+1)])
		b.Bytes = b.Bytes[:len(b.Bytes)+n]
		b.Moved()
		if errors.Is(err, io.EOF) {
			return len(b.Bytes) <= limit, nil
		} else if err != nil {
			return false, err
		}
	}
	return false, nil
}

// Moved notes that the buffer is being filled or sent, so that those who wait for its memory go on waiting.
func (b *Buffer) Moved() {
	if b.charged > Allowance {
		budget := b.share.budget
		budget.mu.Lock()
		defer budget.mu.Unlock()
		budget.moved = time.Now()
	}
}

// Write appends p.
func (b *Buffer) Write(p []byte) (int, error) {
	if size := len(b.Bytes) + len(p); size > cap(b.Bytes) {
		if err := b.Grow(max(size, b.nextCapacity())); err != nil {
			return 0, err
		}
	}
	b.Bytes = append(b.Bytes, p...)
	return len(p), nil
}

// Release empties the buffer, and gives its memory back before the share ends.
func (b *Buffer) Release() {
	b.share.Give(b.charged)
	b.Bytes, b.charged = nil, 0
}
