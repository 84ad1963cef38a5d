package firewall

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/link"
)

func lines(rules ruleset) string {
	text := "\n"
	for _, r := range rules {
		text += fmt.Sprintln(r.table, r.chain, strings.Join(r.spec, " "))
	}
	return text
}

func TestRules(t *testing.T) {
	plan := Plan{
		Peers: []Peer{{
			Link:     contract.Link{Peer: "agent", Index: 2, Block: netip.MustParsePrefix("100.127.0.0/16")},
			Underlay: link.Interface{Name: "eth1", Addr: netip.MustParsePrefix("172.20.0.3/16")},
		}},
		Ports:   2,
		Sources: []netip.Addr{netip.MustParseAddr("172.21.0.1")},
	}
	const closed = `
filter INPUT -i lo -j ACCEPT
filter INPUT -i eth1 -s 172.20.0.0/16 -p udp --dport 61002 -j ACCEPT
filter INPUT -i eth1 -j DROP
filter OUTPUT -o eth1 -p udp --dport 61002 -j ACCEPT
filter OUTPUT -o eth1 -j REJECT
filter OUTPUT -p udp --dport 61002 -j DROP
nat PREROUTING -i postern2 -d 100.127.2.1 -p tcp --dport 15000 -j ACCEPT
nat PREROUTING -i postern2 -p tcp --dport 53 -j REDIRECT --to-ports 15053
nat PREROUTING -i postern2 -p udp --dport 53 -j REDIRECT --to-ports 15053
nat PREROUTING -i postern2 -p tcp -j REDIRECT --to-ports 15001
nat PREROUTING -i postern2 -p udp -j REDIRECT --to-ports 9
nat PREROUTING -i postern2 -j REDIRECT
filter INPUT -i postern2 ! -s 100.127.2.2 -j DROP
filter INPUT -i postern2 -m conntrack --ctstate ESTABLISHED,RELATED -j ACCEPT
filter INPUT -i postern2 -p tcp --dport 15000:15001 -j ACCEPT
filter INPUT -i postern2 -p tcp --dport 15053 -j ACCEPT
filter INPUT -i postern2 -p udp --dport 15053 -j ACCEPT
filter INPUT -i postern2 -j REJECT
filter INPUT ! -i lo -d 100.127.2.1 -j DROP
filter OUTPUT -o postern2 -p tcp --syn ! --dport 61999 -j REJECT --reject-with tcp-reset
filter INPUT -m conntrack --ctstate ESTABLISHED,RELATED -j ACCEPT
`
	const published = "filter INPUT -s 172.21.0.1 -p tcp --dport 20000:20001 -j ACCEPT\n"
	const ipv6 = `
filter INPUT -i lo -j ACCEPT
filter INPUT -i eth1 -j DROP
filter OUTPUT -o eth1 -j DROP
filter INPUT -i postern2 -j DROP
filter OUTPUT -o postern2 -j DROP
filter INPUT -m conntrack --ctstate ESTABLISHED,RELATED -j ACCEPT
filter INPUT -p ipv6-icmp --icmpv6-type neighbour-solicitation -j ACCEPT
filter INPUT -p ipv6-icmp --icmpv6-type neighbour-advertisement -j ACCEPT
`
	noPorts := plan
	noPorts.Ports = 0
	want := []string{closed + published, closed, ipv6}
	if diff := cmp.Diff(want, []string{lines(plan.ipv4()), lines(noPorts.ipv4()), lines(plan.ipv6())}); diff != "" {
		t.Error(diff)
	}
}

func TestOnlyTheAgentReachesTheDockerAPI(t *testing.T) {
	for index, want := range map[uint8]bool{0: true, contract.DindLink: false} {
		plan := Plan{Peers: []Peer{{Docker: true, Link: contract.Link{Index: index, Block: netip.MustParsePrefix("100.127.0.0/16")}}}}
		if rules := lines(plan.ipv4()); strings.Contains(rules, "--dport 2375 -j ACCEPT") != want {
			t.Errorf("link %d has %s", index, rules)
		}
	}
}

func TestHostSources(t *testing.T) {
	tests := []struct{ router, network, want string }{
		{"172.21.0.1", "172.21.0.2/16", "[172.21.0.1 192.168.65.1 10.0.2.2]"},
		{"10.0.0.1", "10.0.0.2/16", "[10.0.0.1 192.168.65.1]"},
		{"", "172.21.0.2/16", "[]"},
	}
	for _, tt := range tests {
		router, _ := netip.ParseAddr(tt.router)
		got := HostSources(router, []link.Interface{{Addr: netip.MustParsePrefix(tt.network)}})
		if fmt.Sprint(got) != tt.want {
			t.Errorf("HostSources(%q, %s) = %v, want %s", tt.router, tt.network, got, tt.want)
		}
	}
}
