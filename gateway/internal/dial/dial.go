// Package dial is the gateway's one way out. It resolves names, and dials exactly the
// addresses of a Route, so that a second DNS answer changes nothing.
package dial

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"time"

	"github.com/postern-sandbox/postern/gateway/internal/resolve"
	"github.com/postern-sandbox/postern/internal/policy"
	"github.com/postern-sandbox/postern/internal/refusal"
)

const (
	maxAttempts = 4
	// earlyTimeout is what an address gets while others wait their turn.
	earlyTimeout = 3 * time.Second
)

// Func opens a TCP connection.
type Func func(ctx context.Context, to netip.AddrPort) (net.Conn, error)

// TCP is the Func of the real network.
func TCP(ctx context.Context, to netip.AddrPort) (net.Conn, error) {
	return new(net.Dialer).DialContext(ctx, "tcp", to.String())
}

// Dialer dials under one configuration.
type Dialer struct {
	Resolver *resolve.Resolver
	// Classify keeps the corporate proxy off the addresses that are never reachable.
	Classify func(netip.Addr) policy.Class
	Proxy    *Proxy // may be nil
	// Timeout bounds connecting, and again a TLS handshake.
	Timeout time.Duration
	Open    Func
}

// Route is a way to a destination that the policy has approved.
type Route struct {
	Dest policy.Destination
	// Addrs is the one invalid address when only the proxy can resolve the name.
	Addrs   []netip.Addr
	Proxied bool
	// Pinned is set when the proxy must be given the address in place of the name.
	Pinned bool
	// Private is set when one of Addrs is private.
	Private bool
}

// Resolve returns dest's addresses. A dest that already has one gets no other. A name
// that only the proxy can resolve gets the one invalid address.
func (d *Dialer) Resolve(ctx context.Context, dest policy.Destination) ([]netip.Addr, *refusal.Refusal) {
	if dest.Host.Addr.IsValid() {
		return []netip.Addr{dest.Host.Addr}, nil
	}
	addrs, err := d.lookUp(ctx, dest)
	switch {
	case err == nil:
		return addrs, nil
	case d.Proxy.Takes(dest):
		return []netip.Addr{{}}, nil
	}
	return nil, unresolved(dest, err)
}

// lookUp spares a network whose DNS knows no outside names a wait on each request.
func (d *Dialer) lookUp(ctx context.Context, dest policy.Destination) ([]netip.Addr, error) {
	proxied := d.Proxy.Takes(dest)
	if proxied {
		if since, ok := d.Proxy.unanswered.Get(dest.Host.Name); ok && time.Since(since) < time.Minute {
			return nil, resolve.ErrNoSuchHost
		}
	}
	addrs, err := d.Resolver.Addrs(ctx, dest.Host.Name)
	if proxied && err != nil && ctx.Err() == nil && !errors.Is(err, resolve.ErrNoSuchHost) {
		d.Proxy.unanswered.Add(dest.Host.Name, time.Now())
	}
	return addrs, err
}

// Dial connects along route, and says which of its addresses answered.
func (d *Dialer) Dial(ctx context.Context, route Route) (net.Conn, netip.Addr, *refusal.Refusal) {
	ctx, cancel := context.WithTimeout(ctx, d.Timeout)
	defer cancel()
	if route.Proxied {
		conn, r := d.tunnel(ctx, route)
		return conn, route.Addrs[0], r
	}
	conn, addr, err := d.first(ctx, route.Addrs, route.Dest.Port)
	if err != nil {
		return nil, addr, Failure(route.Dest, err)
	}
	return conn, addr, nil
}

func (d *Dialer) first(ctx context.Context, addrs []netip.Addr, port uint16) (conn net.Conn, addr netip.Addr, err error) {
	addrs = addrs[:min(len(addrs), maxAttempts)]
	for i := range addrs {
		addr = addrs[i]
		timeout := earlyTimeout
		if i == len(addrs)-1 {
			timeout = d.Timeout
		}
		attempt, cancel := context.WithTimeout(ctx, timeout)
		conn, err = d.Open(attempt, netip.AddrPortFrom(addr, port))
		cancel()
		if err == nil {
			break
		}
	}
	return conn, addr, err
}
