package link

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/postern-sandbox/postern/internal/contract"
)

// Peer is the End that a container's kernel holds.
type Peer struct {
	link      contract.Link
	device    *netlink.Vxlan
	underlays []Interface
}

// RaisePeer creates the peer's end of l, offline and aimed at nothing.
func RaisePeer(l contract.Link) (*Peer, error) {
	underlays, err := ipv4Underlays()
	if err != nil {
		return nil, err
	}
	if err := checkClash(l, underlays); err != nil {
		return nil, err
	}
	mtu := underlays[0].MTU
	for _, underlay := range underlays {
		mtu = min(mtu, underlay.MTU)
	}
	p := &Peer{link: l, device: &netlink.Vxlan{}, underlays: underlays}
	if err := raise(l, p.device, mtu, l.PeerAddr(), l.GatewayAddr()); err != nil {
		return nil, err
	}
	if err := p.SetOnline(false); err != nil {
		return nil, err
	}
	return p, nil
}

// ipv4Underlays returns the container's Docker networks, having turned IPv6 off on them.
func ipv4Underlays() ([]Interface, error) {
	underlays, err := Interfaces()
	if err != nil {
		return nil, err
	}
	if len(underlays) == 0 {
		return nil, errors.New("this container is on no network: attach it to the sandbox's internal network")
	}
	for _, underlay := range underlays {
		if err := removeIPv6(underlay); err != nil {
			return nil, fmt.Errorf("turn IPv6 off on %s: %w", underlay.Name, err)
		}
	}
	return underlays, nil
}

// removeIPv6 takes away the addresses that would reach the host's bridge, which
// keeps its link-local address under inhibit_ipv4.
func removeIPv6(underlay Interface) error {
	device, err := netlink.LinkByIndex(underlay.Index)
	if err != nil {
		return err
	}
	addrs, err := netlink.AddrList(device, netlink.FAMILY_V6)
	for _, addr := range addrs {
		err = errors.Join(err, netlink.AddrDel(device, &addr))
	}
	return err
}

// Probe implements End.
func (p *Peer) Probe(ctx context.Context) error { return Probe(ctx, p.link) }

// Aim implements End.
func (p *Peer) Aim(ctx context.Context) error {
	addr, err := resolve(ctx, dockerResolver, p.link.GatewayAlias())
	if err != nil {
		return err
	}
	i := slices.IndexFunc(p.underlays, func(in Interface) bool { return in.Addr.Contains(addr) })
	if i < 0 {
		return fmt.Errorf("%s is %s, which is on none of this container's networks", p.link.GatewayAlias(), addr)
	}
	// A restarted gateway may have its old address and a new MAC.
	err = netlink.NeighDel(&netlink.Neigh{LinkIndex: p.underlays[i].Index, IP: addr.AsSlice()})
	if err != nil && !errors.Is(err, unix.ENOENT) {
		return fmt.Errorf("forget the MAC of %s: %w", addr, err)
	}
	err = netlink.NeighSet(&netlink.Neigh{
		LinkIndex: p.device.Index, Family: unix.AF_BRIDGE, Flags: netlink.NTF_SELF, State: netlink.NUD_PERMANENT,
		HardwareAddr: hardwareAddr(p.link.GatewayAddr()), IP: addr.AsSlice(),
	})
	if err != nil {
		return fmt.Errorf("aim the link at %s: %w", addr, err)
	}
	return nil
}

// SetOnline implements End.
func (p *Peer) SetOnline(online bool) error {
	route := &netlink.Route{Dst: ipNet(netip.IPv4Unspecified(), 0)}
	// The resolver is on the link itself, where the default route has no say.
	noDNS := netlink.NewRule()
	noDNS.Priority = 100
	noDNS.Type = unix.FR_ACT_UNREACHABLE
	noDNS.Dst = ipNet(p.link.GatewayAddr(), 32)
	noDNS.Dport = netlink.NewRulePortRange(53, 53)
	// The rule only spares lookups their time-out, on engines whose resolver passes
	// the failure on, so it does not matter if a kernel refuses it.
	if online {
		route.LinkIndex, route.Gw = p.device.Index, p.link.GatewayAddr().AsSlice()
		_ = netlink.RuleDel(noDNS)
	} else {
		route.Type = unix.RTN_UNREACHABLE
		_ = netlink.RuleAdd(noDNS)
	}
	if err := netlink.RouteReplace(route); err != nil {
		return fmt.Errorf("replace the default route: %w", err)
	}
	return nil
}

// Online returns nil if this container's traffic takes l and the gateway answers.
func Online(ctx context.Context, l contract.Link) error {
	if err := Probe(ctx, l); err != nil {
		return fmt.Errorf("the gateway does not answer: %w", err)
	}
	router, err := Router()
	if err == nil && router != l.GatewayAddr() {
		return errors.New("the default route does not lead to the gateway")
	}
	return err
}
