package wire

import (
	"crypto/tls"
	"io"
	"net"
	"net/http"
	"runtime"
	"sync"

	"golang.org/x/sys/unix"
)

// ReadingFrom returns conn with its reads coming from r, which is usually bytes
// already taken from conn followed by conn itself.
func ReadingFrom(conn net.Conn, r io.Reader) net.Conn { return &readerConn{conn, r} }

type readerConn struct {
	net.Conn
	reader io.Reader
}

func (c *readerConn) Read(p []byte) (int, error) { return c.reader.Read(p) }
func (c *readerConn) NetConn() net.Conn          { return c.Conn }

// CloseWrite tells the other side that nothing more will be sent.
func CloseWrite(conn net.Conn) {
	for inner := conn; inner != nil; inner = unwrap(inner) {
		if half, ok := inner.(interface{ CloseWrite() error }); ok {
			_ = half.CloseWrite()
			return
		}
	}
	_ = conn.Close()
}

// Abort ends conn with a reset, so that the other side cannot take the end for a
// proper one.
func Abort(conn net.Conn) {
	if socket := socketOf(conn); socket != nil {
		_ = socket.SetLinger(0)
		conn = socket
	}
	_ = conn.Close()
}

// cut ends conn after what was written, but without TLS's closing message.
func cut(conn net.Conn) {
	if secure, ok := conn.(*tls.Conn); ok {
		conn = secure.NetConn()
	}
	_ = conn.Close()
}

// hasHungUp reports whether the other side has closed, though bytes of its own may be unread.
func hasHungUp(conn net.Conn) bool {
	socket := socketOf(conn)
	return socket != nil && isReady(socket, pollHangUp)
}

// isReady reports whether socket has one of these poll events now, or has failed.
func isReady(socket *net.TCPConn, events int16) (ready bool) {
	raw, err := socket.SyscallConn()
	return err != nil || raw.Control(func(fd uintptr) {
		count, _ := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: events}}, 0)
		ready = count > 0
	}) != nil || ready
}

func socketOf(conn net.Conn) *net.TCPConn {
	for ; conn != nil; conn = unwrap(conn) {
		if socket, ok := conn.(*net.TCPConn); ok {
			return socket
		}
	}
	return nil
}

func unwrap(conn net.Conn) net.Conn {
	if wrapper, ok := conn.(interface{ NetConn() net.Conn }); ok {
		return wrapper.NetConn()
	}
	return nil
}

// OneConn is a listener with which an http.Server serves one connection.
type OneConn struct {
	addr  net.Addr
	conns chan net.Conn
	once  sync.Once
}

// NewOneConn returns a listener that yields conn, and then waits to be closed.
func NewOneConn(conn net.Conn) *OneConn {
	l := &OneConn{addr: conn.LocalAddr(), conns: make(chan net.Conn, 1)}
	l.conns <- conn
	return l
}

// Accept implements net.Listener.
func (l *OneConn) Accept() (net.Conn, error) {
	if conn, ok := <-l.conns; ok {
		return conn, nil
	}
	return nil, net.ErrClosed
}

// Close implements net.Listener.
func (l *OneConn) Close() error {
	l.once.Do(func() { close(l.conns) })
	return nil
}

// CloseWhenDone, as a server's ConnState, ends Serve when the connection is closed.
func (l *OneConn) CloseWhenDone(_ net.Conn, state http.ConnState) {
	if state == http.StateClosed {
		_ = l.Close()
	}
}

// Addr implements net.Listener.
func (l *OneConn) Addr() net.Addr { return l.addr }

// gatherWrites lets other exchanges get as far as their own write. Writes that come in a run
// wake the reading process once, which under load saves a tenth of a request's cost.
func gatherWrites() { runtime.Gosched() }

// WriteFunc is a writer that takes all or fails.
type WriteFunc func([]byte) error

func (f WriteFunc) Write(p []byte) (int, error) { return len(p), f(p) }
