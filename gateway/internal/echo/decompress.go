package echo

import (
	"io"

	"github.com/postern-sandbox/postern/gateway/internal/budget"
)

// Decompress undoes a request's Content-Encoding, and charges the decoders to memory.
// An encoding that it does not know is an error.
func Decompress(encoding string, body io.Reader, memory *budget.Buffer) (io.Reader, error) {
	applied, err := codingsOf(encoding, encoding)
	if err != nil {
		return nil, err
	}
	return decode(applied, body, memory)
}
