package eventlog

import (
	"io"
	"strings"
	"testing"
)

func TestAStuckReaderHoldsNothingUp(t *testing.T) {
	from, to := io.Pipe()
	q, line := NewQueue(to), strings.Repeat("a", 1023)+"\n"
	for range 3 * maxQueued / len(line) {
		_, _ = io.WriteString(q, line)
	}
	read := make(chan []byte)
	go func() { text, _ := io.ReadAll(from); read <- text }()
	q.Close()
	_ = to.Close()
	if text := string(<-read); len(text) > 2*maxQueued+1000 || !strings.Contains(text, "read too slowly") {
		t.Errorf("it passed on %d bytes", len(text))
	}
}
