package link

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// Fence lets nothing onto the peer's Docker networks but IPv4 for a single
// container there. It needs nftables in the kernel.
//
// Routes cannot do this. A socket that is bound to an interface, which takes no
// capability, treats every address as a neighbour, and the host's bridge answers
// ARP for all of the host's addresses. Broadcasts reach the host too.
func (p *Peer) Fence() error { return fence(p.underlays, TunnelPort(p.link)) }

func fence(underlays []Interface, ownTunnel int) error {
	conn, err := nftables.New()
	if err != nil {
		return err
	}
	table := conn.AddTable(&nftables.Table{Family: nftables.TableFamilyINet, Name: "postern"})
	chain := conn.AddChain(&nftables.Chain{
		Table: table, Name: "fence", Type: nftables.ChainTypeFilter,
		Hooknum: nftables.ChainHookPostrouting, Priority: nftables.ChainPriorityFilter,
	})
	conn.FlushChain(chain)
	for _, underlay := range underlays {
		for _, rule := range fenceRules(underlay, ownTunnel) {
			conn.AddRule(&nftables.Rule{Table: table, Chain: chain, Exprs: rule})
		}
	}
	return conn.Flush()
}

// fenceRules is "oif U udp dport TUNNELS udp dport != OWN drop;
// oif U ip daddr > NETWORK ip daddr < BROADCAST accept; oif U drop".
// The first keeps a container from writing into the link of a neighbour, whose
// end takes frames from any of its networks.
func fenceRules(underlay Interface, ownTunnel int) [][]expr.Any {
	const destinationOffset = 16 // in the IPv4 header
	oif, isUnderlay := &expr.Meta{Key: expr.MetaKeyOIF, Register: 1}, isInterface(underlay.Index)
	return [][]expr.Any{
		slices.Concat([]expr.Any{oif, isUnderlay}, toPorts(unix.IPPROTO_UDP, firstTunnelPort, lastTunnelPort),
			[]expr.Any{comparePort(expr.CmpOpNeq, ownTunnel), &expr.Verdict{Kind: expr.VerdictDrop}}),
		{
			oif, isUnderlay,
			&expr.Meta{Key: expr.MetaKeyNFPROTO, Register: 1},
			&expr.Cmp{Op: expr.CmpOpEq, Register: 1, Data: []byte{unix.NFPROTO_IPV4}},
			&expr.Payload{DestRegister: 1, Base: expr.PayloadBaseNetworkHeader, Offset: destinationOffset, Len: 4},
			&expr.Cmp{Op: expr.CmpOpGt, Register: 1, Data: underlay.Addr.Masked().Addr().AsSlice()},
			&expr.Cmp{Op: expr.CmpOpLt, Register: 1, Data: broadcast(underlay.Addr)},
			&expr.Verdict{Kind: expr.VerdictAccept},
		},
		{oif, isUnderlay, &expr.Verdict{Kind: expr.VerdictDrop}},
	}
}

func broadcast(subnet netip.Prefix) []byte {
	hostBits := ^uint32(0) >> subnet.Bits()
	return binary.BigEndian.AppendUint32(nil, binary.BigEndian.Uint32(subnet.Addr().AsSlice())|hostBits)
}
