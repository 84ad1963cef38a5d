package pattern

import (
	"slices"
	"strings"
	"testing"
)

// FuzzTarget checks that a target means what it prints, and that a name matches only at a dot.
func FuzzTarget(f *testing.F) {
	f.Add("*.Bücher.example.:443", "a.xn--bcher-kva.example")
	f.Add("[2001:db8::]/32:*", "2001:db8::1")
	f.Add("203.0.113.0/24", "0xcb.0.113.1")
	f.Fuzz(func(t *testing.T, pattern, text string) {
		host, err := ParseHost(text)
		if again, other := ParseHost(host.String()); err == nil && (other != nil || again != host) {
			t.Fatalf("the host %q prints as %q, which is %v, %v", text, host, again, other)
		}
		target, other := ParseTarget(pattern)
		if other != nil {
			return
		}
		if again, err := ParseTarget(target.String()); err != nil || again != target || !target.CoversHosts(again) {
			t.Fatalf("%q prints as %q, which is %v, %v", pattern, target, again, err)
		}
		if want := target.Wildcard && strings.HasSuffix(host.Name, "."+target.Name) || !target.Wildcard && host.Name == target.Name; err == nil &&
			target.Name != "" && target.MatchesHost(host) != want {
			t.Errorf("%s matches %s: %v", target, host, !want)
		}
	})
}

// FuzzEscapePath checks that escaping changes no pattern's meaning, and that no text upsets the checks.
func FuzzEscapePath(f *testing.F) {
	for _, seed := range []string{"/a/:id/{x}", "/OWNER/.*/é…/a+.", "/My Files/%2F,$x", "GET https://a.test/?x", "*://u@[::1]:1/x"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		_, _ = CheckPath(text), CheckTarget(text)
		path, err := ParsePath(text)
		if err != nil {
			return
		}
		if escaped, err := ParsePath(EscapePath(text)); err != nil || !slices.Equal(escaped.segments, path.segments) {
			t.Errorf("%q is escaped as %q, which is %v, %v", text, EscapePath(text), escaped, err)
		}
	})
}
