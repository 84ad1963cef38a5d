package stack

import (
	"context"
	"errors"
	"io"
	"net"
	"strings"
	"syscall"

	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/control"
)

// Control returns a client of the gateway's control socket. Each of its connections is a `docker exec`.
func (s *Sandbox) Control() control.Client {
	return control.NewClient(func(ctx context.Context) (net.Conn, error) {
		gateway, err := s.gateway(ctx)
		if err != nil {
			return nil, err
		}
		if !gateway.Running() {
			return nil, ErrNotRunning
		}
		return s.join(context.WithoutCancel(ctx), gateway.ID)
	})
}

func (s *Sandbox) join(ctx context.Context, gatewayID string) (net.Conn, error) {
	near, far := net.Pipe()
	conn := &execConn{Conn: near}
	cmd := s.docker.Command(ctx, "exec", "--interactive", gatewayID, contract.ImageBinary, "gateway", "control")
	// Out of Ctrl-C's reach, it ends with its input, and so does its half in the gateway.
	cmd.Stdout, cmd.Stderr, cmd.SysProcAttr = far, &conn.stderr, &syscall.SysProcAttr{Setsid: true}
	input, err := cmd.StdinPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		return nil, err
	}
	go func() {
		_, _ = io.Copy(input, far) // it ends when either side does
		_ = input.Close()
	}()
	go func() {
		_ = cmd.Wait() // stderr tells more
		_ = far.Close()
	}()
	return conn, nil
}

// execConn ends with what docker had to say, if anything.
type execConn struct {
	net.Conn
	stderr strings.Builder
}

func (c *execConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if errors.Is(err, io.EOF) && c.stderr.Len() > 0 {
		err = errors.New(printable([]byte(c.stderr.String())))
	}
	return n, err
}
