// Package dind is the gateway's way to the Docker sidecar: to its daemon, to its
// init, and to the ports that its containers publish.
package dind

import (
	"context"
	"crypto/tls"
	"net"
	"time"

	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/link"
)

// handshakeTimeout also covers a daemon that listens and is still starting.
const handshakeTimeout = time.Minute

// Sidecar is the far end of a link.
type Sidecar struct {
	Link contract.Link
	TLS  *tls.Config
}

// Dial connects to the daemon.
func (s Sidecar) Dial(ctx context.Context) (net.Conn, error) {
	plain, err := link.Dial(ctx, s.Link, link.DaemonPort)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
	defer cancel()
	conn := tls.Client(plain, s.TLS)
	if err := conn.HandshakeContext(ctx); err != nil {
		_ = plain.Close()
		return nil, err
	}
	return conn, nil
}

// Pin has the source of bind mounted at bind.Pinned().
func (s Sidecar) Pin(ctx context.Context, bind contract.Bind) error {
	result, err := link.Call[contract.PinResult](ctx, s.Link, bind)
	if err == nil && result.Error != "" {
		return result.Error
	}
	return err
}
