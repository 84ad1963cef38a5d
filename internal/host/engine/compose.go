package engine

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
)

// ComposeVar names a Compose binary to use in place of the installed one.
const ComposeVar = "POSTERN_COMPOSE"

// Compose runs one of the Compose implementations.
type Compose struct {
	engine *Engine
	path   string
	prefix []string
}

// Compose finds the binary that ComposeVar names, else `docker compose`, else docker-compose.
func (e *Engine) Compose(ctx context.Context) (*Compose, error) {
	if name := os.Getenv(ComposeVar); name != "" {
		path, err := exec.LookPath(name)
		if err == nil {
			path, err = filepath.Abs(path)
		}
		if err != nil {
			return nil, fmt.Errorf("%w where %s points: %w", ErrNoCompose, ComposeVar, err)
		}
		return &Compose{engine: e, path: path}, nil
	}
	if _, err := Run(ctx, e.Command(ctx, "compose", "version")); err == nil {
		return &Compose{engine: e, path: e.docker, prefix: []string{"compose"}}, nil
	}
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	if path, err := exec.LookPath("docker-compose"); err == nil {
		return &Compose{engine: e, path: path}, nil
	}
	return nil, fmt.Errorf("%w, neither `docker compose` nor docker-compose: see https://docs.docker.com/compose/install/",
		ErrNoCompose)
}

// Command prepares a Compose command on the project in file, an absolute path.
// Naming the file turns override files off, and Compose looks for .env only
// beside it.
func (c *Compose) Command(ctx context.Context, project, file string, args ...string) *exec.Cmd {
	cmd := c.engine.command(ctx, c.path, slices.Concat(c.prefix, []string{"--project-name", project, "--file", file}, args))
	cmd.Dir = filepath.Dir(file)
	return cmd
}

// Version returns Compose's, such as "2.29.1".
func (c *Compose) Version(ctx context.Context) (string, error) {
	return Run(ctx, c.engine.command(ctx, c.path, slices.Concat(c.prefix, []string{"version", "--short"})))
}
