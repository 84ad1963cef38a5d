package snapshot

import (
	"context"
	"net/netip"
	"slices"

	"github.com/postern-sandbox/postern/gateway/internal/dial"
	"github.com/postern-sandbox/postern/internal/policy"
)

// Route has dest, which byName decided by its name, judged at each of its addresses. A
// refused name is never looked up. The route has the first address that may be reached,
// and the others that may on the same terms.
func (s *Snapshot) Route(ctx context.Context, dest policy.Destination, byName policy.Decision, judge func(policy.Destination) policy.Decision) (dial.Route, policy.Decision) {
	if byName.Refusal != nil {
		return dial.Route{}, byName
	}
	addrs, r := s.Dialer.Resolve(ctx, dest)
	if r != nil {
		return dial.Route{}, policy.Decision{Action: policy.Refuse, Refusal: r, Rule: byName.Rule}
	}
	if !addrs[0].IsValid() { // only the corporate proxy will know
		return dial.Route{Dest: dest, Addrs: addrs, Proxied: true}, byName
	}
	route, decision := dial.Route{Dest: dest}, byName
	_, route.Pinned = s.Policy.FixedAddr(dest.Host.Name)
	for i, addr := range addrs {
		at := judge(dest.At(addr))
		if r := s.local.Refuse(dest.At(addr)); r != nil && at.Refusal == nil {
			at = policy.Refused(r)
		}
		switch {
		case at.Refusal != nil && i == 0:
			decision = at
		case at.Refusal != nil:
		case len(route.Addrs) == 0:
			decision, route.Addrs, route.Proxied = at, []netip.Addr{addr}, s.Dialer.Proxy.Takes(dest.At(addr))
		case at.SameTerms(decision):
			route.Addrs = append(route.Addrs, addr)
		}
	}
	route.Private = slices.ContainsFunc(route.Addrs, func(addr netip.Addr) bool { return s.Policy.Classify(addr) == policy.Private })
	return route, decision
}
