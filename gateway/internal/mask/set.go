// Package mask finds secrets in text and in streams, in the forms that servers
// echo them, and covers them without changing any length.
package mask

import (
	"encoding/binary"
	"slices"
	"strings"
	"unicode/utf8"
)

// Cover is the byte that a mask is made of.
const Cover = '*'

const (
	gramSize   = 4
	maxStride  = 16
	filterBits = 20
)

// Secret is a value to find, and the name to report it by.
type Secret struct {
	Name, Value string
}

// Set finds a fixed set of secrets. It is safe for concurrent use.
//
// To keep bulk transfers fast it looks at four bytes in every stride: any match is
// long enough to hold one such sample, and the filter knows all that it could be.
type Set struct {
	byFirstByte [256][]*needle
	bySecret    map[string][]*needle
	stride      int // 0 when a secret is too short to sample
	filter      *gramFilter
	shortest    int
}

// NewSet compiles secrets. Empty values are ignored.
func NewSet(secrets []Secret) *Set {
	var needles []*needle
	for _, secret := range secrets {
		if secret.Value != "" {
			needles = append(needles, needlesFor(secret)...)
		}
	}
	return newSet(needles)
}

func newSet(needles []*needle) *Set {
	s := &Set{bySecret: map[string][]*needle{}}
	if len(needles) == 0 {
		return s
	}
	s.shortest = slices.MinFunc(needles, func(a, b *needle) int { return a.shortest - b.shortest }).shortest
	s.stride = max(0, min(maxStride, s.shortest-gramSize+1))
	s.filter = new(gramFilter)
	for _, n := range needles {
		s.bySecret[n.secret] = append(s.bySecret[n.secret], n)
		first, _ := utf8.DecodeRuneInString(n.text)
		for _, spelling := range n.spellings(first) {
			if list := &s.byFirstByte[spelling[0]]; len(*list) == 0 || (*list)[len(*list)-1] != n {
				*list = append(*list, n)
			}
		}
		n.eachGram(s.stride, s.filter.add)
	}
	return s
}

// Empty reports whether there is nothing to find.
func (s *Set) Empty() bool { return s.filter == nil }

// gramFilter has a bit for each hash of gramSize bytes.
type gramFilter [1 << filterBits / 64]uint64

func (f *gramFilter) add(gram []byte) {
	bit := hashGram(gram)
	f[bit/64] |= 1 << (bit % 64)
}

func (f *gramFilter) mayHold(gram []byte) bool {
	bit := hashGram(gram)
	return f[bit/64]&(1<<(bit%64)) != 0
}

func hashGram(gram []byte) uint32 {
	return binary.LittleEndian.Uint32(gram) * 0x9E3779B1 >> (32 - filterBits)
}

// hit is a match, or the start of one that more text could complete.
type hit struct {
	start, end int
	open       bool
	secret     string
}

// scan returns the hits in text by ascending start. They may overlap.
func (s *Set) scan(text []byte) []hit {
	if s.Empty() {
		return nil
	}
	var hits []hit
	unsampled := 0 // the first start that no sample has ruled out
	if stride, filter := s.stride, s.filter; stride > 0 {
		for sample := stride - 1; sample+gramSize <= len(text); sample += stride {
			if filter.mayHold(text[sample:]) {
				hits = s.try(hits, text, unsampled, sample+1)
			}
			unsampled = sample + 1
		}
	}
	return s.try(hits, text, unsampled, len(text))
}

// mayStart is false only if no secret starts with the first gramSize bytes of text.
func (s *Set) mayStart(text []byte) bool {
	return s.stride == 0 || len(text) < gramSize || s.filter.mayHold(text)
}

func (s *Set) try(hits []hit, text []byte, from, to int) []hit {
	for start := from; start < to; start++ {
		if !s.mayStart(text[start:]) {
			continue
		}
		for _, n := range s.byFirstByte[text[start]] {
			if length, open := n.match(n.text, text[start:]); length > 0 || open {
				hits = append(hits, hit{start: start, end: start + length, open: open, secret: n.secret})
			}
		}
	}
	return hits
}

// Replace puts marker in place of each secret in text.
func (s *Set) Replace(text, marker string) string {
	if len(text) < s.shortest {
		return text
	}
	var replaced strings.Builder
	done := 0
	for _, h := range s.scan([]byte(text)) {
		if h.end == h.start {
			continue
		}
		if h.start >= done {
			replaced.WriteString(text[done:h.start] + marker)
		}
		done = max(done, h.end)
	}
	if done == 0 {
		return text
	}
	return replaced.String() + text[done:]
}
