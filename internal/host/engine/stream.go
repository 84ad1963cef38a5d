package engine

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/moby/moby/api/pkg/stdcopy"
	"github.com/moby/moby/api/types/container"
	"github.com/moby/moby/client"
)

// Stream is the standard input and output of a process in a container. If the process
// fails, Read ends with an *Error that holds the end of its standard error.
// The end of the context that it was started with closes it.
type Stream struct {
	conn   client.HijackedResponse
	stdout *io.PipeReader
	ended  chan struct{}
	err    error // set before ended is closed
}

func newStream(ctx context.Context, conn client.HijackedResponse, argv []string, status func() (int, error)) *Stream {
	stdout, into := io.Pipe()
	s := &Stream{conn: conn, stdout: stdout, ended: make(chan struct{})}
	stop := context.AfterFunc(ctx, func() { _ = s.Close() })
	go func() {
		defer stop()
		var stderr tail
		var code int
		_, err := stdcopy.StdCopy(into, &stderr, conn.Reader)
		if !errors.Is(err, io.ErrClosedPipe) && !errors.Is(err, net.ErrClosed) {
			// A process that leaves input unread resets the connection. Its status tells more.
			var statusErr error
			code, statusErr = status()
			err = cmp.Or(statusErr, err)
		}
		if code != 0 {
			err = &Error{Args: argv, Status: code, Stderr: strings.TrimSpace(string(stderr))}
		}
		s.err = cmp.Or(ctx.Err(), err)
		close(s.ended)
		into.CloseWithError(s.err)
	}()
	return s
}

func (s *Stream) Read(p []byte) (int, error) { return s.stdout.Read(p) }

// Write fails with the process's own error if the process has failed.
func (s *Stream) Write(p []byte) (int, error) {
	n, err := s.conn.Conn.Write(p)
	if err != nil {
		select {
		case <-s.ended:
			err = cmp.Or(s.err, err)
		case <-time.After(time.Second): // output that nobody reads comes before the status
		}
	}
	return n, err
}

// CloseWrite ends the process's input.
func (s *Stream) CloseWrite() error { return s.conn.CloseWrite() }

// Close ends the process's input and discards its output. It does not wait for the process.
func (s *Stream) Close() error {
	s.conn.Close()
	return s.stdout.Close()
}

// Output gives the process no input, and returns its output without the space around it.
func (s *Stream) Output() (string, error) {
	defer func() { _ = s.Close() }()
	_ = s.CloseWrite() // the process may have ended already
	output, err := io.ReadAll(io.LimitReader(s, maxOutput))
	text := strings.TrimSpace(string(output))
	if failure, ok := errors.AsType[*Error](err); ok && failure.Stderr == "" {
		failure.Stderr = text // the engine reports a program that cannot start on standard output
	}
	return text, err
}

// maxOutput bounds what Output keeps of a process that the agent may have influenced.
const maxOutput = 16 << 20

// Exec starts argv in a running container.
func (e *Engine) Exec(ctx context.Context, containerID string, argv ...string) (*Stream, error) {
	created, err := e.API.ExecCreate(ctx, containerID, client.ExecCreateOptions{Cmd: argv, AttachStdin: true, AttachStdout: true, AttachStderr: true})
	if err != nil {
		return nil, e.Explain(ctx, err)
	}
	attached, err := e.API.ExecAttach(ctx, created.ID, client.ExecAttachOptions{})
	if err != nil {
		return nil, err
	}
	return newStream(ctx, attached.HijackedResponse, argv, func() (int, error) { return e.ExecStatus(ctx, created.ID) }), nil
}

// ExecStatus returns the exit status of an exec whose output has ended.
func (e *Engine) ExecStatus(ctx context.Context, execID string) (int, error) {
	result, err := e.API.ExecInspect(ctx, execID, client.ExecInspectOptions{})
	if err == nil && result.Running {
		err = errors.New("the connection to the container was lost")
	}
	return result.ExitCode, err
}

// ExecOutput runs argv in a running container, as Stream.Output does.
func (e *Engine) ExecOutput(ctx context.Context, containerID string, argv ...string) (string, error) {
	stream, err := e.Exec(ctx, containerID, argv...)
	if err != nil {
		return "", err
	}
	return stream.Output()
}

// RunOnce is Start for a container that removes itself when its process ends.
func (e *Engine) RunOnce(ctx context.Context, config container.Config, host container.HostConfig) (*Stream, error) {
	host.AutoRemove = true
	return e.Start(ctx, "", config, host)
}

// Start creates and starts a container that keeps no log. Its input ends when the Stream is
// closed, or when this program dies. The image is not pulled.
func (e *Engine) Start(ctx context.Context, name string, config container.Config, host container.HostConfig) (*Stream, error) {
	config.OpenStdin, config.StdinOnce = true, true
	config.AttachStdin, config.AttachStdout, config.AttachStderr = true, true, true
	host.LogConfig = container.LogConfig{Type: "none"}
	// An interrupted call could leave a container whose ID nobody knows.
	uninterrupted := context.WithoutCancel(ctx)
	created, err := e.API.ContainerCreate(uninterrupted, client.ContainerCreateOptions{Name: name, Config: &config, HostConfig: &host})
	if err != nil {
		return nil, e.Explain(ctx, err)
	}
	discard := func(err error) (*Stream, error) {
		_, _ = e.API.ContainerRemove(uninterrupted, created.ID, client.ContainerRemoveOptions{Force: true, RemoveVolumes: true})
		return nil, err
	}
	attached, err := e.API.ContainerAttach(ctx, created.ID, client.ContainerAttachOptions{Stream: true, Stdin: true, Stdout: true, Stderr: true})
	if err != nil {
		return discard(err)
	}
	exit := e.API.ContainerWait(ctx, created.ID, client.ContainerWaitOptions{Condition: container.WaitConditionNextExit})
	status := sync.OnceValues(func() (int, error) {
		select {
		case result := <-exit.Result:
			return int(result.StatusCode), nil
		case err := <-exit.Error:
			return 0, err
		}
	})
	go func() { _, _ = status() }() // the client's goroutine ends only when its answer is taken
	if _, err := e.API.ContainerStart(ctx, created.ID, client.ContainerStartOptions{}); err != nil {
		attached.Close()
		return discard(err)
	}
	return newStream(ctx, attached.HijackedResponse, slices.Concat(config.Entrypoint, config.Cmd), status), nil
}
