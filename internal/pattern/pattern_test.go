package pattern

import (
	"errors"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

func TestParseTarget(t *testing.T) {
	for text, want := range map[string]string{
		"Example.COM.": "example.com", "*.example.com:*": "*.example.com:*", "bücher.example:8443": "xn--bcher-kva.example:8443",
		"my_host.internal": "my_host.internal", "203.0.113.7": "203.0.113.7", "203.0.113.0/24:5432": "203.0.113.0/24:5432",
		"2001:db8::1": "[2001:db8::1]", "[2001:db8::1]:443": "[2001:db8::1]:443", "2001:db8::/32": "2001:db8::/32",
		"2001:db8::/32:443": "2001:db8::/32:443", "[2001:db8::/32]:443": "2001:db8::/32:443", "::ffff:203.0.113.0/120": "203.0.113.0/24",
	} {
		if got, err := ParseTarget(text); err != nil || got.String() != want {
			t.Errorf("%s: got %v, %v; want %s", text, got, err, want)
		}
	}
	for _, text := range []string{
		"", "*", "*foo.com", "a.*.com", "**.com", "*.", "*.203.0.113.7", "a..com", "a com", "a.com,b.com", "https://a.com", "a.com/path",
		"a.com:", "a.com:0", "a.com:65536", "a.com:https", "203.0.113.7/24", "203.0.113.0/33", "fe80::1%eth0", strings.Repeat("a", 64) + ".com",
	} {
		if got, err := ParseTarget(text); err == nil {
			t.Errorf("%q: got %v, want an error", text, got)
		}
	}
}

func TestOddNumericHostsAreErrors(t *testing.T) {
	for _, text := range []string{"2130706433", "0x7f.1", "127.1", "0177.0.0.1", "0x7F000001", "127.0.0.0x1", "1.2.3.4.5", "１２７.１"} {
		if host, err := ParseHost(text); !errors.Is(err, ErrNumericHost) {
			t.Errorf("%s: got %v, %v", text, host, err)
		}
	}
	for _, text := range []string{"1password.com", "0x.org", "127.0.0.1.example.com", "3com"} {
		if host, err := ParseHost(text); host.Name != text {
			t.Errorf("%s: got %v, %v", text, host, err)
		}
	}
}

func TestIndexFindsWhatTargetsMatch(t *testing.T) {
	var index Index[string]
	targets := map[string]Target{}
	for _, text := range []string{"example.com", "*.example.com", "*.a.example.com", "xn--bcher-kva.example", "203.0.113.0/24", "203.0.113.7", "2001:db8::/32"} {
		targets[text], _ = ParseTarget(text)
		index.Add(targets[text], text)
	}
	for text, want := range map[string][]string{
		"EXAMPLE.com.": {"example.com"}, "a.example.com": {"*.example.com"}, "b.a.example.com": {"*.a.example.com", "*.example.com"},
		"badexample.com": nil, "example.com.evil.test": nil, "BÜCHER.example": {"xn--bcher-kva.example"},
		"203.0.113.7": {"203.0.113.0/24", "203.0.113.7"}, "203.0.114.7": nil, "[2001:db8::9]": {"2001:db8::/32"},
	} {
		host, _ := ParseHost(text)
		if got := slices.Sorted(slices.Values(index.Lookup(host))); !slices.Equal(got, want) {
			t.Errorf("%s: the index gives %v, want %v", text, got, want)
		}
		for name, target := range targets {
			if target.MatchesHost(host) != slices.Contains(want, name) {
				t.Errorf("%s and the index disagree on %s", name, text)
			}
		}
	}
}

func TestPath(t *testing.T) {
	for _, tc := range []struct {
		pattern, path string
		want          bool
	}{
		{"/", "", true}, {"/", "a", false}, {"/a/*", "a b", true}, {"/a/*", "a", false}, {"/a/*", "a b c", false},
		{"/a/**", "a", true}, {"/a/**", "a b c", true}, {"/a/**", "ab", false}, {"/**/z", "a z b z", true}, {"/**/z", "z b", false},
		{"/a/*.git/", "a b.git", true}, {"/g%2Fp", "g/p", true}, {"/A", "a", false},
	} {
		if pattern, err := ParsePath(tc.pattern); err != nil || pattern.Match(strings.Fields(tc.path)) != tc.want {
			t.Errorf("%s on %q: want %v (%v)", tc.pattern, tc.path, tc.want, err)
		}
	}
	for _, text := range []string{"", "a/b", "/a**", "/***", "/a/../b", "/a//b", "/a?b=1", "/100%"} {
		if _, err := ParsePath(text); err == nil {
			t.Errorf("%q: want an error", text)
		}
	}
}

func TestAPathThatCoversAnotherMatchesAllThatItDoes(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	segments := func(from ...string) []string {
		picked := make([]string, random.IntN(4))
		for i := range picked {
			picked[i] = from[random.IntN(len(from))]
		}
		return picked
	}
	checked := 0
	for range 50_000 {
		wide, narrow := Path{segments: segments("a", "b", "a*", "*", "**")}, Path{segments: segments("a", "b", "a*", "*", "**")}
		if path := segments("a", "b", "ab"); wide.Covers(narrow) && narrow.Match(path) {
			checked++
			if !wide.Match(path) {
				t.Fatalf("%v is said to cover %v, but misses %v", wide, narrow, path)
			}
		}
	}
	if checked < 1000 {
		t.Errorf("only %d cases were checked", checked)
	}
}
