package link

import (
	"context"
	"fmt"
	"net/netip"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/postern-sandbox/postern/internal/contract"
)

// maxLearned bounds the table of senders, which forged frames could grow.
const maxLearned = 16

// FindUnderlay returns the gateway's interface on the network of l's peer.
// Interface names follow no order, so it asks Docker for the gateway's own alias
// on that network, until ctx ends.
func FindUnderlay(ctx context.Context, l contract.Link) (Interface, error) {
	for {
		underlay, err := findUnderlay(ctx, l)
		if err == nil {
			return underlay, nil
		}
		select {
		case <-ctx.Done():
			return Interface{}, fmt.Errorf("find the network of %s: %w", l.Peer, err)
		case <-time.After(awaitInterval):
		}
	}
}

func findUnderlay(ctx context.Context, l contract.Link) (Interface, error) {
	addr, err := resolve(context.WithoutCancel(ctx), dockerResolver, l.GatewayAlias())
	if err != nil {
		return Interface{}, err
	}
	interfaces, err := Interfaces()
	if err != nil {
		return Interface{}, err
	}
	for _, in := range interfaces {
		if in.Addr.Addr() == addr {
			return in, nil
		}
	}
	return Interface{}, fmt.Errorf("%s is %s, which is not this container", l.GatewayAlias(), addr)
}

// RaiseGateway creates the gateway's end of l. It learns where the peer is from
// the peer's own packets, and so follows it across restarts.
func RaiseGateway(l contract.Link, underlay Interface) error {
	interfaces, err := Interfaces()
	if err != nil {
		return err
	}
	if err := checkClash(l, interfaces); err != nil {
		return err
	}
	device := &netlink.Vxlan{
		VtepDevIndex: underlay.Index,
		SrcAddr:      underlay.Addr.Addr().AsSlice(),
		Learning:     true,
		Limit:        maxLearned,
	}
	return raise(l, device, underlay.MTU, l.GatewayAddr(), l.PeerAddr())
}

// Router returns the next hop of the container's default route, or the zero
// address if it has none.
func Router() (netip.Addr, error) {
	route, err := defaultRoute()
	router, _ := netip.AddrFromSlice(route.Gw)
	return router.Unmap(), err
}

// defaultRoute returns the zero Route if there is none.
func defaultRoute() (netlink.Route, error) {
	routes, err := netlink.RouteList(nil, netlink.FAMILY_V4)
	if err != nil {
		return netlink.Route{}, fmt.Errorf("list routes: %w", err)
	}
	for _, route := range routes {
		if route.Dst == nil || route.Dst.IP.IsUnspecified() {
			return route, nil
		}
	}
	return netlink.Route{}, nil
}
