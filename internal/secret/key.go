package secret

import (
	"encoding/base64"
	"regexp"
	"strings"
)

const (
	keyPattern = `-----BEGIN ((?:RSA )?PRIVATE KEY)-----((?:[A-Za-z0-9+/=\s]|\\[nr])+)-----END (?:RSA )?PRIVATE KEY-----`
	// pemLine is the length of a line of PEM.
	pemLine = 64
)

var (
	wholeKey    = regexp.MustCompile(`^\s*` + keyPattern + `(?:\s|\\[nr])*$`)
	assignedKey = regexp.MustCompile(`=[ \t]*(?:"` + keyPattern + `\s*"|'` + keyPattern + `\s*'|` + keyPattern + `)`)
	lineBreaks  = regexp.MustCompile(`\s|\\[nr]`)
)

// FlattenKey puts a private key in PEM on one line, and returns any other value as it is.
func FlattenKey(value string) string {
	if !wholeKey.MatchString(value) {
		return value
	}
	return strings.Join(strings.Fields(value), " ")
}

// keyText returns the base64 of a private key whose lines are parted by space or by a written \n.
func keyText(value string) (string, bool) {
	parts := wholeKey.FindStringSubmatch(value)
	if parts == nil {
		return "", false
	}
	return lineBreaks.ReplaceAllString(parts[2], ""), true
}

// KeyBytes returns the DER of a private key, or nil.
func KeyBytes(value string) []byte {
	text, _ := keyText(value)
	der, err := base64.StdEncoding.DecodeString(text)
	if err != nil {
		return nil
	}
	return der
}

// Telltale returns the text that gives a copy of value away: itself, or of a private
// key a whole line from past its public part.
func Telltale(value string) string {
	text, isKey := keyText(value)
	if start := len(text) / pemLine / 2 * pemLine; isKey && start+pemLine <= len(text) {
		return text[start : start+pemLine]
	}
	return value
}
