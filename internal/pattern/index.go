package pattern

import (
	"iter"
	"math"
	"net/netip"
	"slices"
	"strings"
)

// Index finds the values filed under targets that match a host, in a time that
// does not grow with the targets of other domains. Ports are the caller's to compare.
// The zero Index is empty.
type Index[V any] struct {
	names     map[string][]V
	wildcards map[string][]V
	// starred holds the targets with a star inside the name, by the domain after it.
	starred  map[string][]filed[V]
	prefixes map[netip.Prefix][]V
	lengths  []int
}

type filed[V any] struct {
	target Target
	value  V
}

// Add files value under target.
func (x *Index[V]) Add(target Target, value V) {
	if x.names == nil {
		x.names, x.wildcards, x.prefixes = map[string][]V{}, map[string][]V{}, map[netip.Prefix][]V{}
		x.starred = map[string][]filed[V]{}
	}
	switch {
	case strings.Contains(target.Name, "*"):
		domain := fixedDomain(target.Name)
		x.starred[domain] = append(x.starred[domain], filed[V]{target, value})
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
		for _, candidate := range x.starred[parent] {
			if candidate.target.MatchesHost(host) {
				found = append(found, candidate.value)
			}
		}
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

// PathIndex finds the few path patterns, of many, that may cover another. The zero
// PathIndex is empty.
type PathIndex[V any] struct {
	// byText files each pattern under one text that is, starts or ends a segment of it.
	byText map[segmentText][]V
	// cuts are those that some text has.
	cuts []cut
}

// cut takes the first bytes of a segment or, if it is negative, the last. Zero takes it whole.
type cut int

type segmentText struct {
	cut  cut
	text string
}

// Add files value under the rarest of path's texts. The zero Path is found by every lookup.
func (x *PathIndex[V]) Add(path Path, value V) {
	if x.byText == nil {
		x.byText = map[segmentText][]V{}
	}
	var rarest segmentText
	fewest := math.MaxInt
	for _, segment := range path.segments {
		start, end := literalEnds(segment)
		texts := []segmentText{{cut(len(start)), start}, {cut(-len(end)), end}}
		if start == segment {
			texts = []segmentText{{0, segment}}
		}
		for _, text := range texts {
			if count := len(x.byText[text]); text.text != "" && count < fewest {
				rarest, fewest = text, count
			}
		}
	}
	x.byText[rarest] = append(x.byText[rarest], value)
	if !slices.Contains(x.cuts, rarest.cut) {
		x.cuts = append(x.cuts, rarest.cut)
	}
}

// Candidates yields the value of every pattern that covers path, among some that do not.
// The values of each list are in the order of their adding.
func (x *PathIndex[V]) Candidates(path Path) iter.Seq[[]V] {
	return func(yield func([]V) bool) {
		if !yield(x.byText[segmentText{}]) {
			return
		}
		for _, segment := range path.segments {
			for _, c := range x.cuts {
				if text := c.of(segment); text != "" && !yield(x.byText[segmentText{c, text}]) {
					return
				}
			}
		}
	}
}

// of returns "" for a segment that is too short.
func (c cut) of(segment string) string {
	switch n := int(c); {
	case max(n, -n) > len(segment):
		return ""
	case n > 0:
		return segment[:n]
	case n < 0:
		return segment[len(segment)+n:]
	}
	return segment
}
