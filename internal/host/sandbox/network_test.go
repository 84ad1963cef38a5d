package sandbox

import (
	"net/netip"
	"slices"
	"strings"
	"testing"
)

func prefixes(text string) (all []netip.Prefix) {
	for _, field := range strings.Fields(text) {
		all = append(all, netip.MustParsePrefix(field))
	}
	return all
}

func TestPickSubnet(t *testing.T) {
	for name, test := range map[string]struct{ own, others, wantIn string }{
		"a new engine":          {"", "0.0.0.0/0 172.17.0.0/16", "172.18.0.0/16"},
		"beside a sandbox":      {"172.18.3.0/27", "172.18.3.0/27 172.18.3.1/32", "172.18.0.0/16"},
		"beside other networks": {"", "172.18.0.0/16 172.19.200.0/24", "172.20.0.0/16"},
		"beside a single host":  {"172.18.3.0/27", "172.18.9.9/32", "172.19.0.0/16"},
		"a VPN's default route": {"", "0.0.0.0/1 128.0.0.0/1", "172.18.0.0/16"},
		"a company's network":   {"", "172.16.0.0/12 192.168.1.0/24", "192.168.16.0/20"},
		"no room":               {"", "172.16.0.0/12 192.168.0.0/16", ""},
	} {
		own := prefixes(test.own)
		got, err := pickSubnet(defaultPools, own, prefixes(test.others))
		if (err != nil) != (test.wantIn == "") || err == nil && (!prefixes(test.wantIn)[0].Overlaps(got) || got.Bits() != subnetBits || slices.Contains(own, got)) {
			t.Errorf("%s: got %s, %v; want a subnet of %q", name, got, err, test.wantIn)
		}
	}
}

func TestAFullBlockLeadsToTheNext(t *testing.T) {
	full := slices.Collect(split(netip.MustParsePrefix("172.18.0.0/16"), subnetBits))
	if got, err := pickSubnet(defaultPools, full[1:], nil); got != full[0] {
		t.Errorf("got %s, %v; want the last free subnet", got, err)
	}
	if got, err := pickSubnet(defaultPools, full, nil); !netip.MustParsePrefix("172.19.0.0/16").Overlaps(got) {
		t.Errorf("got %s, %v", got, err)
	}
}
