package sandbox

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strconv"
	"syscall"

	"github.com/moby/moby/api/pkg/stdcopy"
	"github.com/moby/moby/client"
	"golang.org/x/sys/unix"
	"golang.org/x/term"

	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/host/engine"
	"github.com/postern-sandbox/postern/internal/host/plan"
)

// detachKeys replaces Ctrl-P Ctrl-Q, as Docker cannot be told to have none. It
// holds the first key back until the next is typed, so that one is a rare one.
const detachKeys = `ctrl-^,ctrl-],ctrl-^,ctrl-_,ctrl-],ctrl-_,ctrl-^,ctrl-@`

// forwarded are the signals that reach the command. Their numbers are the same on Linux and macOS.
var forwarded = []os.Signal{syscall.SIGHUP, syscall.SIGINT, syscall.SIGQUIT, syscall.SIGTERM}

// signalTries bounds the tries to signal a command that may not have started yet.
const signalTries = 3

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

// session is one command in the agent's container.
type session struct {
	Process
	docker *engine.Engine
	// name is what the agent's `signal` verb knows the command by.
	agentID, execID, name string
}

// Exec runs p as if it were a local command and returns its exit status. Once
// p has started, this process's signals go to p, and ctx no longer ends it.
func (s *Sandbox) Exec(ctx context.Context, p Process) (int, error) {
	agentID, err := s.running(ctx, plan.Agent)
	if err != nil {
		return 0, err
	}
	signals := make(chan os.Signal, 8)
	for _, sig := range forwarded {
		if !signal.Ignored(sig) { // as under nohup
			signal.Notify(signals, sig)
		}
	}
	signal.Notify(signals, syscall.SIGWINCH, syscall.SIGPIPE) // a write to a closed pipe then fails, and does not kill
	defer signal.Stop(signals)
	if err := ctx.Err(); err != nil {
		return 0, err
	}
	ctx, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer cancel()

	session := &session{Process: p, docker: s.docker, agentID: agentID, name: s.Session}
	conn, err := session.start(ctx)
	if err != nil {
		return 0, fmt.Errorf("starting the command: %w", err)
	}
	defer conn.Close()
	if p.hasTerminal() {
		fd := int(p.Stdin.(*os.File).Fd())
		before, err := term.MakeRaw(fd)
		if err != nil {
			return 0, err
		}
		defer func() { _ = term.Restore(fd, before) }() // the terminal may have hung up
		session.resize(ctx)
	}
	go func() {
		_, _ = io.Copy(conn.Conn, interruptible(ctx, p.Stdin)) // the command may end without reading it all
		_ = conn.CloseWrite()
	}()
	return session.wait(ctx, conn, signals)
}

func (s *session) start(ctx context.Context) (none client.HijackedResponse, _ error) {
	options := client.ExecCreateOptions{
		AttachStdin: true, AttachStdout: true, AttachStderr: true, TTY: s.hasTerminal(), DetachKeys: detachKeys,
		Cmd: []string{contract.SharedBinary, "enter", "--pid-file", s.name},
	}
	if s.Main {
		options.Cmd = append(options.Cmd, "--main")
	}
	options.Cmd = append(append(options.Cmd, "--"), s.Args...)
	for _, name := range []string{"TERM", "COLORTERM"} {
		if value := os.Getenv(name); value != "" {
			options.Env = append(options.Env, name+"="+value)
		}
	}
	if options.TTY {
		options.ConsoleSize = s.size()
	}
	created, err := s.docker.API.ExecCreate(ctx, s.agentID, options)
	if err != nil {
		return none, err
	}
	s.execID = created.ID
	attached, err := s.docker.API.ExecAttach(ctx, s.execID, client.ExecAttachOptions{TTY: options.TTY, ConsoleSize: options.ConsoleSize})
	return attached.HijackedResponse, err
}

// wait copies the output and passes signals on until the command ends.
func (s *session) wait(ctx context.Context, conn client.HijackedResponse, signals <-chan os.Signal) (int, error) {
	copied := make(chan error, 1)
	go func() {
		var err error
		if s.hasTerminal() {
			_, err = io.Copy(s.Stdout, conn.Reader)
		} else {
			_, err = stdcopy.StdCopy(s.Stdout, s.Stderr, conn.Reader)
		}
		copied <- err
	}()
	for {
		select {
		case received := <-signals:
			if sig := received.(syscall.Signal); sig == syscall.SIGWINCH {
				s.resize(ctx)
			} else if sig != syscall.SIGPIPE && s.signal(ctx, sig) != nil && len(copied) == 0 {
				return 0, fmt.Errorf("the command may still be running: it could not be sent %q", sig)
			}
		case err := <-copied:
			return s.finish(ctx, err)
		}
	}
}

// finish returns the exit status. If the output could not be written, because a pipe
// was closed or the terminal hung up, the command gets the signal that a local one would.
func (s *session) finish(ctx context.Context, copyErr error) (int, error) {
	for errno, sig := range map[syscall.Errno]syscall.Signal{syscall.EPIPE: syscall.SIGPIPE, syscall.EIO: syscall.SIGHUP} {
		if errors.Is(copyErr, errno) {
			_ = s.signal(ctx, sig) // it may have ended too
			return 128 + int(sig), nil
		}
	}
	status, err := s.docker.ExecStatus(ctx, s.execID)
	if err != nil {
		_ = s.signal(ctx, syscall.SIGHUP) // nothing would read its output
		return 0, cmp.Or(copyErr, err)
	}
	if _, outputLost := errors.AsType[*os.PathError](copyErr); outputLost {
		return 0, copyErr
	}
	return status, nil
}

func (s *session) signal(ctx context.Context, sig syscall.Signal) (err error) {
	for range signalTries {
		if _, err = s.docker.ExecOutput(ctx, s.agentID, contract.SharedBinary, "signal", s.name, strconv.Itoa(int(sig))); err == nil {
			break
		}
	}
	return err
}

func (s *session) size() client.ConsoleSize {
	width, height, _ := term.GetSize(int(s.Stdout.(*os.File).Fd())) // with zeros the engine's default stays
	return client.ConsoleSize{Height: uint(height), Width: uint(width)}
}

func (s *session) resize(ctx context.Context) {
	if s.hasTerminal() {
		_, _ = s.docker.API.ExecResize(ctx, s.execID, client.ExecResizeOptions(s.size())) // the command may have ended
	}
}

// interruptible returns a reader of input that takes nothing once ctx has ended, so
// that a question after the command gets the keys that the user types.
func interruptible(ctx context.Context, input io.Reader) io.Reader {
	if !IsTerminal(input) {
		return input
	}
	signal.Ignore(syscall.SIGTTIN) // in the background a read then fails, and does not stop this process
	return terminalReader{ctx, input.(*os.File)}
}

type terminalReader struct {
	ctx  context.Context
	file *os.File
}

func (r terminalReader) Read(p []byte) (int, error) {
	for fd := int(r.file.Fd()); r.ctx.Err() == nil; {
		var readable unix.FdSet
		readable.Set(fd)
		n, err := unix.Select(fd+1, &readable, nil, nil, &unix.Timeval{Usec: 100_000}) // macOS cannot poll a terminal
		if err != nil && !errors.Is(err, unix.EINTR) {
			return 0, err
		}
		if n > 0 && r.ctx.Err() == nil {
			return r.file.Read(p)
		}
	}
	return 0, r.ctx.Err()
}
