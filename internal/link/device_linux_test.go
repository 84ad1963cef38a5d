package link

import (
	"net"
	"net/netip"
	"testing"

	"github.com/postern-sandbox/postern/internal/contract"
)

func TestCheckClash(t *testing.T) {
	l := contract.Link{Peer: "agent", Index: 1, Block: netip.MustParsePrefix("100.127.0.0/16")}
	for addr, clash := range map[string]bool{"172.18.0.2/16": false, "100.64.0.2/10": true, "100.127.1.130/25": true} {
		if err := checkClash(l, []Interface{{Addr: netip.MustParsePrefix(addr)}}); (err != nil) != clash {
			t.Errorf("checkClash(%s) = %v", addr, err)
		}
	}
}

func TestBroadcast(t *testing.T) {
	for addr, want := range map[string]string{"172.18.0.2/16": "172.18.255.255", "198.51.100.66/28": "198.51.100.79"} {
		if got := net.IP(broadcast(netip.MustParsePrefix(addr))).String(); got != want {
			t.Errorf("broadcast(%s) = %s, want %s", addr, got, want)
		}
	}
}
