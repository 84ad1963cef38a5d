package workcopy

import (
	"fmt"
	"path"
	"regexp"
	"strings"

	"github.com/postern-sandbox/postern/internal/textfile"
)

// withheldMarker stands in a .env for a value that the agent does not get.
const withheldMarker = "withheld-by-postern"

func isDotenv(name string) bool {
	return matches([]string{"*.env", ".env[._~\\-]*", ".dev.vars*"}, strings.ToLower(path.Base(name)))
}

var (
	dotenvLine = regexp.MustCompile(`^[\s\x{a0}]*(export\s+)?([A-Za-z_][\w.-]{0,79})[\s\x{a0}]*[=:][\s\x{a0}]*(.*)$`)
	// plainKey tells a key from the last line of some base64, which also ends with =.
	plainKey     = regexp.MustCompile(`^([A-Z][A-Z0-9_]*|[a-z][a-z0-9_.]*)$`)
	dotenvRemark = regexp.MustCompile(`(^|\s)#.*$`)
	secretKey    = regexp.MustCompile(`(?i)key|secret|token|pass|pwd|pw$|pin|salt|cred|auth|private|code|otp|sign|seed|hook|dsn`)
	localHost    = `(localhost|127\.0\.0\.1|0\.0\.0\.0|\[?::1?\]?|host\.docker\.internal)(:\d{1,5})?`
	harmless     = regexp.MustCompile(`^(\d{1,5}(\.\d{1,3}){0,2}(ms|[smhd])?|` + localHost + `|[a-z]+://` + localHost + `(/[a-z_]{0,12}\d?){0,3}|` +
		`(?i:dev|development|prod|production|test|testing|staging|local|trace|debug|info|warn|warning|error|json|text|utc|utf-?8|none|null|auto))$`)
	switchValue = regexp.MustCompile(`^(?i:true|false|yes|no|on|off|[01]|)$`)
)

// redactDotenv returns a .env with every key of raw, and only the values that are plainly
// harmless. Comments go too: people keep their other keys there.
func redactDotenv(raw []byte, secrets map[string]Secret) []byte {
	redacted := []byte("# Postern has withheld this file's secrets. Changes made here are not applied.\n")
	text, _ := textfile.Decode(raw) // what is not text has no keys
	var closer string               // what ends the value that is running over several lines
	for line := range strings.Lines(text) {
		line = strings.TrimSpace(line)
		if closer != "" {
			if _, _, closed := cutQuoted(line, closer); closed {
				closer = ""
			}
			continue
		}
		match := dotenvLine.FindStringSubmatch(line)
		var value string
		if match != nil {
			value, closer = dotenvValue(match[3])
		}
		if closer == "" && strings.Contains(line, "-----BEGIN") && !strings.Contains(line, "-----END") && !strings.HasPrefix(line, "#") {
			closer = "-----END"
		}
		if match == nil || strings.Trim(match[3], "=") == "" && !plainKey.MatchString(match[2]) {
			continue
		}
		redacted = fmt.Appendf(redacted, "%s%s=%s\n", match[1], match[2], shownValue(match[2], value, secrets))
	}
	return redacted
}

// dotenvValue reads what follows the equals sign, and returns the quote that it leaves open, if any.
func dotenvValue(text string) (value, open string) {
	if text == "" || !strings.Contains("\"'`", text[:1]) {
		return strings.TrimSpace(dotenvRemark.ReplaceAllString(text, "")), ""
	}
	value, rest, closed := cutQuoted(text[1:], text[:1])
	if !closed {
		return text, text[:1]
	}
	return value + strings.TrimSpace(dotenvRemark.ReplaceAllString(rest, "")), ""
}

// cutQuoted is strings.Cut that passes over a closer after a backslash.
func cutQuoted(text, closer string) (before, after string, found bool) {
	for i := 0; i < len(text); i++ {
		if strings.HasPrefix(text[i:], closer) {
			return text[:i], text[i+len(closer):], true
		}
		if text[i] == '\\' && closer == `"` {
			i++
		}
	}
	return text, "", false
}

func shownValue(key, value string, secrets map[string]Secret) string {
	placeholder, isSecret := secrets[key].Placeholder, false
	for _, secret := range secrets {
		if value != "" && secret.Value == value {
			isSecret = true
			placeholder = max(placeholder, secret.Placeholder)
		}
	}
	switch {
	case secrets[key].Placeholder != "":
		return secrets[key].Placeholder
	case placeholder != "":
		return placeholder
	case !isSecret && (switchValue.MatchString(value) || harmless.MatchString(value) && !secretKey.MatchString(key)):
		return value
	}
	return withheldMarker
}
