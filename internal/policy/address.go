package policy

import (
	"net/netip"
	"slices"

	"github.com/postern-sandbox/postern/internal/pattern"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// HostMachine is the one name by which the user's own machine can be reached.
const HostMachine = "host.docker.internal"

// opensHostMachine reports whether a rule with this target and `private` key opens HostMachine.
func opensHostMachine(target pattern.Target, private bool) bool {
	return private && target.Name == HostMachine && !target.Wildcard && target.Port != 0
}

// Class says what it takes to reach an address.
type Class int

// The classes of address.
const (
	Public    Class = iota
	Private         // needs a rule with `private: true`
	Forbidden       // never reachable
)

func prefixes(texts ...string) []netip.Prefix {
	parsed := make([]netip.Prefix, len(texts))
	for i, text := range texts {
		parsed[i] = netip.MustParsePrefix(text)
	}
	return parsed
}

var (
	forbidden = prefixes(
		"0.0.0.0/8", "::/128", // unspecified
		"169.254.0.0/16", "fe80::/10", // link-local, where most clouds keep their metadata
		"224.0.0.0/4", "ff00::/8", "255.255.255.255/32", // multicast and broadcast
		"100.100.100.200/32", "168.63.129.16/32", "192.0.0.192/32", // metadata: Alibaba, Azure, Oracle
		"fd00:ec2::/32", "fd20:ce::254/128", "fd00:c1::a9fe:a9fe/128", // metadata: AWS, Google, Oracle
		"2001::/32", "64:ff9b:1::/48", // Teredo and local NAT64 hold an IPv4 address that cannot be read with certainty
	)
	private = prefixes(
		"127.0.0.0/8", "::1/128",
		"10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "fc00::/7", "fec0::/10",
		"100.64.0.0/10",                // carrier-grade NAT
		"198.18.0.0/15", "2001:2::/48", // benchmarks
		"192.0.0.0/24", "240.0.0.0/4", // reserved, and used inside some networks
	)
	// In these the last four bytes are an IPv4 address: NAT64, compatible, translated.
	endsInIPv4 = prefixes("64:ff9b::/96", "::/96", "::ffff:0:0:0/96")
	sixToFour  = netip.MustParsePrefix("2002::/16")
)

func inAny(blocks []netip.Prefix, addr netip.Addr) bool {
	return slices.ContainsFunc(blocks, func(block netip.Prefix) bool { return block.Contains(addr) })
}

// embeddedIPv4 returns the IPv4 address that addr stands for, or addr itself.
func embeddedIPv4(addr netip.Addr) netip.Addr {
	addr = addr.Unmap().WithZone("")
	if !addr.Is6() || addr.IsLoopback() {
		return addr
	}
	switch raw := addr.As16(); {
	case inAny(endsInIPv4, addr):
		return netip.AddrFrom4([4]byte(raw[12:]))
	case sixToFour.Contains(addr):
		return netip.AddrFrom4([4]byte(raw[2:6]))
	}
	return addr
}

// Classify returns the class of an address. The documentation ranges are public,
// so that tests can stand in for the internet with them.
func (p *Policy) Classify(addr netip.Addr) Class {
	addr = embeddedIPv4(addr)
	switch {
	case !addr.IsValid(), inAny(forbidden, addr), p.linkBlock.Contains(addr):
		return Forbidden
	case inAny(private, addr):
		return Private
	}
	return Public
}

// refuseAddress names a forbidden address even where a rule refused first, since
// no change of rule would help.
func (p *Policy) refuseAddress(dest Destination, decision Decision) *refusal.Refusal {
	if !dest.Host.Addr.IsValid() {
		return nil
	}
	switch class := p.Classify(dest.Host.Addr); {
	case class == Forbidden:
		return AddressForbidden(dest)
	case class == Private && decision.Refusal == nil && !decision.private:
		return addressPrivate(dest)
	}
	return nil
}
