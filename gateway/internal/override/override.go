// Package override finds the _method field, by which frameworks let a POST stand for
// another method. It reads a body of any size as it passes, and keeps next to none of it.
package override

import (
	"bytes"
	"encoding/json"
	"io"
	"net/http"
	"regexp"
	"slices"
	"strings"

	"github.com/postern-sandbox/postern/gateway/internal/budget"
	"github.com/postern-sandbox/postern/gateway/internal/echo"
	"github.com/postern-sandbox/postern/gateway/internal/form"
	"github.com/postern-sandbox/postern/gateway/internal/wire"
	"github.com/postern-sandbox/postern/internal/policy"
)

const (
	fieldName = "_method"
	// maxValue is more than any method takes, even with each letter escaped.
	maxValue = 128
	// maxMethods is more than the policy accepts in one request.
	maxMethods = 16
	// maxUnpacked bounds the work on a compressed body.
	maxUnpacked = 256 << 20
)

// Scanner reads one body.
type Scanner struct {
	syntaxes []syntax
	methods  []string
}

// syntax reads a body in one format. last is set with its final bytes.
type syntax interface {
	scan(data []byte, last bool, found func(...string))
}

// anyMethod stands for the field of a body that a server might read and the gateway cannot.
var anyMethod = []string{http.MethodDelete, http.MethodPut, http.MethodPatch}

var boundaryParameter = regexp.MustCompile(`(?i)boundary="?([^";,]+)`)

// NewScanner returns nil if no server looks for the field in a body with this header.
// Like servers, it looks for the formats' names anywhere in Content-Type.
func NewScanner(header wire.Header) *Scanner {
	s, contentType := &Scanner{}, header.Get("Content-Type")
	lower := strings.ToLower(contentType)
	if strings.Contains(lower, form.URLEncoded) || contentType == "" { // Rack reads a POST with no type as a form
		s.syntaxes = append(s.syntaxes, &urlEncoded{})
	}
	if strings.Contains(lower, "/json") || strings.Contains(lower, "+json") {
		s.syntaxes = append(s.syntaxes, &jsonObject{})
	}
	if strings.Contains(lower, "multipart/") {
		for _, match := range boundaryParameter.FindAllStringSubmatch(contentType, maxMethods) {
			s.syntaxes = append(s.syntaxes, &multipart{boundary: strings.TrimSpace(match[1])})
		}
	}
	if len(s.syntaxes) == 0 {
		return nil
	}
	return s
}

// Scan takes the body's next bytes. last says that no more follow.
func (s *Scanner) Scan(data []byte, last bool) {
	for _, syntax := range s.syntaxes {
		syntax.scan(data, last, s.add)
	}
}

// ScanCompressed reads a whole body as a server does that undoes its Content-Encoding. Scan
// must still be given the same bytes, since other servers ignore that header.
func (s *Scanner) ScanCompressed(header wire.Header, data []byte, memory *budget.Buffer) {
	inner := NewScanner(header)
	unpacked, err := echo.Decompress(header.Get("Content-Encoding"), bytes.NewReader(data), memory)
	if err == nil {
		err = wire.Pump(wire.WriteFunc(func(p []byte) error {
			inner.Scan(p, false)
			return nil
		}), http.MaxBytesReader(nil, io.NopCloser(unpacked), maxUnpacked))
	}
	inner.Scan(nil, true)
	s.add(inner.methods...)
	if err != nil {
		s.Unreadable()
	}
}

// Unreadable notes that a server might find any method in the body.
func (s *Scanner) Unreadable() { s.add(anyMethod...) }

// Methods returns the field's values so far. The list only grows.
func (s *Scanner) Methods() []string { return slices.Clip(s.methods) }

// add splits lists as the policy does, so that maxMethods entries are as many methods.
func (s *Scanner) add(values ...string) {
	for value := range strings.SplitSeq(strings.Join(values, ","), ",") {
		value = strings.ToUpper(strings.TrimSpace(value))
		if value != "" && len(value) <= maxValue && len(s.methods) < maxMethods && !slices.Contains(s.methods, value) {
			s.methods = append(s.methods, value)
		}
	}
}

// urlEncoded reads name=value pairs, which end at & or at ;.
type urlEncoded struct {
	// kept is the end of what has come. Each = before next has been looked at.
	kept []byte
	next int
}

// maxName is the field's name and one character before it, all escaped.
const maxName = 3 * (len(fieldName) + 1)

func (u *urlEncoded) scan(data []byte, last bool, found func(...string)) {
	text := append(u.kept, data...)
	for u.next < len(text) {
		at := bytes.IndexByte(text[u.next:], '=')
		if at < 0 {
			u.next = len(text)
			break
		}
		u.next += at
		if endsInFieldName(text[max(0, u.next-maxName):u.next]) {
			value := text[u.next+1 : min(len(text), u.next+1+maxValue)]
			if end := bytes.IndexAny(value, "&;"); end >= 0 {
				value = value[:end]
			} else if len(value) < maxValue && !last {
				break
			}
			found(unescape(value))
		}
		u.next++
	}
	done := max(0, u.next-maxName)
	u.kept, u.next = append(text[:0], text[done:]...), u.next-done
}

// endsInFieldName ignores spaces before the name, as PHP does.
func endsInFieldName(text []byte) bool {
	name := text[bytes.LastIndexAny(text, "&;")+1:]
	if len(name) == maxName {
		name = bytes.TrimLeft(name, "20") // what is left of a %20
	}
	return len(name) >= len(fieldName) && strings.EqualFold(strings.TrimSpace(unescape(name)), fieldName)
}

func unescape(text []byte) string {
	return policy.PercentDecode(strings.ReplaceAll(string(text), "+", " "))
}

// multipart keeps a part only until it is clear that it is not the field.
type multipart struct {
	boundary string
	kept     []byte
}

// maxPartHead is far more than a name, a file's name and a type take.
const maxPartHead = 16 << 10

func (m *multipart) scan(data []byte, last bool, found func(...string)) {
	text := append(m.kept, data...)
	done := max(0, len(text)-len(m.boundary)-1) // the rest may be the start of a boundary
	for part := range form.Parts(text, m.boundary) {
		isField := part.End-part.Start <= maxValue+len(m.boundary) && part.Mentions(fieldName)
		switch {
		case isField && (part.Ended || last):
			found(string(text[part.Start:part.End]))
		case part.HeadIsCut():
			found(anyMethod...)
		case part.Ended, part.Head != nil && !isField:
		case len(text)-part.Offset > maxPartHead:
			found(anyMethod...)
		default:
			done = part.Offset
		}
	}
	m.kept = append(text[:0], text[done:]...)
}

// jsonObject reads the members of the outermost object. It does not check that the JSON is valid.
type jsonObject struct {
	depth             int
	inString, escaped bool
	// quoted is the start of the current string, with its opening quote.
	quoted []byte
	// inValue is set after a member's colon, and isField if the member has the field's name.
	inValue, isField bool
}

func (j *jsonObject) scan(data []byte, _ bool, found func(...string)) {
	for len(data) > 0 {
		if j.inString {
			data = j.scanString(data, found)
			continue
		}
		switch data[0] {
		case '"':
			j.inString, j.quoted = true, append(j.quoted[:0], '"')
		case '{', '[':
			j.depth++
		case '}', ']':
			j.depth--
		case ':', ',':
			j.inValue = data[0] == ':'
		}
		data = data[1:]
	}
}

// scanString reads up to the next quote or backslash, and returns the rest of data.
func (j *jsonObject) scanString(data []byte, found func(...string)) []byte {
	length, ends := 1, false
	if j.escaped {
		j.escaped = false
	} else if at := bytes.IndexAny(data, `"\`); at >= 0 {
		length, ends, j.escaped = at+1, data[at] == '"', data[at] == '\\'
	} else {
		length = len(data)
	}
	j.quoted = append(j.quoted, data[:min(length, maxValue-len(j.quoted))]...)
	j.inString = !ends
	if ends && j.depth == 1 && (!j.inValue || j.isField) {
		var text string
		_ = json.Unmarshal(j.quoted, &text) // one that was cut is no name and no method
		if j.inValue {
			found(text)
		}
		j.isField = !j.inValue && strings.EqualFold(text, fieldName)
	}
	return data[length:]
}
