// Package form finds the fields of a query or a form in place, so that one can be
// changed and every other byte kept.
package form

import (
	"bytes"
	"mime"
	"net/url"
	"strings"

	"github.com/postern-sandbox/postern/internal/policy"
)

// URLEncoded is the media type of the usual form, and the syntax of a query.
const URLEncoded = "application/x-www-form-urlencoded"

// Field is a named value in a form. An uploaded file is not one.
type Field struct {
	Name string
	// Start and End delimit the encoded value.
	Start, End int
}

// Syntax is how one body spells its fields.
type Syntax struct {
	boundary string // "" when URL-encoded
}

// SyntaxOf returns the syntax of a body, and whether it is a form at all.
func SyntaxOf(contentType string) (Syntax, bool) {
	mediaType, parameters, _ := mime.ParseMediaType(contentType)
	if mediaType == "multipart/form-data" && parameters["boundary"] != "" {
		return Syntax{boundary: parameters["boundary"]}, true
	}
	return Syntax{}, strings.HasPrefix(strings.ToLower(contentType), URLEncoded)
}

// Ambiguous reports whether a server might take a body with these Content-Type lines
// for a form that SyntaxOf does not see, or sees otherwise.
func Ambiguous(contentTypes []string) bool {
	joined := strings.Join(contentTypes, ", ")
	lower := strings.ToLower(joined)
	mentions := strings.Count(lower, URLEncoded) + strings.Count(lower, "multipart/form-data")
	_, isForm := SyntaxOf(joined)
	return mentions > 1 || mentions == 1 && !isForm
}

// MayBeJSON reports whether a server that ignores the label of a form might read it as
// JSON, which for some may start with a comment.
func MayBeJSON(data []byte) bool {
	start := bytes.TrimLeftFunc(data, func(r rune) bool { return r <= ' ' || r == '\uFEFF' })
	return len(start) > 0 && strings.ContainsRune("{[/#", rune(start[0]))
}

// Edit returns data with the values that change gives, decoded and encoded for it.
// Unless whole is set, data is only the start of the form.
func (s Syntax) Edit(data []byte, whole bool, change func(name string, value func() string) (string, bool)) []byte {
	var edited []byte
	done := 0
	s.each(data, whole, func(field Field) {
		value, changed := change(field.Name, func() string { return s.decode(data[field.Start:field.End]) })
		if changed {
			edited = append(append(edited, data[done:field.Start]...), s.encode(value)...)
			done = field.End
		}
	})
	if edited == nil {
		return data
	}
	return append(edited, data[done:]...)
}

// HasCutHead reports whether servers may find fields in data that Values does not.
func (s Syntax) HasCutHead(data []byte) bool {
	if s.boundary == "" {
		return false
	}
	for part := range Parts(data, s.boundary) {
		if part.HeadIsCut() {
			return true
		}
	}
	return false
}

// Values returns every value that a server might read for the field of this name.
func (s Syntax) Values(data []byte, name string) []string {
	if s.boundary == "" {
		return policy.FormValues(string(data), name)
	}
	var values []string
	for part := range Parts(data, s.boundary) {
		if own, isField := part.fieldName(); isField && strings.EqualFold(own, name) {
			values = append(values, string(data[part.Start:part.End]))
		}
	}
	return values
}

func (s Syntax) decode(raw []byte) string {
	if s.boundary != "" {
		return string(raw)
	}
	return policy.PercentDecode(strings.ReplaceAll(string(raw), "+", " "))
}

func (s Syntax) encode(value string) string {
	if s.boundary != "" {
		return value
	}
	return strings.ReplaceAll(url.QueryEscape(value), "+", "%20") // which every decoder reads as a space
}

// each visits only the fields that every server reads alike, since a secret may be put there.
func (s Syntax) each(data []byte, whole bool, visit func(Field)) {
	if s.boundary != "" {
		for part := range Parts(data, s.boundary) {
			if name, isField := part.fieldName(); isField && part.WellFormed {
				visit(Field{Name: name, Start: part.Start, End: part.End})
			}
		}
		return
	}
	start := 0
	for pair := range bytes.SplitSeq(data, []byte("&")) {
		end := start + len(pair)
		if name, _, ok := bytes.Cut(pair, []byte("=")); ok && (whole || end < len(data)) {
			visit(Field{Name: s.decode(name), Start: start + len(name) + 1, End: end})
		}
		start = end + 1
	}
}
