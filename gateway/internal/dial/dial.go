// Package dial is the gateway's one way out. It resolves a name itself, has every
// address judged, and dials exactly those, so that a second DNS answer changes nothing.
package dial

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"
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
	Policy   *policy.Policy
	Local    *Local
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

// Route has dest judged by its name, and then at each of its addresses. A refused
// name is never looked up. A dest that already has an address gets no other.
func (d *Dialer) Route(ctx context.Context, dest policy.Destination, judge func(policy.Destination) policy.Decision) (Route, policy.Decision) {
	decision := judge(dest)
	if decision.Refusal != nil {
		return Route{}, decision
	}
	addrs, err := []netip.Addr{dest.Host.Addr}, error(nil)
	if !dest.Host.Addr.IsValid() {
		addrs, err = d.resolve(ctx, dest)
	}
	route := Route{Dest: dest, Proxied: d.Proxy.Takes(dest)}
	if err != nil {
		if route.Addrs = []netip.Addr{{}}; !route.Proxied {
			decision.Refusal = unresolved(dest, err)
		}
		return route, decision
	}
	_, route.Pinned = d.Policy.FixedAddr(dest.Host.Name)
	for i, addr := range addrs {
		at := judge(dest.At(addr))
		if at.Refusal == nil {
			at.Refusal = d.Local.refuse(dest.At(addr))
		}
		switch {
		case at.Refusal != nil && i == 0:
			decision = at
		case at.Refusal != nil:
		case len(route.Addrs) == 0:
			decision, route.Addrs, route.Proxied = at, []netip.Addr{addr}, d.Proxy.Takes(dest.At(addr))
		case at.SameTerms(decision):
			route.Addrs = append(route.Addrs, addr)
		}
	}
	route.Private = slices.ContainsFunc(route.Addrs, func(addr netip.Addr) bool { return d.Policy.Classify(addr) == policy.Private })
	return route, decision
}

// resolve spares a network whose DNS knows no outside names a wait on each request.
func (d *Dialer) resolve(ctx context.Context, dest policy.Destination) ([]netip.Addr, error) {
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
		timeout := earlyTimeout
		if addr = addrs[i]; i == len(addrs)-1 {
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
