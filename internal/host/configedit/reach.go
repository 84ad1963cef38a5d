package configedit

import (
	"net/netip"
	"slices"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/pattern"
	"github.com/postern-sandbox/postern/internal/policy"
)

// reach is the hosts and ports that a target means in an allow rule, or in a deny rule.
type reach struct {
	pattern.Target
	allow bool
}

func reaches(rule config.Rule) []reach {
	var all []reach
	for _, text := range slices.Concat(rule.Allow, rule.Deny, rule.Ask) {
		target, _ := pattern.ParseTarget(text) // the configuration is valid
		all = append(all, reach{target, len(rule.Allow) > 0})
	}
	return all
}

// ports returns those that r has among one of each kind and the one that other names.
func (r reach) ports(other reach) []uint16 {
	return slices.DeleteFunc([]uint16{r.Port, other.Port, 443, 80, 25, 1, 2}, func(port uint16) bool { return port == 0 || !r.hasPort(port) })
}

func (r reach) hasPort(port uint16) bool { return policy.MatchesPort(r.Target, r.allow, port) }

func (r reach) within(other reach) bool {
	return other.CoversHosts(r.Target) && !slices.ContainsFunc(r.ports(other), func(port uint16) bool { return !other.hasPort(port) })
}

func (r reach) overlaps(other reach) bool {
	return (other.CoversHosts(r.Target) || r.CoversHosts(other.Target)) && slices.ContainsFunc(r.ports(other), other.hasPort)
}

// samples returns hosts of r that no narrower target holds all of.
func (r reach) samples() []pattern.Host {
	switch {
	case r.Wildcard:
		return []pattern.Host{{Name: "*." + r.Name}}
	case r.Name != "":
		return []pattern.Host{{Name: r.Name}}
	case r.Prefix.IsSingleIP():
		return []pattern.Host{{Addr: r.Prefix.Addr()}}
	}
	raw := r.Prefix.Addr().AsSlice()
	raw[r.Prefix.Bits()/8] |= 0x80 >> (r.Prefix.Bits() % 8)
	middle, _ := netip.AddrFromSlice(raw)
	return []pattern.Host{{Addr: r.Prefix.Addr()}, {Addr: middle}}
}

// probe returns what cfg's policy decides for connections all over r.
func (r reach) probe(cfg *config.Config) ([]policy.Decision, error) {
	withoutFiles := *cfg
	withoutFiles.TLS.ExtraRoots = nil
	gateway, err := withoutFiles.Gateway()
	if err != nil {
		return nil, err
	}
	rules, err := policy.New(gateway)
	if err != nil {
		return nil, err
	}
	var decisions []policy.Decision
	for _, host := range r.samples() {
		if addr, ok := rules.FixedAddr(host.Name); ok {
			host.Addr = addr
		}
		for _, port := range r.ports(r) {
			decisions = append(decisions, rules.Connect(policy.Destination{Host: host, Port: port}))
		}
	}
	return decisions, nil
}

func passes(decision policy.Decision) bool { return decision.Refusal == nil }
