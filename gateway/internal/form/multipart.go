package form

import (
	"bufio"
	"bytes"
	"iter"
	"mime"
	"net/textproto"
	"regexp"
	"strings"

	"github.com/postern-sandbox/postern/internal/policy"
)

// Part is what follows one boundary of a multipart body. Offsets are within the body.
type Part struct {
	// Offset is where its boundary starts.
	Offset int
	// Head is nil if no empty line ends it.
	Head []byte
	// Start and End delimit the value.
	Start, End int
	// Ended is set when another boundary follows, and IsClosing for the last boundary's "--".
	Ended, IsClosing bool
	// WellFormed is set when the part has ended, and its boundaries and line ends are by the book.
	WellFormed bool
}

// Parts splits data at every occurrence of the boundary, as the most lenient servers do.
// It reads in place, which mime/multipart cannot.
func Parts(data []byte, boundary string) iter.Seq[Part] {
	delimiter := []byte("--" + boundary)
	return func(yield func(Part) bool) {
		offset := bytes.Index(data, delimiter)
		for first, ended := true, offset >= 0; ended; first = false {
			var text []byte
			start := offset + len(delimiter)
			text, _, ended = bytes.Cut(data[start:], delimiter)
			part := Part{Offset: offset, Start: start, End: start, Ended: ended, IsClosing: string(bytes.TrimSpace(text)) == "--"}
			if at := emptyLine.FindIndex(text); at != nil {
				value := bytes.TrimSuffix(bytes.TrimSuffix(text[at[1]:], crlf[1:]), crlf[:1])
				part.Head, part.Start, part.End = text[:at[0]], start+at[1], start+at[1]+len(value)
				part.WellFormed = ended && (first || bytes.HasSuffix(data[:offset], crlf)) && bytes.HasPrefix(text, crlf) &&
					at[1]-at[0] == len("\r\n\r\n") && bytes.HasSuffix(text[at[1]:], crlf)
			}
			if !yield(part) {
				return
			}
			offset = start + len(text)
		}
	}
}

var (
	crlf      = []byte("\r\n")
	emptyLine = regexp.MustCompile(`\r?\n\r?\n`)
)

// HeadIsCut reports whether the boundary occurs within the part's head. A strict server
// reads on past it, and may find any field there.
func (p Part) HeadIsCut() bool { return p.Ended && p.Head == nil && !p.IsClosing }

// fieldName returns the part's name as the standard reads it. An uploaded file is not a field.
func (p Part) fieldName() (name string, isField bool) {
	header, _ := textproto.NewReader(bufio.NewReader(bytes.NewReader(bytes.TrimSpace(p.Head)))).ReadMIMEHeader()
	_, parameters, _ := mime.ParseMediaType(header.Get("Content-Disposition"))
	_, isFile := parameters["filename"]
	return parameters["name"], p.Head != nil && !isFile
}

// Mentions reports whether the part's head has name as a word, however it is escaped.
func (p Part) Mentions(name string) bool {
	plain := strings.ReplaceAll(policy.PercentDecode(strings.ReplaceAll(string(p.Head), `\`, "")), `\`, "")
	for word := range strings.FieldsFuncSeq(plain, func(r rune) bool { return r <= ' ' || strings.ContainsRune(`"';=[]`, r) }) {
		if strings.EqualFold(word, name) {
			return true
		}
	}
	return false
}
