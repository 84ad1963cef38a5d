package pattern

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"golang.org/x/net/publicsuffix"
)

// parseStarred returns the canonical spelling of a name with stars in its labels.
func parseStarred(text string) (string, error) {
	written := strings.Split(strings.TrimSuffix(text, "."), ".")
	host, err := ParseHost(strings.ReplaceAll(text, "*", "x"))
	labels := strings.Split(host.Name, ".")
	if err != nil || host.Name == "" || len(labels) != len(written) || strings.Contains(text, "**") {
		return "", errors.New("expected a name with single stars, such as *.example.com or models.*.example.com")
	}
	for i, label := range written {
		if !strings.Contains(label, "*") {
			continue
		}
		if strings.HasPrefix(labels[i], "xn--") {
			return "", errors.New("a star cannot be part of an international label")
		}
		labels[i] = strings.ToLower(label)
	}
	name := strings.Join(labels, ".")
	switch domain := fixedDomain(name); {
	case domain == "":
		return "", errors.New("a star in the last label would match other people's domains: end with a domain, as in api-*.example.com")
	case !hasOneOwner(domain, domain):
		return "", fmt.Errorf("anyone can get a name under %s, so the star would match look-alikes: list the names, or put the star below a domain, as in *.example.%[1]s", domain)
	}
	return name, nil
}

// fixedDomain returns the labels that follow the last star.
func fixedDomain(name string) string {
	_, domain, _ := strings.Cut(name[strings.LastIndexByte(name, '*')+1:], ".")
	return domain
}

// singleOwnerSuffixes are on the public suffix list, yet no customer can choose a label
// directly below them. Their regional services are named as in REGION-aiplatform.googleapis.com.
var singleOwnerSuffixes = []string{"googleapis.com", "us-east-1.amazonaws.com"}

// hasOneOwner reports whether name, which is domain or lies below it, belongs to domain's owner.
func hasOneOwner(name, domain string) bool {
	suffix, _ := publicsuffix.PublicSuffix(name)
	// Further down lie names such as BUCKET.storage.googleapis.com.
	justBelow := strings.Count(name, ".") <= strings.Count(suffix, ".")+1
	return len(suffix) < len(domain) || justBelow && slices.Contains(singleOwnerSuffixes, suffix)
}

// IsLookAlike reports whether a star within t's name matches name only by crossing into
// a public suffix. For api.*.amazonaws.com, anybody's bucket api.s3.amazonaws.com is one.
func (t Target) IsLookAlike(name string) bool {
	return strings.Contains(t.Name, "*") && !hasOneOwner(name, fixedDomain(t.Name))
}

// alignLabels compares two names label by label from their ends, as far as the shorter
// one goes. extra is how many more labels b has than a.
func alignLabels(a, b string, match func(a, b string) bool) (extra int, matches bool) {
	extra = strings.Count(b, ".") - strings.Count(a, ".")
	for {
		i, j := strings.LastIndexByte(a, '.'), strings.LastIndexByte(b, '.')
		if b == "" || !match(a[i+1:], b[j+1:]) {
			return extra, false
		}
		if i < 0 || j < 0 {
			return extra, true
		}
		a, b = a[:i], b[:j]
	}
}

// globsIntersect reports whether some text matches both patterns.
func globsIntersect(a, b string) bool {
	if !strings.Contains(a, "*") || !strings.Contains(b, "*") {
		return Glob(a, b) || Glob(b, a)
	}
	startA, endA := literalEnds(a)
	startB, endB := literalEnds(b)
	return (strings.HasPrefix(startA, startB) || strings.HasPrefix(startB, startA)) &&
		(strings.HasSuffix(endA, endB) || strings.HasSuffix(endB, endA))
}

// literalEnds returns the text before a pattern's first star, and that after its last.
func literalEnds(glob string) (start, end string) {
	start, _, _ = strings.Cut(glob, "*")
	return start, glob[strings.LastIndexByte(glob, '*')+1:]
}
