package stack

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/term"

	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/host/render"
)

// detachKeys replaces Ctrl-P Ctrl-Q, as Docker cannot be told to have none. It
// holds the first key back until the next is typed, so that one is a rare one.
const detachKeys = `ctrl-^,ctrl-],ctrl-^,ctrl-_,ctrl-],ctrl-_,ctrl-^,ctrl-@`

// forwarded are the signals that reach the command. Their numbers are the same on Linux and macOS.
var forwarded = []os.Signal{syscall.SIGHUP, syscall.SIGINT, syscall.SIGQUIT, syscall.SIGTERM}

// signalAttempts bounds the tries to signal a command that may not have started yet.
const signalAttempts = 3

// Process is a command to run in the agent's container, as the workload's user.
type Process struct {
	// Args is the command. With none it is a shell, or with Main the agent's own command.
	Args           []string
	Main           bool
	Stdin          io.Reader
	Stdout, Stderr io.Writer
}

// hasTerminal is false if any stream is redirected, as a terminal would merge
// the outputs and change their line ends.
func (p Process) hasTerminal() bool {
	return IsTerminal(p.Stdin) && IsTerminal(p.Stdout) && IsTerminal(p.Stderr)
}

// IsTerminal reports whether a reader or writer is a terminal.
func IsTerminal(stream any) bool {
	file, ok := stream.(*os.File)
	return ok && term.IsTerminal(int(file.Fd()))
}

// Exec runs p as if it were a local command and returns its exit status. Once
// p has started, this process's signals go to p, and ctx no longer ends it.
func (s *Sandbox) Exec(ctx context.Context, p Process) (int, error) {
	found, err := s.inventory(ctx)
	if err != nil {
		return 0, err
	}
	agent := found.Container(render.Agent)
	if !agent.Running() {
		return 0, ErrNotRunning
	}
	signals := make(chan os.Signal, len(forwarded))
	for _, sig := range forwarded {
		if !signal.Ignored(sig) { // as under nohup
			signal.Notify(signals, sig)
		}
	}
	defer signal.Stop(signals)
	if err := ctx.Err(); err != nil {
		return 0, err
	}
	ctx, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer cancel()

	session := session{sandbox: s, container: agent.ID, id: strings.ToLower(rand.Text())}
	cmd := s.docker.Command(ctx, session.execArgs(p)...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = p.Stdin, p.Stdout, p.Stderr
	// On a terminal docker reads Ctrl-C as a key, and needs SIGWINCH. Elsewhere
	// Ctrl-C must not reach docker, which would exit and leave the command running.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: !p.hasTerminal()}
	if err := cmd.Start(); err != nil {
		return 0, fmt.Errorf("starting docker: %w", err)
	}
	status, err := session.wait(ctx, cmd, signals)
	return status, errors.Join(err, s.explainKill(ctx, agent, status))
}

// session is one command in a container.
type session struct {
	sandbox   *Sandbox
	container string
	id        string
}

func (s session) execArgs(p Process) []string {
	args := []string{"exec", "--interactive", "--detach-keys", detachKeys}
	if p.hasTerminal() {
		args = append(args, "--tty")
	}
	for _, name := range []string{"TERM", "COLORTERM"} {
		if value := os.Getenv(name); value != "" {
			args = append(args, "--env", name+"="+value)
		}
	}
	args = append(args, s.container, contract.SharedBinary, "enter", "--pid-file", s.id)
	if p.Main {
		args = append(args, "--main")
	}
	return append(append(args, "--"), p.Args...)
}

// wait passes signals on until docker exits.
func (s session) wait(ctx context.Context, docker *exec.Cmd, signals <-chan os.Signal) (int, error) {
	exited := make(chan error, 1)
	go func() { exited <- docker.Wait() }()
	for {
		select {
		case received := <-signals:
			sig := received.(syscall.Signal)
			for attempt := 1; s.signal(ctx, sig) != nil && len(exited) == 0; attempt++ {
				if attempt == signalAttempts || pause(ctx) != nil {
					return 0, fmt.Errorf("the command may still be running: it could not be sent %q", sig)
				}
			}
		case err := <-exited:
			if err != nil && !errors.As(err, new(*exec.ExitError)) && !errors.Is(err, exec.ErrWaitDelay) {
				return 0, fmt.Errorf("running docker: %w", err)
			}
			return s.finish(ctx, docker.ProcessState, signals), nil
		}
	}
}

// finish returns the exit status. If docker was itself ended, by a closed pipe or
// a terminal that hung up, the command outlives it and is told the same.
func (s session) finish(ctx context.Context, docker *os.ProcessState, signals <-chan os.Signal) int {
	if status := docker.Sys().(syscall.WaitStatus); status.Signaled() {
		_ = s.signal(ctx, status.Signal()) // it may have ended too
		return 128 + int(status.Signal())
	}
	if len(signals) > 0 {
		_ = s.signal(ctx, (<-signals).(syscall.Signal))
	}
	return docker.ExitCode()
}

func (s session) signal(ctx context.Context, sig syscall.Signal) error {
	cmd := s.sandbox.docker.Command(ctx, "exec", s.container, contract.SharedBinary, "signal", s.id, strconv.Itoa(int(sig)))
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true} // out of reach of a second Ctrl-C
	return cmd.Run()
}
