// Package firewall closes the gateway's network namespace. The gateway forwards
// no packet: what a peer sends ends at one of its listeners or is rejected, and
// the outside reaches only the published ports.
package firewall

import (
	"fmt"
	"net/netip"
	"strings"

	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/link"
)

// Plan is what the firewall lets through.
type Plan struct {
	Peers []Peer
	// Ports is the number of published ports, from contract.FirstForwardPort on.
	Ports int
	// Sources are the addresses that may connect to them.
	Sources []netip.Addr
}

// Peer is a link, and the interface that it must arrive by.
type Peer struct {
	Link     contract.Link
	Underlay link.Interface
	// Docker is set for the agent and the Docker sidecar, where there is one.
	Docker bool
}

// ownPorts returns the ports of the gateway's address that the peer may use.
func (p Peer) ownPorts() []int {
	if p.Docker && p.Link.Index != contract.DindLink {
		return []int{link.ReadyPort, link.PublishedPort, contract.DockerAPIPort}
	}
	return []int{link.ReadyPort}
}

// rule is appended to a built-in chain.
type rule struct {
	table, chain string
	spec         []string
}

type ruleset []rule

// add appends a rule. The words of format are split before args fill them in, so
// that an argument is never more than one word.
func (r *ruleset) add(table, chain, format string, args ...any) {
	spec := strings.Fields(format)
	for i, word := range spec {
		n := strings.Count(word, "%")
		spec[i], args = fmt.Sprintf(word, args[:n]...), args[n:]
	}
	*r = append(*r, rule{table, chain, spec})
}

const (
	established = "-m conntrack --ctstate ESTABLISHED,RELATED"
	// discardPort has no listener.
	discardPort = 9
)

// ipv4 returns the rules for chains where INPUT and FORWARD drop by default.
func (p Plan) ipv4() ruleset {
	var r ruleset
	r.add("filter", "INPUT", "-i lo -j ACCEPT")
	for _, peer := range p.Peers {
		peer.tunnel(&r)
		peer.redirect(&r)
		peer.deliver(&r)
	}
	r.add("filter", "INPUT", established+" -j ACCEPT")
	if p.Ports > 0 {
		for _, source := range p.Sources {
			r.add("filter", "INPUT", "-s %s -p tcp --dport %d:%d -j ACCEPT",
				source, contract.FirstForwardPort, contract.FirstForwardPort+p.Ports-1)
		}
	}
	return r
}

// tunnel lets the underlay carry the link and nothing else, and the link travel
// on no other interface.
func (p Peer) tunnel(r *ruleset) {
	underlay, port := p.Underlay.Name, link.TunnelPort(p.Link)
	r.add("filter", "INPUT", "-i %s -s %s -p udp --dport %d -j ACCEPT", underlay, p.Underlay.Addr.Masked(), port)
	r.add("filter", "INPUT", "-i %s -j DROP", underlay)
	r.add("filter", "OUTPUT", "-o %s -p udp --dport %d -j ACCEPT", underlay, port)
	r.add("filter", "OUTPUT", "-o %s -j REJECT", underlay)
	r.add("filter", "OUTPUT", "-p udp --dport %d -j DROP", port)
}

// redirect makes all that the peer sends local. That includes what will be
// rejected: a kernel that does not forward would drop it without a word.
func (p Peer) redirect(r *ruleset) {
	device := link.Device(p.Link)
	for _, port := range p.ownPorts() {
		r.add("nat", "PREROUTING", "-i %s -d %s -p tcp --dport %d -j ACCEPT", device, p.Link.GatewayAddr(), port)
	}
	r.add("nat", "PREROUTING", "-i %s -p tcp --dport 53 -j REDIRECT --to-ports %d", device, link.DNSPort)
	r.add("nat", "PREROUTING", "-i %s -p udp --dport 53 -j REDIRECT --to-ports %d", device, link.DNSPort)
	r.add("nat", "PREROUTING", "-i %s -p tcp -j REDIRECT --to-ports %d", device, link.TransparentPort)
	r.add("nat", "PREROUTING", "-i %s -p udp -j REDIRECT --to-ports %d", device, discardPort)
	r.add("nat", "PREROUTING", "-i %s -j REDIRECT", device)
}

// deliver admits the peer to its link's listeners, and the gateway to the peer's init.
func (p Peer) deliver(r *ruleset) {
	device := link.Device(p.Link)
	r.add("filter", "INPUT", "-i %s ! -s %s -j DROP", device, p.Link.PeerAddr())
	r.add("filter", "INPUT", "-i %s "+established+" -j ACCEPT", device)
	r.add("filter", "INPUT", "-i %s -p tcp --dport %d:%d -j ACCEPT", device, link.ReadyPort, link.TransparentPort)
	for _, port := range append(p.ownPorts()[1:], link.DNSPort) {
		r.add("filter", "INPUT", "-i %s -p tcp --dport %d -j ACCEPT", device, port)
	}
	r.add("filter", "INPUT", "-i %s -p udp --dport %d -j ACCEPT", device, link.DNSPort)
	r.add("filter", "INPUT", "-i %s -j REJECT", device)
	// Linux takes packets for any of its addresses on any interface.
	r.add("filter", "INPUT", "! -i lo -d %s -j DROP", p.Link.GatewayAddr())
	if p.Docker {
		r.add("filter", "OUTPUT", "-o %s -p tcp --dport %d:%d -j ACCEPT", device, link.CallPort, link.DaemonPort)
	}
	r.add("filter", "OUTPUT", "-o %s -p tcp --syn ! --dport %d -j REJECT --reject-with tcp-reset", device, link.ForwardPort)
}

// ipv6 leaves only the gateway's own connections to the outside.
func (p Plan) ipv6() ruleset {
	var r ruleset
	r.add("filter", "INPUT", "-i lo -j ACCEPT")
	for _, peer := range p.Peers {
		for _, name := range []string{peer.Underlay.Name, link.Device(peer.Link)} {
			r.add("filter", "INPUT", "-i %s -j DROP", name)
			r.add("filter", "OUTPUT", "-o %s -j DROP", name)
		}
	}
	r.add("filter", "INPUT", established+" -j ACCEPT")
	r.add("filter", "INPUT", "-p ipv6-icmp --icmpv6-type neighbour-solicitation -j ACCEPT")
	r.add("filter", "INPUT", "-p ipv6-icmp --icmpv6-type neighbour-advertisement -j ACCEPT")
	return r
}
