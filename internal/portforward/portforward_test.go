package portforward

import (
	"errors"
	"io"
	"net"
	"net/netip"
	"strings"
	"syscall"
	"testing"

	"github.com/postern-sandbox/postern/internal/e2e/need"
)

var (
	loopback = netip.MustParseAddr("127.0.0.1")
	stranger = netip.MustParseAddr("203.0.113.1")
)

func listen(t *testing.T, addr netip.Addr) (*net.TCPListener, netip.AddrPort) {
	t.Helper()
	l, err := net.ListenTCP("tcp", &net.TCPAddr{IP: addr.AsSlice()})
	need.That(t, err == nil || !addr.Is6(), "IPv6 on loopback")
	must(t, err)
	t.Cleanup(func() { _ = l.Close() })
	return l, l.Addr().(*net.TCPAddr).AddrPort()
}

// connect starts a server on addr, and reaches it through an Entrance and an Exit
// that change has altered. It returns the client's end and their failures.
func connect(t *testing.T, addr netip.Addr, handle func(*net.TCPConn), change func(*Entrance, *Exit)) (*net.TCPConn, <-chan error) {
	t.Helper()
	server, serverAddr := listen(t, addr)
	go func() {
		if conn, err := server.AcceptTCP(); err == nil {
			handle(conn)
			_ = conn.Close()
		}
	}()
	exitListener, exitAddr := listen(t, loopback)
	entranceListener, entranceAddr := listen(t, loopback)
	failures := make(chan error, 2)
	failed := func(err error) { failures <- err }
	entrance := Entrance{Sources: []netip.Addr{loopback}, Exit: exitAddr, Port: serverAddr.Port(), Failed: failed}
	exit := Exit{Source: loopback, Published: func(port uint16) bool { return port == serverAddr.Port() }, Failed: failed}
	if change != nil {
		change(&entrance, &exit)
	}
	client, err := dial(entranceAddr) // first, or a refusal's reset could fail the dial itself
	must(t, err)
	go entrance.Serve(entranceListener)
	go exit.Serve(exitListener)
	t.Cleanup(func() { _ = client.Close() })
	return client, failures
}

func TestHalfClosePasses(t *testing.T) {
	for _, addr := range []netip.Addr{loopback, netip.IPv6Loopback()} {
		t.Run(addr.String(), func(t *testing.T) {
			client, _ := connect(t, addr, func(conn *net.TCPConn) {
				all, _ := io.ReadAll(conn)
				_, _ = conn.Write(all)
			}, nil)
			sent := strings.Repeat("0123456789", 100_000)
			_, err := io.WriteString(client, sent)
			must(t, errors.Join(err, client.CloseWrite()))
			if got, err := io.ReadAll(client); err != nil || string(got) != sent {
				t.Errorf("got %d of %d bytes back: %v", len(got), len(sent), err)
			}
		})
	}
}

func TestResetPasses(t *testing.T) {
	client, _ := connect(t, loopback, func(conn *net.TCPConn) {
		_, _ = conn.Read(make([]byte, 1))
		_ = conn.SetLinger(0)
	}, nil)
	_, err := io.WriteString(client, "x")
	must(t, err)
	if _, err := io.ReadAll(client); !errors.Is(err, syscall.ECONNRESET) {
		t.Errorf("a reset arrived as %v", err)
	}
}

func TestRefusals(t *testing.T) {
	tests := []struct {
		name   string
		change func(*Entrance, *Exit)
		want   string
	}{
		{"not the host", func(e *Entrance, _ *Exit) { e.Sources = []netip.Addr{stranger} }, "refused a connection from 127.0.0.1"},
		{"not the gateway", func(_ *Entrance, e *Exit) { e.Source = stranger }, "refused a connection from 127.0.0.1"},
		{"undeclared port", func(_ *Entrance, e *Exit) { e.Published = func(uint16) bool { return false } }, "not published"},
	}
	for _, tt := range tests {
		t.Run(tt.name, func(t *testing.T) {
			client, failures := connect(t, loopback, func(conn *net.TCPConn) { _, _ = io.WriteString(conn, "reached") }, tt.change)
			if got, _ := io.ReadAll(client); len(got) > 0 {
				t.Fatalf("the server said %q", got)
			}
			if err := <-failures; !strings.Contains(err.Error(), tt.want) {
				t.Errorf("failure = %v, want %q", err, tt.want)
			}
		})
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
