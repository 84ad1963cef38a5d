package firewall

import (
	"net/netip"
	"slices"

	"github.com/postern-sandbox/postern/internal/link"
)

// hostRelays are the addresses that the host's connections carry where the
// engine does not run directly on the host's network.
var hostRelays = []netip.Addr{
	netip.MustParseAddr("192.168.65.1"), // Docker Desktop
	netip.MustParseAddr("10.0.2.2"),     // rootless Docker with the slirp4netns port driver
}

// HostSources returns the addresses that a connection to a published port has
// when it comes from the host's loopback: the outside network's router, and those
// of hostRelays that no container on the gateway's networks could hold.
func HostSources(router netip.Addr, interfaces []link.Interface) []netip.Addr {
	if !router.IsValid() {
		return nil // Docker publishes no port of an internal network
	}
	sources := []netip.Addr{router}
	for _, relay := range hostRelays {
		if !slices.ContainsFunc(interfaces, func(in link.Interface) bool { return in.Addr.Contains(relay) }) {
			sources = append(sources, relay)
		}
	}
	return sources
}
