package pattern

import (
	"fmt"
	"net/url"
	"slices"
	"strings"
)

// Path matches URL paths by decoded segment: * is one segment or part of one,
// and ** is any number of segments. A final slash makes no difference.
type Path struct {
	segments []string
	// lower is segments in lower case.
	lower []string
}

// ParsePath reads a path pattern.
func ParsePath(text string) (Path, error) {
	if !strings.HasPrefix(text, "/") {
		return Path{}, fmt.Errorf("%q must start with a slash, as in /repos/**", text)
	}
	if strings.ContainsAny(text, "?#") || strings.Contains(text, "//") {
		return Path{}, fmt.Errorf("%q: a path pattern has no query, fragment or doubled slash", text)
	}
	var path Path
	for raw := range strings.FieldsFuncSeq(text, func(r rune) bool { return r == '/' }) {
		segment, err := url.PathUnescape(raw)
		switch {
		case err != nil:
			return Path{}, fmt.Errorf("%q: write a percent sign as %%25", text)
		case segment == "." || segment == "..":
			return Path{}, fmt.Errorf("%q: write the path without dot segments", text)
		case segment != "**" && strings.Contains(segment, "**"):
			return Path{}, fmt.Errorf("%q: ** must be a whole segment, as in /repos/**", text)
		}
		path.segments, path.lower = append(path.segments, segment), append(path.lower, strings.ToLower(segment))
	}
	return path, nil
}

// Match reports whether the pattern matches the segments of a path.
func (p Path) Match(segments []string) bool {
	return matchSequence(len(p.segments), len(segments),
		func(i int) bool { return p.segments[i] == "**" },
		func(i, j int) bool { return Glob(p.segments[i], segments[j]) })
}

// MatchFold is Match without regard to case.
func (p Path) MatchFold(segments []string) bool {
	return matchSequence(len(p.segments), len(segments),
		func(i int) bool { return p.segments[i] == "**" },
		func(i, j int) bool { return Glob(p.lower[i], strings.ToLower(segments[j])) })
}

// Covers reports whether p is sure to match every path that other matches.
func (p Path) Covers(other Path) bool {
	return matchSequence(len(p.segments), len(other.segments),
		func(i int) bool { return p.segments[i] == "**" },
		func(i, j int) bool { return other.segments[j] != "**" && Glob(p.segments[i], other.segments[j]) })
}

// Glob reports whether text matches pattern, in which * is any run of bytes.
func Glob(pattern, text string) bool {
	if pattern == "*" {
		return true
	}
	if strings.IndexByte(pattern, '*') < 0 {
		return pattern == text
	}
	return matchSequence(len(pattern), len(text),
		func(i int) bool { return pattern[i] == '*' },
		func(i, j int) bool { return pattern[i] == text[j] })
}

// AnyGlob reports whether text matches one of the patterns.
func AnyGlob(patterns []string, text string) bool {
	return slices.ContainsFunc(patterns, func(pattern string) bool { return Glob(pattern, text) })
}

// matchSequence matches with stars, going back only to the latest one, so that
// no input takes more than patternLen*textLen steps.
func matchSequence(patternLen, textLen int, isStar func(i int) bool, matches func(i, j int) bool) bool {
	i, j, star, resume := 0, 0, -1, 0
	for j < textLen {
		switch {
		case i < patternLen && isStar(i):
			star, resume = i, j
			i++
		case i < patternLen && matches(i, j):
			i, j = i+1, j+1
		case star >= 0:
			resume++
			i, j = star+1, resume
		default:
			return false
		}
	}
	for i < patternLen && isStar(i) {
		i++
	}
	return i == patternLen
}
