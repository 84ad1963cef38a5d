package demo

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/postern-sandbox/postern/internal/standin"
)

const (
	pollInterval = 50 * time.Millisecond
	// settleTime is how long a command that creates things may go on after Ctrl-C.
	settleTime = 20 * time.Second
)

// shielded puts cmd out of reach of the terminal's Ctrl-C, so that the demo ends
// things in an order in which they can be removed.
func shielded(cmd *exec.Cmd) *exec.Cmd {
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	return cmd
}

// settled runs create with a context that outlasts ctx by settleTime. The engine
// finishes what an interrupted client asked for, which would be after the cleaning up.
func settled(ctx context.Context, create func(context.Context) error) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	lasting, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer cancel()
	defer context.AfterFunc(ctx, func() { time.AfterFunc(settleTime, cancel) })()
	return create(lasting)
}

// poll calls check until it is done or fails, for no longer than limit.
func poll(ctx context.Context, limit time.Duration, check func() (done bool, err error)) error {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	for {
		if done, err := check(); done || err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(pollInterval):
		}
	}
}

// transcript is a process's output, which may be read while it is written.
type transcript struct {
	mu   sync.Mutex // guards text
	text strings.Builder
}

func (t *transcript) Write(p []byte) (int, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.text.Write(p)
}

func (t *transcript) String() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.text.String()
}

// decodeLines returns the lines of text that are JSON for a T.
func decodeLines[T any](text string) []T {
	var values []T
	for line := range strings.Lines(text) {
		var value T
		if json.Unmarshal([]byte(line), &value) == nil {
			values = append(values, value)
		}
	}
	return values
}

// server is a process that runs beside the demo.
type server struct {
	name           string
	cmd            *exec.Cmd
	stdout, stderr transcript
	// askToEnd makes the process exit by itself.
	askToEnd func() error
	exited   chan struct{}
}

// startServer starts cmd, and has it stopped at the end of the run.
func (r *run) startServer(name string, cmd *exec.Cmd, askToEnd func() error) (*server, error) {
	s := &server{name: name, cmd: cmd, askToEnd: askToEnd, exited: make(chan struct{})}
	cmd.Stdout, cmd.Stderr = &s.stdout, &s.stderr
	if err := cmd.Start(); err != nil {
		return nil, fmt.Errorf("starting %s: %w", name, err)
	}
	go func() {
		_ = cmd.Wait() // cmd.ProcessState tells
		close(s.exited)
	}()
	r.atEnd(s.stop)
	return s, nil
}

// await waits until ready accepts the output so far.
func (s *server) await(ctx context.Context, ready func(output string) bool) error {
	err := poll(ctx, patience, func() (bool, error) {
		select {
		case <-s.exited:
			return false, s.ending()
		default:
			return ready(s.stdout.String()), nil
		}
	})
	if err != nil {
		return fmt.Errorf("waiting for %s: %w", s.name, err)
	}
	return nil
}

// ending describes how a process that has exited did so.
func (s *server) ending() error {
	return fmt.Errorf("it ended with %v: %s", s.cmd.ProcessState, strings.TrimSpace(s.stderr.String()))
}

// stop returns once the process has exited and its output is complete.
func (s *server) stop(ctx context.Context) error {
	_ = s.askToEnd() // it may have ended already
	select {
	case <-s.exited:
		return nil
	case <-ctx.Done():
	case <-time.After(patience):
	}
	return errors.Join(fmt.Errorf("%s did not stop when asked", s.name), s.cmd.Process.Kill())
}

// standIn is a running stand-in.
type standIn struct {
	*server
	ready standin.Record
}

// startStandIn starts cmd, which runs standin.Verb, on the given addresses.
func (r *run) startStandIn(ctx context.Context, cmd *exec.Cmd, https, dns string) (*standIn, error) {
	r.say("Starting the stand-in API")
	setup, err := json.Marshal(standin.Setup{HTTPS: https, DNS: dns, Certificate: r.identity.Certificate, Key: r.identity.Key})
	if err != nil {
		return nil, err
	}
	stdin, err := cmd.StdinPipe()
	if err != nil {
		return nil, err
	}
	s := &standIn{}
	if s.server, err = r.startServer("the stand-in", cmd, stdin.Close); err != nil {
		return nil, err
	}
	_, _ = stdin.Write(setup) // it fails if the process has ended, and await says why
	return s, s.await(ctx, func(output string) bool {
		for _, record := range decodeLines[standin.Record](output) {
			if record.Kind == standin.Ready {
				s.ready = record
			}
		}
		return s.ready.Kind == standin.Ready
	})
}

// finish stops the stand-in and returns its whole record. One that had crashed
// could not vouch that nothing arrived, so that is an error.
func (s *standIn) finish(ctx context.Context) ([]standin.Record, error) {
	if err := s.stop(ctx); err != nil {
		return nil, err
	}
	if !s.cmd.ProcessState.Success() {
		return nil, fmt.Errorf("the stand-in's record is incomplete: %w", s.ending())
	}
	return decodeLines[standin.Record](s.stdout.String()), nil
}
