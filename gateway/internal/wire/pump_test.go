package wire

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"testing"
)

var pumps = map[string]func(io.Writer, io.Reader) error{"Pump": Pump, "PumpAhead": PumpAhead}

func TestAPumpKeepsTheOrderAsItChangesBuffers(t *testing.T) {
	data := make([]byte, 8<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	for name, pump := range pumps {
		source, reads, largest := bytes.NewReader(data), 0, 0
		var got bytes.Buffer
		err := pump(&got, ReadFunc(func(p []byte) (int, error) {
			reads, largest = reads+1, max(largest, len(p))
			if reads%20 < 5 {
				p = p[:reads%20]
			}
			return source.Read(p)
		}))
		if err != nil || !bytes.Equal(got.Bytes(), data) || largest != hugeRead {
			t.Errorf("%s: %d bytes in reads of up to %d, %v", name, got.Len(), largest, err)
		}
	}
}

func TestAPumpReportsAFailureOfAnyWrite(t *testing.T) {
	const size = 1 << 20
	for name, pump := range pumps {
		for room := size - 1; room > 0; room -= 100 << 10 {
			left := room
			err := pump(WriteFunc(func(p []byte) error {
				left -= len(p)
				if left < 0 {
					return io.EOF
				}
				return nil
			}), bytes.NewReader(make([]byte, size)))
			if !errors.Is(err, io.ErrUnexpectedEOF) {
				t.Errorf("%s, with room for %d bytes: %v", name, room, err)
			}
		}
	}
}
