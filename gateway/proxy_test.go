package gateway

import (
	"bufio"
	"context"
	"io"
	"log"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/contract"
)

func TestWhatALibraryLogsIsRedacted(t *testing.T) {
	const key = "sk-real-0123456789abcdef"
	defer slog.SetDefault(slog.Default())
	cfg := must(config.Parse([]byte("{version: 1, secrets: {KEY: {hosts: [a.test]}}, dns: {upstreams: ['127.0.0.1:9']}}"), config.FileName))
	ctx, stop := context.WithTimeout(t.Context(), time.Minute)
	defer stop()
	output, into := io.Pipe()
	go func() {
		into.CloseWithError(RunProxy(ctx, ProxyOptions{Listen: "127.0.0.1:0", StateDir: t.TempDir(), Log: into,
			Load: func(context.Context) (contract.Setup, error) {
				return contract.Setup{Config: must(cfg.Gateway()), Secrets: map[string]string{"KEY": key}}, nil
			}}))
	}()
	var got string
	for lines := bufio.NewScanner(output); lines.Scan(); {
		if line := lines.Text(); strings.Contains(line, "listening") {
			log.Print("a library saw ", key)
		} else if strings.Contains(line, "a library saw") {
			got = line
			stop()
		}
	}
	if got == "" || strings.Contains(got, key) {
		t.Errorf("the log has %q", got)
	}
}
