package content

import (
	"runtime"
	"strings"
	"testing"

	"github.com/postern-sandbox/postern/gateway/internal/wire"
)

func TestReadingAFieldDoesNotCopyALargeBody(t *testing.T) {
	const size = 9 << 20
	for _, tc := range []struct {
		contentType, body string
		isRead            bool
	}{
		{"application/json", `{"a":"b","file":"` + strings.Repeat("x", size) + `"}`, true},
		{"application/json", `{"a":"b"` + strings.Repeat(`,"":0`, size/5) + `}`, false},
		{"application/x-www-form-urlencoded", strings.Repeat("a=&", size/3), false},
	} {
		req, data := &wire.Request{Content: wire.Content{Header: wire.Header{{Name: "Content-Type", Value: tc.contentType}}}}, []byte(tc.body)
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		_, err := FieldValues(req, data, "a")
		runtime.ReadMemStats(&after)
		if took := after.TotalAlloc - before.TotalAlloc; took > size/2 || (err == nil) != tc.isRead {
			t.Errorf("%.20s: took %d bytes, %v", tc.body, took, err)
		}
	}
}
