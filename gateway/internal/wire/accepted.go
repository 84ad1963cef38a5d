package wire

import (
	"context"
	"errors"
	"net"
	"sync/atomic"
	"time"
)

// Accepted is a client's connection that is reset if the gateway dies. An orderly close
// would wait behind the bytes that the client has not read yet, and be lost with them when
// the container's network goes: the client would wait for ever.
type Accepted struct {
	net.Conn
	socket *net.TCPConn
	closed atomic.Bool
}

// Accept takes over conn. Call Finish when it is no longer used.
func Accept(conn net.Conn) *Accepted {
	c := &Accepted{Conn: conn, socket: socketOf(conn)}
	if c.socket != nil {
		_ = c.socket.SetLinger(0)
	}
	return c
}

// NetConn returns the connection beneath.
func (c *Accepted) NetConn() net.Conn { return c.Conn }

func (c *Accepted) Read(p []byte) (int, error) {
	if c.closed.Load() { // the socket would still give what it had received
		return 0, net.ErrClosed
	}
	return c.Conn.Read(p)
}

// Close ends all reading and writing. What was written still goes to the client.
func (c *Accepted) Close() error {
	if c.socket == nil {
		return c.Conn.Close()
	}
	c.closed.Store(true)
	return errors.Join(c.socket.CloseWrite(), c.socket.CloseRead())
}

// Finish closes the connection once the client has taken what was written, or ctx ends.
func (c *Accepted) Finish(ctx context.Context) {
	defer func() { _ = c.Conn.Close() }()
	if c.socket == nil || c.socket.CloseWrite() != nil {
		return
	}
	deadline := time.Now().Add(idleTimeout)
	for pause := time.Millisecond; hasUnsent(c.socket); pause = min(2*pause, 250*time.Millisecond) {
		if ctx.Err() != nil || time.Now().After(deadline) {
			return
		}
		time.Sleep(pause)
	}
	_ = c.socket.SetLinger(-1)
}

// UntilHangUp returns a context that ends when the client closes conn, which nobody is reading.
func UntilHangUp(ctx context.Context, conn net.Conn) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(ctx)
	go func() {
		defer cancel()
		for ctx.Err() == nil && !hasHungUp(conn) {
			time.Sleep(halfCloseGrace / 2)
		}
	}()
	return ctx, cancel
}
