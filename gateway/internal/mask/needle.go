package mask

import (
	"encoding/base64"
	"fmt"
	"slices"
	"strings"
	"unicode"
	"unicode/utf16"
)

// minBase64 keeps the base64 of a very short secret from matching by chance.
const minBase64 = 6

// needle is one form of a secret: for each of its characters, the ways to spell it.
// Encoders disagree on what they escape, so each character varies on its own.
type needle struct {
	secret    string // the name
	spellings [][]string
	shortest  int
}

func needlesFor(secret Secret) []*needle {
	needles := []*needle{
		spell(secret.Name, secret.Value, plainSpellings),
		spell(secret.Name, secret.Value, func(r rune) []string { return bothCases(percentEscape(r)) }),
		// S3 quotes a request whose signature it refuses in this form too.
		spell(secret.Name, secret.Value, func(r rune) []string { return []string{fmt.Sprintf("% x ", string(r))} }),
	}
	// Base64 gives three texts, by the number of bytes before the value. The
	// characters that also depend on its neighbours are left out.
	for before := range 3 {
		encoded := base64.RawStdEncoding.EncodeToString(append(make([]byte, before), secret.Value...))
		start, end := (before*8+5)/6, (before+len(secret.Value))*8/6
		if end-start >= minBase64 {
			needles = append(needles, spell(secret.Name, encoded[start:end], base64Spellings))
		}
	}
	return needles
}

func spell(secret, text string, spellingsOf func(rune) []string) *needle {
	n := &needle{secret: secret}
	known := map[rune][]string{}
	for _, r := range text {
		if known[r] == nil {
			known[r] = spellingsOf(r)
		}
		n.spellings = append(n.spellings, known[r])
		n.shortest += len(known[r][0])
	}
	return n
}

// otherSpellings are those that do not follow from a character's number: HTML's
// names, a form's plus, and backslashes once and twice over.
var otherSpellings = map[rune][]string{
	'&': {"&amp;", `\u0026amp;`}, '<': {"&lt;"}, '>': {"&gt;"}, '\'': {"&apos;", "&#039;", `\'`},
	'"': {"&quot;", "&#034;", `\"`, `\\\"`}, '\\': {`\\`, `\\\\`}, '/': {`\/`, `\\\/`, "&sol;"}, ' ': {"+", "&nbsp;"},
	'+': {"&plus;"}, '=': {"&equals;"},
}

// plainSpellings lists the character itself first.
func plainSpellings(r rune) []string {
	spellings := []string{string(r)}
	if r < unicode.MaxASCII && (unicode.IsLetter(r) || unicode.IsDigit(r)) {
		return spellings
	}
	escaped := percentEscape(r)
	spellings = slices.Concat(spellings, otherSpellings[r], bothCases(escaped), bothCases(strings.ReplaceAll(escaped, "%", "%25")))
	var json string
	for _, unit := range utf16.AppendRune(nil, r) {
		json += fmt.Sprintf(`\u%04X`, unit)
	}
	spellings = slices.Concat(spellings, bothCases(json), bothCases(fmt.Sprintf("&#x%X;", r)), bothCases(fmt.Sprintf(`\x%02X`, r)))
	return append(spellings, fmt.Sprintf("&#%d;", r))
}

func base64Spellings(r rune) []string {
	switch r {
	case '+':
		return append(plainSpellings(r), "-")
	case '/':
		return append(plainSpellings(r), "_")
	}
	return plainSpellings(r)
}

func percentEscape(r rune) string {
	var escaped strings.Builder
	for _, b := range []byte(string(r)) {
		fmt.Fprintf(&escaped, "%%%02X", b)
	}
	return escaped.String()
}

func bothCases(escape string) []string {
	return slices.Compact([]string{escape, strings.ToLower(escape)})
}

// match returns the length of the longest match at the start of text, or 0, and
// whether more text could still complete one.
func (n *needle) match(text []byte) (length int, open bool) {
	// One spelling can start another (& and &amp;), so several ends may be alive.
	var storage [2][4]int
	ends, next := append(storage[0][:0], 0), storage[1][:0]
	for _, spellings := range n.spellings {
		for _, end := range ends {
			rest := text[end:]
			for _, spelling := range spellings {
				if len(rest) < len(spelling) {
					open = open || spelling[:len(rest)] == string(rest)
				} else if string(rest[:len(spelling)]) == spelling && !slices.Contains(next, end+len(spelling)) {
					next = append(next, end+len(spelling))
				}
			}
		}
		if len(next) == 0 {
			return 0, open
		}
		ends, next = next, ends[:0]
	}
	return slices.Max(ends), open
}

// eachGram calls visit with every gramSize bytes that can start within the first
// span bytes of a match.
func (n *needle) eachGram(span int, visit func([]byte)) {
	var extend func(gram []byte, position int)
	extend = func(gram []byte, position int) {
		if len(gram) >= gramSize {
			visit(gram)
		} else if position < len(n.spellings) {
			for _, spelling := range n.spellings[position] {
				extend(append(gram, spelling...), position+1)
			}
		}
	}
	for position, spellings := range n.spellings[:min(span, len(n.spellings))] {
		for _, spelling := range spellings {
			for skip := range len(spelling) {
				extend([]byte(spelling[skip:]), position+1)
			}
		}
	}
}
