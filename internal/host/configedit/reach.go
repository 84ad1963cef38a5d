package configedit

import (
	"net/netip"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/pattern"
	"github.com/postern-sandbox/postern/internal/policy"
)

// reach is the hosts and ports that a target means in an allow rule, or in a deny rule.
type reach struct {
	pattern.Target
	allow bool
}

func reaches(rule config.Rule) (all []reach) {
	for _, scope := range policy.ScopesOf(rule) {
		all = append(all, reach{scope.Target, scope.Allow})
	}
	return all
}

func (r reach) scope() policy.Scope { return policy.Scope{Target: r.Target, Allow: r.allow} }

func (r reach) within(other reach) bool   { return other.scope().Covers(r.scope()) }
func (r reach) overlaps(other reach) bool { return r.scope().Overlaps(other.scope()) }

// samples returns hosts of r that no narrower target holds all of.
func (r reach) samples() []pattern.Host {
	if r.Name != "" || r.Prefix.IsSingleIP() {
		return []pattern.Host{r.Sample()}
	}
	raw := r.Prefix.Addr().AsSlice()
	raw[r.Prefix.Bits()/8] |= 0x80 >> (r.Prefix.Bits() % 8)
	middle, _ := netip.AddrFromSlice(raw)
	return []pattern.Host{{Addr: r.Prefix.Addr()}, {Addr: middle}}
}

// compile returns cfg's policy, and reads no file.
func compile(cfg *config.Config) (*policy.Policy, error) {
	withoutFiles := *cfg
	withoutFiles.TLS.ExtraRoots = nil
	gateway, err := withoutFiles.Gateway()
	if err != nil {
		return nil, err
	}
	return policy.New(gateway)
}

// probe returns what cfg's policy decides for connections all over r.
func (r reach) probe(cfg *config.Config) ([]policy.Decision, error) {
	rules, err := compile(cfg)
	if err != nil {
		return nil, err
	}
	var decisions []policy.Decision
	for _, host := range r.samples() {
		if addr, ok := rules.FixedAddr(host.Name); ok {
			host.Addr = addr
		}
		for _, port := range r.scope().SamplePorts() {
			decisions = append(decisions, rules.Connect(policy.Destination{Host: host, Port: port}))
		}
	}
	return decisions, nil
}

func passes(decision policy.Decision) bool { return decision.Refusal == nil }
