package workcopy

import (
	"path"
	"slices"
	"strings"
)

// matches reports whether one of patterns matches name, or a folder that it lies in. As in
// .gitignore, a pattern with no slash matches at any depth, and ** stands for any folders.
func matches(patterns []string, name string) bool {
	return slices.ContainsFunc(patterns, func(pattern string) bool {
		if !strings.Contains(pattern, "/") { // the usual case, and the quick one
			for part := range strings.SplitSeq(name, "/") {
				if matchesPart(pattern, part) {
					return true
				}
			}
			return false
		}
		rests := consume(segments(pattern), strings.Split(name, "/"), true)
		return slices.ContainsFunc(rests, func(rest []string) bool { return len(rest) == 0 })
	})
}

// namesItself is matches without the folders that name lies in.
func namesItself(patterns []string, name string) bool {
	return slices.ContainsFunc(patterns, func(pattern string) bool {
		return matches([]string{pattern}, name) && !matches([]string{pattern}, path.Dir(name))
	})
}

// below returns patterns that match, from the folder dir, what pattern does from the top.
// The pattern "" stands for dir itself.
func below(pattern, dir string) (patterns []string) {
	for _, rest := range consume(segments(pattern), strings.Split(dir, "/"), false) {
		patterns = append(patterns, strings.Join(rest, "/"))
	}
	slices.Sort(patterns)
	return slices.Compact(patterns)
}

func segments(pattern string) []string {
	if !strings.Contains(pattern, "/") {
		return []string{"**", pattern}
	}
	return strings.Split(strings.TrimPrefix(pattern, "/"), "/")
}

// consume returns what can be left of pattern once it has matched all of name, or
// with early, once it has run out.
func consume(pattern, name []string, early bool) [][]string {
	switch {
	case len(name) == 0, len(pattern) == 0 && early:
		return [][]string{pattern}
	case len(pattern) == 0:
		return nil
	case pattern[0] == "**":
		return append(consume(pattern[1:], name, early), consume(pattern, name[1:], early)...)
	}
	if matchesPart(pattern[0], name[0]) {
		return consume(pattern[1:], name[1:], early)
	}
	return nil
}

// matchesPart is for one name within a path. A name such as [id] also matches itself.
func matchesPart(pattern, name string) bool {
	matched, _ := path.Match(strings.ReplaceAll(pattern, "[!", "[^"), name) // the configuration has checked the pattern
	return matched || pattern == name
}

// literal returns a line of .gitignore that matches the path name alone.
func literal(name string) string {
	return "/" + strings.NewReplacer(`\`, `\\`, "*", `\*`, "?", `\?`, "[", `\[`, " ", `\ `, "\n", "?").Replace(name)
}
