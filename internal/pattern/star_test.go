package pattern

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
)

func TestStarsThatWouldMatchLookAlikesAreErrors(t *testing.T) {
	for _, text := range []string{
		"*foo.com", "example.*", "foo*.com", "api.*.com", "*foo.co.uk", "*foo.github.io", "example.c*", "*", "*.*", "a.**.example.com",
		"10.*.0.1", "bü*.example.com", "a *.example.com", "*.*.com", "a*..example.com",
	} {
		if target, err := ParseTarget(text); err == nil {
			t.Errorf("%s was read as %s", text, target)
		}
	}
}

func TestAStarStaysWithinItsLabel(t *testing.T) {
	for text, names := range map[string]map[string]bool{
		"Models.*.Cloud.example.:443": {"models.eu.cloud.example": true, "models.a.b.cloud.example": false, "a.models.eu.cloud.example": false, "eu.cloud.example": false},
		"*.eu-*.bücher.example":       {"a.b.eu-1.xn--bcher-kva.example": true, "eu-1.xn--bcher-kva.example": false, "a.eu-1.b.xn--bcher-kva.example": false},
	} {
		target, err := ParseTarget(text)
		if again, _ := ParseTarget(target.String()); err != nil || again != target {
			t.Fatalf("%s was read as %s, %v", text, target, err)
		}
		var index Index[bool]
		index.Add(target, true)
		for name, want := range names {
			if host := (Host{Name: name}); target.MatchesHost(host) != want || (len(index.Lookup(host)) == 1) != want {
				t.Errorf("%s against %s: want %v", text, name, want)
			}
		}
	}
}

func TestThePathIndexMissesNoCoverAndOffersFewOthers(t *testing.T) {
	random, segments := rand.New(rand.NewPCG(1, 1)), []string{"a", "b", "ab", "*", "**", "a*", "*b", "a*b", "*a*"}
	var paths []Path
	var index PathIndex[int]
	for i := range 200 {
		var path Path
		for range random.IntN(4) {
			path.segments = append(path.segments, segments[random.IntN(len(segments))])
		}
		paths = append(paths, path)
		index.Add(path, i)
	}
	for _, narrow := range paths {
		found := slices.Concat(slices.Collect(index.Candidates(narrow))...)
		for i, wide := range paths {
			if wide.Covers(narrow) && !slices.Contains(found, i) {
				t.Fatalf("%v covers %v, and was not found", wide, narrow)
			}
		}
	}

	index = PathIndex[int]{}
	for i := range 10_000 {
		index.Add(Path{segments: []string{"repos", "*", fmt.Sprint("r", i, []string{"", "-*"}[i%2])}}, i)
	}
	if found := slices.Concat(slices.Collect(index.Candidates(Path{segments: []string{"repos", "acme", "r77-x"}}))...); len(found) > 4 || !slices.Contains(found, 77) {
		t.Errorf("found %d candidates", len(found))
	}
}
