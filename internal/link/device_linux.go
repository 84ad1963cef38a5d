package link

import (
	"errors"
	"fmt"
	"net"
	"net/netip"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/postern-sandbox/postern/internal/contract"
)

const (
	tunnelOverhead = 50 // Ethernet, IPv4, UDP and VXLAN headers
	linkBits       = 24
	addrGenNone    = 1 // IN6_ADDR_GEN_MODE_NONE
)

// Interfaces returns the container's attachments to Docker networks.
func Interfaces() ([]Interface, error) {
	devices, err := netlink.LinkList()
	if err != nil {
		return nil, fmt.Errorf("list network interfaces: %w", err)
	}
	var found []Interface
	for _, device := range devices {
		attrs := device.Attrs()
		if attrs.Flags&net.FlagLoopback != 0 || device.Type() == "vxlan" {
			continue
		}
		addrs, err := netlink.AddrList(device, netlink.FAMILY_V4)
		if err != nil {
			return nil, fmt.Errorf("list the addresses of %s: %w", attrs.Name, err)
		}
		if len(addrs) == 0 {
			continue
		}
		addr, _ := netip.AddrFromSlice(addrs[0].IP)
		bits, _ := addrs[0].Mask.Size()
		found = append(found, Interface{
			Name: attrs.Name, Index: attrs.Index, MTU: attrs.MTU, Addr: netip.PrefixFrom(addr.Unmap(), bits),
		})
	}
	return found, nil
}

// checkClash refuses a link whose addresses belong to one of the container's networks.
func checkClash(l contract.Link, interfaces []Interface) error {
	for _, in := range interfaces {
		if in.Addr.Overlaps(netip.PrefixFrom(l.GatewayAddr(), linkBits)) {
			return fmt.Errorf("the Docker network %s overlaps the link block %s: set network.link_block to another /16",
				in.Addr.Masked(), l.Block)
		}
	}
	return nil
}

// raise completes device as the end of l that holds local, and creates it in
// place of any earlier one.
func raise(l contract.Link, device *netlink.Vxlan, underlayMTU int, local, remote netip.Addr) error {
	device.LinkAttrs = netlink.NewLinkAttrs()
	device.Name = Device(l)
	device.MTU = underlayMTU - tunnelOverhead
	device.HardwareAddr = hardwareAddr(local)
	device.VxlanId = int(l.Index) + 1
	device.Port = TunnelPort(l)

	if old, err := netlink.LinkByName(device.Name); err == nil {
		if err := netlink.LinkDel(old); err != nil {
			return fmt.Errorf("remove the earlier %s: %w", device.Name, err)
		}
	}
	if err := netlink.LinkAdd(device); err != nil {
		return fmt.Errorf("create %s, which needs NET_ADMIN and a kernel with VXLAN (modprobe vxlan): %w", device.Name, err)
	}
	// A link carries no IPv6. A kernel without it says so here.
	if err := netlink.LinkSetIP6AddrGenMode(device, addrGenNone); err != nil && !errors.Is(err, unix.EAFNOSUPPORT) {
		return fmt.Errorf("turn IPv6 off on %s: %w", device.Name, err)
	}
	err := errors.Join(
		netlink.AddrAdd(device, &netlink.Addr{IPNet: ipNet(local, linkBits)}),
		netlink.LinkSetARPOff(device),
		netlink.LinkSetUp(device),
		netlink.NeighSet(&netlink.Neigh{
			LinkIndex: device.Index, State: netlink.NUD_PERMANENT,
			IP: remote.AsSlice(), HardwareAddr: hardwareAddr(remote),
		}),
	)
	if err != nil {
		return fmt.Errorf("set up %s: %w", device.Name, err)
	}
	return nil
}

func ipNet(addr netip.Addr, bits int) *net.IPNet {
	return &net.IPNet{IP: addr.AsSlice(), Mask: net.CIDRMask(bits, addr.BitLen())}
}
