package mask

import (
	"encoding/base64"
	"fmt"
	"slices"
	"strings"
	"sync"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

// minBase64 keeps the base64 of a very short secret from matching by chance.
const minBase64 = 6

// needle is one form of a secret: a text, and the ways to spell each of its characters.
// Encoders disagree on what they escape, so each character varies on its own.
type needle struct {
	secret string // the name
	text   string
	style  *style
	// beyondASCII holds the spellings that style has no table for.
	beyondASCII map[rune][]string
	// shortest and longest bound the length of a match.
	shortest, longest int
	// alphabet has every byte of any match, among those of any credential.
	alphabet [256]bool
}

// style is one kind of encoding. Its table is shared, so that a needle takes little more memory than its text.
type style struct {
	spell func(rune) []string
	ascii [utf8.RuneSelf][]string
}

func newStyle(spell func(rune) []string) func() *style {
	return sync.OnceValue(func() *style {
		s := &style{spell: spell}
		for r := range s.ascii {
			s.ascii[r] = spell(rune(r))
		}
		return s
	})
}

var (
	plainStyle   = newStyle(plainSpellings)
	base64Style  = newStyle(base64Spellings)
	percentStyle = newStyle(func(r rune) []string { return bothCases(percentEscape(r)) })
	// S3 quotes a request whose signature it refuses in this form too.
	spacedHexStyle = newStyle(func(r rune) []string { return []string{fmt.Sprintf("% x ", string(r))} })
)

func needlesFor(secret Secret) []*needle {
	needles := []*needle{
		newNeedle(secret.Name, secret.Value, plainStyle()),
		newNeedle(secret.Name, secret.Value, percentStyle()),
		newNeedle(secret.Name, secret.Value, spacedHexStyle()),
	}
	// Base64 gives three texts, by the number of bytes before the value. The
	// characters that also depend on its neighbours are left out.
	for before := range 3 {
		encoded := base64.RawStdEncoding.EncodeToString(append(make([]byte, before), secret.Value...))
		start, end := (before*8+5)/6, (before+len(secret.Value))*8/6
		if end-start >= minBase64 {
			needles = append(needles, newNeedle(secret.Name, encoded[start:end], base64Style()))
		}
	}
	return needles
}

// credentialBytes are those of usual credentials, and of their escapes.
const credentialBytes = `abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_.~+/=%\&#;`

func newNeedle(secret, text string, style *style) *needle {
	n := &needle{secret: secret, text: text, style: style, beyondASCII: map[rune][]string{}}
	for _, b := range []byte(credentialBytes) {
		n.alphabet[b] = true
	}
	for _, r := range text {
		if n.spellings(r) == nil {
			n.beyondASCII[r] = style.spell(r)
		}
		longest := 0
		for _, spelling := range n.spellings(r) {
			longest = max(longest, len(spelling))
			for i := range len(spelling) {
				n.alphabet[spelling[i]] = true
			}
		}
		n.shortest += len(n.spellings(r)[0])
		n.longest += longest
	}
	return n
}

func (n *needle) spellings(r rune) []string {
	if r < utf8.RuneSelf {
		return n.style.ascii[r]
	}
	return n.beyondASCII[r]
}

// start returns the needle's first characters.
func (n *needle) start(count int) string {
	for at := range n.text {
		if count == 0 {
			return n.text[:at]
		}
		count--
	}
	return n.text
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

// match returns the length of the longest spelling of want, which is n.text or its start,
// at the start of text, or 0. open says whether more text could still complete one.
func (n *needle) match(want string, text []byte) (length int, open bool) {
	// One spelling can start another (& and &amp;), so several ends may be alive.
	var storage [2][4]int
	ends, next := append(storage[0][:0], 0), storage[1][:0]
	for _, r := range want {
		for _, end := range ends {
			rest := text[end:]
			for _, spelling := range n.spellings(r) {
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
	characters := []rune(n.start(span + gramSize))
	var extend func(gram []byte, position int)
	extend = func(gram []byte, position int) {
		if len(gram) >= gramSize {
			visit(gram)
		} else if position < len(characters) {
			for _, spelling := range n.spellings(characters[position]) {
				extend(append(gram, spelling...), position+1)
			}
		}
	}
	for position, r := range characters[:min(span, len(characters))] {
		for _, spelling := range n.spellings(r) {
			for skip := range len(spelling) {
				extend([]byte(spelling[skip:]), position+1)
			}
		}
	}
}
