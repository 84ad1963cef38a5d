package pattern

import (
	"errors"
	"net/url"
)

// ParseHTTPS reads a URL that the gateway may send a credential to. Its errors
// never quote text, which may hold a password.
func ParseHTTPS(text string) (*url.URL, error) {
	parsed, err := url.Parse(text)
	if err == nil {
		_, _, err = ParseAuthority(parsed.Host)
	}
	if err != nil || parsed.Scheme != "https" || parsed.User != nil || parsed.Fragment != "" {
		return nil, errors.New("expected a URL that starts with https://, with no user name and no #")
	}
	return parsed, nil
}
