package dial

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/pattern"
	"github.com/postern-sandbox/postern/internal/policy"
	"github.com/postern-sandbox/postern/internal/refusal"
)

func TestAddressesAreTriedInTurnWithinABound(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var tried []string
		start := time.Now()
		d := &Dialer{Timeout: 30 * time.Second, Open: func(ctx context.Context, to netip.AddrPort) (net.Conn, error) {
			tried = append(tried, fmt.Sprint(to, " at ", time.Since(start)))
			<-ctx.Done()
			return nil, ctx.Err()
		}}
		route := Route{Dest: policy.Destination{Host: pattern.Host{Name: "a.test"}, Port: 443}}
		for i := range byte(maxAttempts + 1) {
			route.Addrs = append(route.Addrs, netip.AddrFrom4([4]byte{203, 0, 113, i}))
		}
		_, _, r := d.Dial(t.Context(), route)
		want := []string{"203.0.113.0:443 at 0s", "203.0.113.1:443 at 3s", "203.0.113.2:443 at 6s", "203.0.113.3:443 at 9s"}
		if !slices.Equal(tried, want) || r.Code != refusal.UpstreamTimeout || time.Since(start) != d.Timeout {
			t.Errorf("tried %q, and after %s got %v", tried, time.Since(start), r)
		}
	})
}

func TestAProxyAtAForbiddenAddressIsNeverDialled(t *testing.T) {
	proxy, _ := NewProxy(&gatewayconf.Proxy{URL: "http://203.0.113.9:3128"}, "", nil)
	d := &Dialer{
		Proxy: proxy, Timeout: time.Second, Classify: func(netip.Addr) policy.Class { return policy.Forbidden },
		Open: func(_ context.Context, to netip.AddrPort) (net.Conn, error) {
			t.Errorf("dialled %s", to)
			return nil, net.ErrClosed
		},
	}
	if _, _, r := d.Dial(t.Context(), Route{Addrs: []netip.Addr{{}}, Proxied: true}); r == nil || r.Code != refusal.UpstreamProxy {
		t.Errorf("got %v", r)
	}
}

func TestTheGatewaysOwnAddressesAndTheMachines(t *testing.T) {
	machine := netip.MustParseAddr("172.17.0.1")
	local := &Local{Ports: []uint16{3128}, Machine: []netip.Addr{machine}}
	for dest, refused := range map[policy.Destination]bool{
		{Host: pattern.Host{Addr: netip.IPv6Loopback()}, Port: 3128}:            true,
		{Host: pattern.Host{Addr: netip.IPv6Loopback()}, Port: 80}:              false,
		{Host: pattern.Host{Name: "a.test", Addr: machine}, Port: 80}:           true,
		{Host: pattern.Host{Name: policy.HostMachine, Addr: machine}, Port: 80}: false,
	} {
		if r := local.Refuse(dest); (r != nil) != refused {
			t.Errorf("%s: got %v", dest, r)
		}
	}
}
