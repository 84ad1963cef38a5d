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

// flattenKey puts a private key in PEM on one line, and returns any other value as it is.
func flattenKey(value string) string {
	if !wholeKey.MatchString(value) {
		return value
	}
	return strings.Join(strings.Fields(value), " ")
}

// FlattenAssignedKeys puts each private key that a .env file assigns on one line.
func FlattenAssignedKeys(text string) string {
	return assignedKey.ReplaceAllStringFunc(text, func(key string) string { return "=" + strings.Join(strings.Fields(key[1:]), " ") })
}

// keyText returns the base64 of a private key whose lines are separated by white space or a literal \n.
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

// Telltale returns the text to search for to find a copy of value. That is value itself
// or, for a private key, one line from its second half, which is past the public part.
func Telltale(value string) string {
	text, isKey := keyText(value)
	if start := len(text) / pemLine / 2 * pemLine; isKey && start+pemLine <= len(text) {
		return text[start : start+pemLine]
	}
	return value
}
