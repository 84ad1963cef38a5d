// Package portforward leads connections to a peer's localhost: from the host to the
// agent's, and from the agent's to the Docker sidecar's.
//
// An Entrance dials an Exit over a link and sends the wanted port as two bytes, in
// network order. The Exit dials that port on localhost, and both then copy bytes.
package portforward

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/postern-sandbox/postern/internal/refusal"
)

const (
	// MaxConnections bounds what one listener serves at a time. Further clients wait.
	MaxConnections = 1024

	setupTimeout = 5 * time.Second
	acceptPause  = 50 * time.Millisecond
)

// Watch, if set, may refuse a connection, or close it at any time until release.
type Watch func(net.Conn) (release func(), _ *refusal.Refusal)

// Entrance is the client's side of one port.
type Entrance struct {
	// Sources are the addresses that may connect.
	Sources []netip.Addr
	// Exit is where the Exit listens.
	Exit netip.AddrPort
	// Port is the port on the far localhost.
	Port  uint16
	Watch Watch
	// Failed, if set, is told why a connection was not passed on.
	Failed func(error)
}

// Serve passes connections on until l is closed.
func (e Entrance) Serve(l *net.TCPListener) {
	serve(l, e.Sources, e.Watch, e.Failed, func(*net.TCPConn) (*net.TCPConn, error) { return dialExit(e.Exit, e.Port) })
}

func dialExit(addr netip.AddrPort, port uint16) (*net.TCPConn, error) {
	exit, err := dial(addr)
	if err != nil {
		return nil, fmt.Errorf("reach the container that has the port: %w", err)
	}
	if err := binary.Write(exit, binary.BigEndian, port); err != nil {
		return nil, errors.Join(err, exit.Close())
	}
	return exit, nil
}

// Exit is the server's side of all ports.
type Exit struct {
	// Source is the only address that may connect.
	Source netip.Addr
	// Published reports whether it may ask for a port.
	Published func(port uint16) bool
	// Next, if set, is a further Exit that takes the place of localhost.
	Next  netip.AddrPort
	Watch Watch
	// Failed, if set, is told why a connection was not passed on.
	Failed func(error)
}

// Serve passes connections on until l is closed.
func (e Exit) Serve(l *net.TCPListener) {
	serve(l, []netip.Addr{e.Source}, e.Watch, e.Failed, func(entrance *net.TCPConn) (*net.TCPConn, error) {
		var port uint16
		err := errors.Join(
			entrance.SetReadDeadline(time.Now().Add(setupTimeout)),
			binary.Read(entrance, binary.BigEndian, &port),
			entrance.SetReadDeadline(time.Time{}),
		)
		if err != nil {
			return nil, fmt.Errorf("read the port: %w", err)
		}
		if !e.Published(port) {
			return nil, fmt.Errorf("port %d is not published", port)
		}
		if e.Next.IsValid() {
			return dialExit(e.Next, port)
		}
		return dialLocalhost(port)
	})
}

// dialLocalhost tries both loopbacks: servers that bind "localhost" pick either.
func dialLocalhost(port uint16) (*net.TCPConn, error) {
	conn, err := dial(netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, 1}), port))
	if err == nil {
		return conn, nil
	}
	if conn, err := dial(netip.AddrPortFrom(netip.IPv6Loopback(), port)); err == nil {
		return conn, nil
	}
	return nil, err
}

func dial(addr netip.AddrPort) (*net.TCPConn, error) {
	conn, err := net.DialTimeout("tcp", addr.String(), setupTimeout)
	if err != nil {
		return nil, err
	}
	return conn.(*net.TCPConn), nil
}

// serve joins each connection from one of sources to the one that next opens for it.
func serve(l *net.TCPListener, sources []netip.Addr, watch Watch, failed func(error), next func(*net.TCPConn) (*net.TCPConn, error)) {
	pass := func(client *net.TCPConn) error {
		defer func() { _ = client.Close() }()
		source := client.RemoteAddr().(*net.TCPAddr).AddrPort().Addr().Unmap()
		if !slices.Contains(sources, source) {
			return fmt.Errorf("refused a connection from %s: only %v may connect", source, sources)
		}
		if watch != nil {
			release, refused := watch(client)
			defer release()
			if refused != nil {
				return refused
			}
		}
		server, err := next(client)
		if err != nil {
			return err
		}
		defer func() { _ = server.Close() }()
		join(client, server)
		return nil
	}
	slots := make(chan struct{}, MaxConnections)
	for {
		client, err := l.AcceptTCP()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			time.Sleep(acceptPause) // out of descriptors, for now
			continue
		}
		slots <- struct{}{}
		go func() {
			defer func() { <-slots }()
			if err := pass(client); err != nil && failed != nil {
				failed(err)
			}
		}()
	}
}

// join copies both ways until both have ended.
func join(a, b *net.TCPConn) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		pour(a, b)
	}()
	pour(b, a)
	<-done
}

// pour copies one way. An orderly end passes as a half-close. A broken
// connection resets both, so that a cut stream does not look whole.
func pour(to, from *net.TCPConn) {
	if _, err := io.Copy(to, from); err == nil {
		_ = to.CloseWrite()
		return
	}
	for _, conn := range []*net.TCPConn{to, from} {
		_ = conn.SetLinger(0)
		_ = conn.Close()
	}
}
