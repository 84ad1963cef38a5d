package link

import (
	"context"
	"encoding/json"
	"io"
	"net"
	"net/netip"
	"time"

	"github.com/postern-sandbox/postern/internal/contract"
)

// The bounds of a call, which is one JSON value each way on a connection of its own.
const (
	callTimeout = 10 * time.Second
	maxMessage  = 8 << 20
)

// Call asks the init at the peer's end of l.
func Call[Answer any](ctx context.Context, l contract.Link, question any) (answer Answer, err error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	conn, err := Dial(ctx, l, CallPort)
	if err != nil {
		return answer, err
	}
	defer func() { _ = conn.Close() }()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	if err = json.NewEncoder(conn).Encode(question); err == nil {
		err = json.NewDecoder(io.LimitReader(conn, maxMessage)).Decode(&answer)
	}
	return answer, err
}

// Dial connects to the peer's end of l. Nothing refuses a connection to a peer that
// is gone, so it waits only as long as two lost packets take.
func Dial(ctx context.Context, l contract.Link, port uint16) (net.Conn, error) {
	dialer := net.Dialer{Timeout: 4 * time.Second, KeepAliveConfig: net.KeepAliveConfig{
		Enable: true, Idle: 5 * time.Second, Interval: 2 * time.Second, Count: 5,
	}}
	return dialer.DialContext(ctx, "tcp4", netip.AddrPortFrom(l.PeerAddr(), port).String())
}

// ServeCalls answers the gateway's calls, one at a time, for as long as the process runs.
func ServeCalls[Question, Answer any](l contract.Link, answer func(Question) Answer) error {
	listener, err := net.ListenTCP("tcp4", &net.TCPAddr{IP: l.PeerAddr().AsSlice(), Port: CallPort})
	if err != nil {
		return err
	}
	go serveInTurn(listener, func(conn net.Conn) {
		var question Question
		if conn.RemoteAddr().(*net.TCPAddr).AddrPort().Addr().Unmap() == l.GatewayAddr() &&
			conn.SetDeadline(time.Now().Add(callTimeout)) == nil && json.NewDecoder(io.LimitReader(conn, maxMessage)).Decode(&question) == nil {
			_ = json.NewEncoder(conn).Encode(answer(question)) // the caller will see the failure
		}
	})
	return nil
}
