package link

import (
	"errors"
	"fmt"
	"net"
	"net/netip"

	"github.com/miekg/dns"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Isolated is the network of a container that has no link.
type Isolated struct {
	underlays []Interface
}

// Isolate leaves a container no route but to its own Docker networks. Docker's
// resolver knows the names there, and passes all others to resolver, where this
// process answers that they do not exist: lookups fail at once, and go nowhere.
func Isolate(resolver netip.Addr) (*Isolated, error) {
	underlays, err := ipv4Underlays()
	if err != nil {
		return nil, err
	}
	loopback, err := netlink.LinkByName("lo")
	if err == nil {
		err = errors.Join(
			netlink.RouteReplace(&netlink.Route{Dst: ipNet(netip.IPv4Unspecified(), 0), Type: unix.RTN_UNREACHABLE}),
			netlink.AddrReplace(loopback, &netlink.Addr{IPNet: ipNet(resolver, 32), Scope: unix.RT_SCOPE_HOST}),
		)
	}
	if err != nil {
		return nil, fmt.Errorf("close the container's network, which needs NET_ADMIN: %w", err)
	}
	conn, err := net.ListenUDP("udp4", net.UDPAddrFromAddrPort(netip.AddrPortFrom(resolver, 53)))
	if err != nil {
		return nil, err
	}
	go denyNames(conn)
	return &Isolated{underlays}, nil
}

// Fence is Peer.Fence, with no tunnel let through.
func (i *Isolated) Fence() error { return fence(i.underlays, 0) }

// denyNames answers each query with NXDOMAIN, one at a time, until conn is closed.
func denyNames(conn net.PacketConn) {
	packet := make([]byte, dns.DefaultMsgSize)
	for {
		n, from, err := conn.ReadFrom(packet)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		var query dns.Msg
		if err != nil || query.Unpack(packet[:n]) != nil || query.Response {
			continue
		}
		reply := new(dns.Msg).SetRcode(&query, dns.RcodeNameError)
		reply.RecursionAvailable = true
		if packed, err := reply.Pack(); err == nil {
			_, _ = conn.WriteTo(packed, from) // the client asks again
		}
	}
}
