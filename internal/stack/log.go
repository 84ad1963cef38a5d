package stack

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
)

// ReadLog hands read the log that Docker has kept of the gateway, which may be stopped.
func (s *Sandbox) ReadLog(ctx context.Context, read func(io.Reader) error) error {
	gateway, err := s.gateway(ctx)
	if err != nil {
		return err
	}
	if gateway.ID == "" {
		return errors.New("the sandbox is not running, and its log went with it: run `postern up`, and let the agent work")
	}
	log, into := io.Pipe()
	defer func() { _ = log.Close() }()
	var stderr strings.Builder
	cmd := s.docker.Command(ctx, "logs", gateway.ID)
	cmd.Stdout, cmd.Stderr = into, &stderr
	go func() {
		if err := cmd.Run(); err != nil {
			into.CloseWithError(fmt.Errorf("docker logs: %w: %s", err, printable([]byte(stderr.String()))))
		}
		_ = into.Close()
	}()
	return read(log)
}
