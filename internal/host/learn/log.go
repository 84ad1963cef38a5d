package learn

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"io"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/record"
)

// maxLine is well above the longest event, whose fields the gateway bounds.
const maxLine = 256 << 10

// readEvents calls each for every event. It skips other lines, and what
// Compose or `docker logs --timestamps` puts before an event.
func readEvents(log io.Reader, each func(record.Event)) error {
	lines := bufio.NewReaderSize(transform.NewReader(log, unicode.BOMOverride(transform.Nop)), maxLine)
	for {
		line, _, err := lines.ReadLine()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		var e record.Line
		if start := bytes.IndexByte(line, '{'); start >= 0 && json.Unmarshal(line[start:], &e) == nil && e.IsEvent() && e.Host != "" && e.Peer != contract.GatewayPeer {
			each(e.Event)
		}
	}
}
