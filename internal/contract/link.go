package contract

import "net/netip"

// Link is the tunnel between the gateway and one peer. The lower half of Block
// holds a /24 for each link; the upper half holds the addresses that the
// gateway's DNS invents.
type Link struct {
	// Peer names the other end in the log, such as "agent".
	Peer  string       `json:"peer"`
	Index uint8        `json:"index"` // below 128
	Block netip.Prefix `json:"block"` // a /16
}

// GatewayAddr is the gateway's end of the link: the peer's router and resolver.
func (l Link) GatewayAddr() netip.Addr { return l.addr(1) }

// PeerAddr is the peer's end of the link.
func (l Link) PeerAddr() netip.Addr { return l.addr(2) }

// GatewayAlias is the gateway's name on the peer's Docker network, and on no other.
func (l Link) GatewayAlias() string { return "postern-gateway-for-" + l.Peer }

func (l Link) addr(host byte) netip.Addr {
	base := l.Block.Addr().As4()
	return netip.AddrFrom4([4]byte{base[0], base[1], l.Index, host})
}

// NetworkMTU is the MTU of the Docker network under a link.
const NetworkMTU = 65000
