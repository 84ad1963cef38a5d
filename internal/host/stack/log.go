package stack

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"strings"

	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/host/render"
	"github.com/postern-sandbox/postern/internal/record"
)

// Record returns the record in the gateway's volume. That of a stopped sandbox is read by a
// container with no network.
func (s *Sandbox) Record(sources fs.FS) record.Source {
	return record.Source(func(ctx context.Context, query record.Query, to io.Writer) error {
		found, err := s.inventory(ctx)
		if err != nil {
			return err
		}
		gateway := found.Container(render.Gateway)
		args := []string{"exec", "--interactive", gateway.ID, contract.ImageBinary, "gateway", "events"}
		if !gateway.Running() && query.Follow { // a container that waited would keep the volume from being deleted
			return ErrNotRunning
		} else if !gateway.Running() {
			if args, err = s.onStateVolume(ctx, sources, found, "events"); args == nil {
				return errors.Join(err, errors.New("the sandbox has no record yet: run `postern up`, and let the agent work"))
			}
		}
		var stderr strings.Builder
		cmd := s.docker.Command(ctx, args...)
		cmd.Stdout, cmd.Stderr = to, &stderr
		input, err := cmd.StdinPipe() // it stays open for as long as the lines are wanted
		if err != nil {
			return err
		}
		cmd.Cancel = input.Close
		if err := errors.Join(json.NewEncoder(input).Encode(query), cmd.Run()); err != nil {
			return fmt.Errorf("reading the record: %w: %s", err, printable([]byte(stderr.String())))
		}
		return nil
	}).Resuming()
}
