package dial

import (
	"encoding/binary"
	"net"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/postern-sandbox/postern/gateway/internal/resolve"
	"github.com/postern-sandbox/postern/internal/policy"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// Local holds the addresses around the gateway that the pure policy cannot know.
type Local struct {
	// Own are the addresses of the gateway's interfaces; loopback always counts.
	Own []netip.Addr
	// Ports are those that the gateway listens on there. With none, all are its own.
	Ports []uint16
	// Machine are the addresses of the user's machine.
	Machine []netip.Addr
}

// InContainer describes a gateway that has its network namespace to itself.
func InContainer() (*Local, error) {
	own, err := interfaceAddrs()
	return &Local{Own: own, Machine: append(resolve.FromHostsFile(policy.HostMachine), routers()...)}, err
}

// OnHost describes a gateway that listens on one port of the user's machine.
func OnHost(port uint16) (*Local, error) {
	own, err := interfaceAddrs()
	return &Local{Own: own, Ports: []uint16{port}}, err
}

// Refuse refuses the gateway's own addresses, and the machine's under any name but its own.
func (l *Local) Refuse(dest policy.Destination) *refusal.Refusal {
	addr := dest.Host.Addr
	if (addr.IsLoopback() || slices.Contains(l.Own, addr)) && (len(l.Ports) == 0 || slices.Contains(l.Ports, dest.Port)) {
		return policy.AddressForbidden(dest)
	}
	if slices.Contains(l.Machine, addr) && dest.Host.Name != policy.HostMachine {
		return policy.HostMachineClosed(dest)
	}
	return nil
}

func interfaceAddrs() ([]netip.Addr, error) {
	listed, err := net.InterfaceAddrs()
	var addrs []netip.Addr
	for _, item := range listed {
		if prefix, err := netip.ParsePrefix(item.String()); err == nil {
			addrs = append(addrs, prefix.Addr())
		}
	}
	return addrs, err
}

// routers returns the next hops of the IPv4 routes: on a Docker bridge, the host.
func routers() []netip.Addr {
	table, _ := os.ReadFile("/proc/net/route")
	var addrs []netip.Addr
	for line := range strings.Lines(string(table)) {
		if fields := strings.Fields(line); len(fields) > 2 {
			if hop, err := strconv.ParseUint(fields[2], 16, 32); err == nil && hop != 0 {
				addrs = append(addrs, netip.AddrFrom4([4]byte(binary.NativeEndian.AppendUint32(nil, uint32(hop)))))
			}
		}
	}
	return addrs
}
