// Package engine connects to the Docker engine that the user has selected. The docker
// program serves only builds and pulls, so that the user's builders and credential helpers
// apply, and Compose only creates containers. All else goes through Docker's Go client.
package engine

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"time"

	"github.com/containerd/errdefs"
	"github.com/moby/moby/client"
)

// The reasons why there is no engine to work with.
var (
	ErrNoDocker     = errors.New("the docker command is not installed")
	ErrNoDaemon     = errors.New("the Docker engine does not answer")
	ErrNoPermission = errors.New("you may not use the Docker engine")
	ErrNoCompose    = errors.New("there is no Docker Compose")
	ErrRemote       = errors.New("the Docker engine is on another machine")
)

// interruptGrace is how long an interrupted command may tidy up before it is killed.
const interruptGrace = 5 * time.Second

// Engine is a Docker engine. It is safe for concurrent use.
type Engine struct {
	// API is Docker's client. Pass the error of a first call through Explain.
	API *client.Client
	// Endpoint is the address that DOCKER_HOST or the current context selects.
	Endpoint Endpoint

	docker string
	env    []string
}

// New finds the docker command, and does not yet contact the engine. The
// withheld variables, such as those that hold secrets, are kept from every
// command that the Engine starts, and so is every COMPOSE_ variable.
func New(withheld ...string) (*Engine, error) {
	docker, err := exec.LookPath("docker")
	if err != nil {
		return nil, fmt.Errorf("%w, or not on PATH: see https://docs.docker.com/get-docker/", ErrNoDocker)
	}
	env := slices.DeleteFunc(os.Environ(), func(entry string) bool {
		name, _, _ := strings.Cut(entry, "=")
		return strings.HasPrefix(name, "COMPOSE_") || slices.Contains(withheld, name)
	})
	endpoint, certDir, err := selectEngine()
	if err != nil {
		return nil, err
	}
	api, err := newClient(endpoint, certDir)
	if err != nil {
		return nil, err
	}
	return &Engine{API: api, Endpoint: endpoint, docker: docker, env: append(env, "DOCKER_CLI_HINTS=false")}, nil
}

// Command prepares `docker ARGS`. The end of ctx interrupts it as Ctrl-C would.
func (e *Engine) Command(ctx context.Context, args ...string) *exec.Cmd {
	return e.command(ctx, e.docker, args)
}

func (e *Engine) command(ctx context.Context, path string, args []string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, path, args...)
	cmd.Env = slices.Clone(e.env)
	cmd.Cancel = func() error { return cmd.Process.Signal(os.Interrupt) }
	cmd.WaitDelay = interruptGrace
	return cmd
}

// Error is a command that ran and failed.
type Error struct {
	Args   []string
	Status int
	Stderr string
}

func (e *Error) Error() string {
	if e.Stderr != "" {
		return e.Stderr
	}
	return fmt.Sprintf("`%s` failed with status %d", strings.Join(e.Args, " "), e.Status)
}

// Run runs cmd, which was prepared with ctx, and returns its standard output
// without the space around it. A failure is ctx's error or an *Error.
func Run(ctx context.Context, cmd *exec.Cmd) (string, error) {
	var stdout, stderr bytes.Buffer
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	err := cmd.Run()
	output := strings.TrimSpace(stdout.String())
	var exit *exec.ExitError
	switch {
	case err != nil && ctx.Err() != nil:
		return output, ctx.Err()
	case errors.As(err, &exit):
		return output, &Error{Args: cmd.Args, Status: exit.ExitCode(), Stderr: strings.TrimSpace(stderr.String())}
	}
	return output, err
}

// IsNotFound reports whether err says that a container, network, volume or image does not exist.
func IsNotFound(err error) bool { return errdefs.IsNotFound(err) }
