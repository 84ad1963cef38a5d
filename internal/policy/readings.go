package policy

import (
	"slices"
	"strconv"
	"strings"
)

// maxDecodings is how often a chain of servers is assumed to decode a path.
const maxDecodings = 3

// readings holds the ways in which servers may understand one path, each as its
// non-empty decoded segments.
type readings struct {
	// all starts with the literal reading, in which %2F stays inside its segment.
	all [][]string
	// scoped reads an npm name, @scope%2Fname, as two segments. It may be nil.
	scoped []string
	// climbs is set when some reading has a dot segment.
	climbs bool
}

// PathReadings returns the decoded paths that servers may take a raw one for.
func PathReadings(path string) []string {
	var paths []string
	for _, segments := range readPath(path).all {
		paths = append(paths, "/"+strings.Join(segments, "/"))
	}
	return paths
}

func readPath(path string) readings {
	literal := strings.Split(path, "/")
	if !strings.ContainsAny(path, `%\;#`) && !strings.Contains(path, "/.") {
		return readings{all: [][]string{withoutEmpty(literal)}}
	}
	var r readings
	for i := range literal {
		literal[i] = PercentDecode(literal[i])
	}
	r.addVariants(literal)
	for _, segment := range withoutEmpty(literal) {
		if strings.HasPrefix(segment, "@") && strings.Count(segment, "/") == 1 {
			r.scoped = append(r.scoped, strings.Split(segment, "/")...)
		} else {
			r.scoped = append(r.scoped, segment)
		}
	}
	for range maxDecodings + 1 {
		for _, text := range []string{path, cutAtAny(path, "#?\x00")} {
			for _, separated := range []string{text, strings.ReplaceAll(text, `\`, "/")} {
				segments := strings.Split(separated, "/")
				for i := range segments {
					segments[i] = PercentDecode(segments[i])
				}
				r.addVariants(segments)
			}
		}
		path = PercentDecode(path)
	}
	return r
}

// addVariants adds segments with and without ;parameters, each with its dot
// segments kept, resolved, and resolved after doubled slashes are merged.
func (r *readings) addVariants(segments []string) {
	bare := make([]string, len(segments))
	for i, segment := range segments {
		bare[i] = cutAtAny(segment, ";")
	}
	for _, variant := range [][]string{segments, bare} {
		r.add(variant)
		if slices.Contains(variant, "..") || slices.Contains(variant, ".") {
			r.climbs = true
			r.add(resolveDots(variant))
			r.add(resolveDots(withoutEmpty(variant)))
		}
	}
}

func (r *readings) add(segments []string) {
	segments = withoutEmpty(segments)
	if !slices.ContainsFunc(r.all, func(known []string) bool { return slices.Equal(known, segments) }) {
		r.all = append(r.all, segments)
	}
}

func withoutEmpty(segments []string) []string {
	return slices.DeleteFunc(slices.Clone(segments), func(segment string) bool { return segment == "" })
}

func resolveDots(segments []string) []string {
	var resolved []string
	for _, segment := range segments {
		switch segment {
		case ".":
		case "..":
			resolved = resolved[:max(0, len(resolved)-1)]
		default:
			resolved = append(resolved, segment)
		}
	}
	return resolved
}

func cutAtAny(text, marks string) string {
	if i := strings.IndexAny(text, marks); i >= 0 {
		return text[:i]
	}
	return text
}

// PercentDecode decodes each valid escape and keeps the rest, as lenient servers do.
func PercentDecode(text string) string {
	if !strings.Contains(text, "%") {
		return text
	}
	decoded := make([]byte, 0, len(text))
	for i := 0; i < len(text); i++ {
		c := text[i]
		if c == '%' && i+2 < len(text) {
			if value, err := strconv.ParseUint(text[i+1:i+3], 16, 8); err == nil {
				c, i = byte(value), i+2
			}
		}
		decoded = append(decoded, c)
	}
	return string(decoded)
}

// FormValues returns every value of a field in a query or form, read in each way
// that servers do: split at & or at ; as well, and with names in any case.
func FormValues(encoded, name string) []string {
	decode := func(text string) string { return PercentDecode(strings.ReplaceAll(text, "+", " ")) }
	var values []string
	for _, separators := range []string{"&", "&;"} {
		for field := range strings.FieldsFuncSeq(encoded, func(r rune) bool { return strings.ContainsRune(separators, r) }) {
			if key, value, _ := strings.Cut(field, "="); strings.EqualFold(strings.TrimSpace(decode(key)), name) {
				values = append(values, decode(value))
			}
		}
	}
	slices.Sort(values)
	return slices.Compact(values)
}
