// Package secret checks and normalises the value of a secret. No error contains a value.
package secret

import (
	"fmt"
	"strings"
	"unicode"

	"github.com/postern-sandbox/postern/internal/textfile"
)

// MaxSize bounds one value.
const MaxSize = 32 << 10

// Clean returns the value that raw holds, without its encoding, surrounding space
// and quotes.
func Clean(name string, raw []byte) (string, error) {
	text, err := textfile.Decode(raw)
	if err != nil {
		return "", fmt.Errorf("%s: %w", name, err)
	}
	text = strings.TrimSpace(text)
	if last := len(text) - 1; last > 0 && (text[0] == '"' || text[0] == '\'') && strings.IndexByte(text[1:], text[0]) == last-1 {
		text = text[1:last]
	}
	text = flattenKey(text)
	if err := Check(name, text); err != nil {
		return "", err
	}
	return text, nil
}

// Check returns an error if value cannot be sent as a credential.
func Check(name, value string) error {
	switch {
	case strings.TrimSpace(value) == "":
		return fmt.Errorf("%s is empty: supply its value", name)
	case len(value) > MaxSize:
		return fmt.Errorf("%s is longer than %d KiB: supply only the credential", name, MaxSize>>10)
	case strings.Contains(value, "\n"):
		return fmt.Errorf("%s holds a line break, a control character: supply the credential alone, on one line", name)
	case strings.ContainsFunc(value, func(r rune) bool { return unicode.In(r, unicode.Cc, unicode.Cf) }):
		return fmt.Errorf("%s holds a control character or an invisible one: copy the credential again", name)
	case textfile.Undecodable(value):
		return fmt.Errorf("%s is not valid UTF-8: save it as UTF-8", name)
	case strings.HasPrefix(value, "“") || strings.HasPrefix(value, "‘"):
		return fmt.Errorf("%s starts with a curly quote: use straight quotes, or none", name)
	}
	return nil
}
