package gateway

import (
	"io"
	"log/slog"
	"path/filepath"

	"github.com/postern-sandbox/postern/gateway/internal/eventlog"
	"github.com/postern-sandbox/postern/internal/record"
)

// openLog returns a writer to the record in stateDir and to output, and what closes it.
func openLog(stateDir string, output io.Writer) (io.Writer, func()) {
	queue := eventlog.NewQueue(output)
	kept := &record.Writer{Dir: filepath.Join(stateDir, record.Dir), Failed: func(err error) {
		slog.New(slog.NewJSONHandler(queue, nil)).Error("the record cannot be written, so `postern logs` lacks what follows", "error", err)
	}}
	return io.MultiWriter(kept, queue), func() {
		_ = kept.Close() // each line has been written
		queue.Close()
	}
}
