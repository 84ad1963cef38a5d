package link

import (
	"encoding/binary"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"github.com/postern-sandbox/postern/internal/contract"
)

// FenceContainers is Fence for a peer that routes for containers of its own. Those
// get nothing onto its Docker networks. Neither they nor the peer itself, which
// fetches addresses that a build names, reach the ports that are the gateway's to use.
func (p *Peer) FenceContainers() error {
	if err := p.Fence(); err != nil {
		return err
	}
	conn, err := nftables.New()
	if err != nil {
		return err
	}
	table := conn.AddTable(&nftables.Table{Family: nftables.TableFamilyINet, Name: "postern"})
	chain := func(name string, hook *nftables.ChainHook) func(...expr.Any) {
		c := conn.AddChain(&nftables.Chain{
			Table: table, Name: name, Type: nftables.ChainTypeFilter, Hooknum: hook, Priority: nftables.ChainPriorityFilter,
		})
		conn.FlushChain(c)
		return func(rule ...expr.Any) { conn.AddRule(&nftables.Rule{Table: table, Chain: c, Exprs: rule}) }
	}
	input, forward := chain("input", nftables.ChainHookInput), chain("forward", nftables.ChainHookForward)
	iif, oif := &expr.Meta{Key: expr.MetaKeyIIF, Register: 1}, &expr.Meta{Key: expr.MetaKeyOIF, Register: 1}
	accept, drop := &expr.Verdict{Kind: expr.VerdictAccept}, &expr.Verdict{Kind: expr.VerdictDrop}

	input(iif, isInterface(p.device.Index), accept)
	for _, underlay := range p.underlays {
		input(iif, isInterface(underlay.Index), accept)
		forward(oif, isInterface(underlay.Index), drop)
	}
	for _, protocol := range []byte{unix.IPPROTO_TCP, unix.IPPROTO_UDP} {
		input(append(toPorts(protocol, contract.FirstReservedPort, contract.LastReservedPort),
			&expr.Reject{Type: unix.NFT_REJECT_ICMPX_UNREACH, Code: unix.NFT_REJECT_ICMPX_PORT_UNREACH})...)
	}
	return conn.Flush()
}

func isInterface(index int) *expr.Cmp {
	return &expr.Cmp{Op: expr.CmpOpEq, Register: 1, Data: binary.NativeEndian.AppendUint32(nil, uint32(index))}
}

// toPorts matches a range of destination ports, and leaves the port in the register.
func toPorts(protocol byte, first, last int) []expr.Any {
	const portOffset = 2 // in the TCP and UDP headers
	return []expr.Any{
		&expr.Meta{Key: expr.MetaKeyL4PROTO, Register: 1},
		&expr.Cmp{Op: expr.CmpOpEq, Register: 1, Data: []byte{protocol}},
		&expr.Payload{DestRegister: 1, Base: expr.PayloadBaseTransportHeader, Offset: portOffset, Len: 2},
		comparePort(expr.CmpOpGte, first), comparePort(expr.CmpOpLte, last),
	}
}

func comparePort(op expr.CmpOp, port int) *expr.Cmp {
	return &expr.Cmp{Op: op, Register: 1, Data: binary.BigEndian.AppendUint16(nil, uint16(port))}
}
