package pattern

import (
	"net/netip"
	"slices"
	"strings"
)

// Index finds the values filed under targets that match a host, in a time that
// does not grow with the number of targets. Ports are the caller's to compare.
// The zero Index is empty.
type Index[V any] struct {
	names     map[string][]V
	wildcards map[string][]V
	prefixes  map[netip.Prefix][]V
	lengths   []int
}

// Add files value under target.
func (x *Index[V]) Add(target Target, value V) {
	if x.names == nil {
		x.names, x.wildcards, x.prefixes = map[string][]V{}, map[string][]V{}, map[netip.Prefix][]V{}
	}
	switch {
	case target.Wildcard:
		x.wildcards[target.Name] = append(x.wildcards[target.Name], value)
	case target.Name != "":
		x.names[target.Name] = append(x.names[target.Name], value)
	default:
		x.prefixes[target.Prefix] = append(x.prefixes[target.Prefix], value)
		if !slices.Contains(x.lengths, target.Prefix.Bits()) {
			x.lengths = append(x.lengths, target.Prefix.Bits())
		}
	}
}

// Lookup returns, in a new slice, what matches the host's name or its address.
func (x *Index[V]) Lookup(host Host) []V {
	found := slices.Clone(x.names[host.Name])
	for _, parent, ok := strings.Cut(host.Name, "."); ok; _, parent, ok = strings.Cut(parent, ".") {
		found = append(found, x.wildcards[parent]...)
	}
	if host.Addr.IsValid() {
		for _, length := range x.lengths {
			if prefix, err := host.Addr.Prefix(length); err == nil {
				found = append(found, x.prefixes[prefix]...)
			}
		}
	}
	return found
}
