package link

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"time"

	"github.com/postern-sandbox/postern/internal/contract"
)

const (
	greeting     = "postern ready\n"
	probeTimeout = 500 * time.Millisecond
	acceptPause  = 50 * time.Millisecond
)

// ServeReady answers probes until l is closed.
func ServeReady(l net.Listener) {
	// The greeting fits an empty send buffer, so no peer can block the loop.
	serveInTurn(l, func(conn net.Conn) { _, _ = io.WriteString(conn, greeting) })
}

// serveInTurn serves and closes one connection at a time, until l is closed.
func serveInTurn(l net.Listener, serve func(net.Conn)) {
	for {
		conn, err := l.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			time.Sleep(acceptPause) // out of descriptors, for now
			continue
		}
		serve(conn)
		_ = conn.Close()
	}
}

// Probe returns nil if the gateway answers over l and is ready.
func Probe(ctx context.Context, l contract.Link) error {
	return probe(ctx, netip.AddrPortFrom(l.GatewayAddr(), ReadyPort).String())
}

func probe(ctx context.Context, addr string) error {
	dialer := net.Dialer{Deadline: time.Now().Add(probeTimeout)}
	conn, err := dialer.DialContext(ctx, "tcp", addr)
	if err != nil {
		return err
	}
	defer func() { _ = conn.Close() }()
	if err := conn.SetDeadline(dialer.Deadline); err != nil {
		return err
	}
	answer := make([]byte, len(greeting))
	if _, err := io.ReadFull(conn, answer); err != nil {
		return fmt.Errorf("read the gateway's greeting: %w", err)
	}
	if string(answer) != greeting {
		return fmt.Errorf("%s answered %q, which is not the gateway's greeting", addr, answer)
	}
	return nil
}
