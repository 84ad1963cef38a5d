package engine

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"github.com/moby/moby/api/types/system"
	"github.com/moby/moby/client"
)

// Info describes the engine.
type Info struct{ system.Info }

// Rootless reports whether root in a container is the user who runs the engine.
func (i Info) Rootless() bool { return slices.Contains(i.SecurityOptions, "name=rootless") }

// Info asks the engine about itself.
func (e *Engine) Info(ctx context.Context) (Info, error) {
	result, err := e.API.Info(ctx, client.InfoOptions{})
	return Info{result.Info}, e.Explain(ctx, err)
}

// Explain turns the API's failure to reach the engine into ErrNoDaemon, ErrNoPermission
// or ErrRemote, with the fix. It returns any other error, and nil, unchanged.
func (e *Engine) Explain(ctx context.Context, err error) error {
	if !client.IsErrConnectionFailed(err) {
		return err
	}
	if remote := e.Endpoint.RequireLocal(); remote != nil {
		return remote
	}
	// The client drops the cause of a failed connection, so dial again to learn it.
	conn, cause := e.API.Dialer()(ctx)
	if cause == nil {
		_ = conn.Close()
	}
	if errors.Is(cause, fs.ErrPermission) {
		return fmt.Errorf("%w: join the group \"docker\" and log in again, or use a rootless engine\n%w", ErrNoPermission, err)
	}
	return fmt.Errorf("%w: start Docker, or check DOCKER_HOST and `docker context ls`\n%w", ErrNoDaemon, err)
}
