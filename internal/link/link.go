// Package link raises and watches the tunnel between the gateway and one peer.
//
// Docker drops bridged packets whose addresses lie outside an internal network's
// subnet, so a peer cannot simply route through the gateway. Its packets travel
// inside VXLAN instead. The Docker network is called the underlay here.
package link

import (
	"net"
	"net/netip"
	"strconv"

	"github.com/postern-sandbox/postern/internal/contract"
)

// Ports on a link's addresses.
const (
	// ReadyPort is where the gateway answers probes once it can serve.
	ReadyPort = 15000
	// TransparentPort receives all other TCP that a peer sends.
	TransparentPort = 15001
	// PublishedPort is where the agent's init asks for a port that a container publishes.
	PublishedPort = 15002
	// DNSPort receives all that a peer sends to port 53.
	DNSPort = 15053
	// ForwardPort is where the peer's init takes connections for its localhost. Like
	// the rest, it lies above those that Linux hands to clients.
	ForwardPort = contract.LastReservedPort
	// DaemonPort is the Docker sidecar's API.
	DaemonPort = ForwardPort - 1
	// CallPort is where the peer's init takes the gateway's calls.
	CallPort = ForwardPort - 2

	firstTunnelPort = contract.FirstReservedPort
	lastTunnelPort  = firstTunnelPort + 127
)

// TunnelPort is the UDP port that carries l on the underlay.
func TunnelPort(l contract.Link) int { return firstTunnelPort + int(l.Index) }

// Device is the name of l's network interface, at both ends.
func Device(l contract.Link) string { return "postern" + strconv.Itoa(int(l.Index)) }

// Interface is a container's attachment to a Docker network.
type Interface struct {
	Name  string
	Index int
	MTU   int
	// Addr is the container's address, with the length of the subnet.
	Addr netip.Prefix
}

// hardwareAddr is the fixed MAC of the link's end that holds addr, so that
// neither end has anything to learn when the other restarts.
func hardwareAddr(addr netip.Addr) net.HardwareAddr {
	return append(net.HardwareAddr{0x02, 0x70}, addr.AsSlice()...)
}
