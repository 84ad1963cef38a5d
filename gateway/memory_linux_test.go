package gateway

import (
	"testing"
	"testing/fstest"
)

func TestHeapLimit(t *testing.T) {
	tests := []struct {
		file, text string
		want       int64
	}{
		{"memory.max", "536870912\n", 384 << 20},
		{"memory.max", "max\n", 0},
		{"memory/memory.limit_in_bytes", "536870912\n", 384 << 20},
		{"memory/memory.limit_in_bytes", "9223372036854771712\n", 0},
		{"cpu.max", "536870912\n", 0},
	}
	for _, tt := range tests {
		got, ok := heapLimit(fstest.MapFS{tt.file: {Data: []byte(tt.text)}})
		if got != tt.want || ok != (tt.want != 0) {
			t.Errorf("with %s = %q: got %d, %v; want %d", tt.file, tt.text, got, ok, tt.want)
		}
	}
}
