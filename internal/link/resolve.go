package link

import (
	"context"
	"fmt"
	"net/netip"
	"time"

	"github.com/miekg/dns"
)

const (
	// dockerResolver is asked directly: a workload that runs as uid 0 on a
	// writable root can change /etc/hosts and /etc/resolv.conf.
	dockerResolver = "127.0.0.11:53"
	resolveTimeout = 400 * time.Millisecond
)

// resolve asks server for the IPv4 address of a container's alias.
func resolve(ctx context.Context, server, alias string) (netip.Addr, error) {
	client := dns.Client{Timeout: resolveTimeout}
	reply, _, err := client.ExchangeContext(ctx, new(dns.Msg).SetQuestion(dns.Fqdn(alias), dns.TypeA), server)
	if err != nil {
		return netip.Addr{}, fmt.Errorf("no address for %s from Docker's resolver: %w", alias, err)
	}
	for _, record := range reply.Answer {
		if a, ok := record.(*dns.A); ok {
			if addr, ok := netip.AddrFromSlice(a.A); ok {
				return addr.Unmap(), nil
			}
		}
	}
	return netip.Addr{}, fmt.Errorf("no running container has the alias %s", alias)
}
