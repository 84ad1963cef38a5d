package credential

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/postern-sandbox/postern/gateway/internal/form"
	"github.com/postern-sandbox/postern/gateway/internal/wire"
	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/policy"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// HasExclusive reports whether one of the destination's secrets is exclusive.
func (s *Swap) HasExclusive() bool {
	return slices.ContainsFunc(s.secrets, func(c *secret) bool { return c.Exclusive })
}

// refuseForeign refuses anything but a placeholder in an exclusive secret's places.
// It reads the request as loosely as a server might.
func (s *Swap) refuseForeign(req *wire.Request, path, query string, body *Form) *refusal.Refusal {
	for _, c := range s.secrets {
		if !c.Exclusive {
			continue
		}
		if place := s.foreignPlace(c, req, path, query, body); place != "" {
			return &refusal.Refusal{
				Code: refusal.ForeignCredential, Rule: "secret " + c.name,
				Message:     fmt.Sprintf("%s may hold a credential that is not this sandbox's, and the secret %s is exclusive", place, c.name),
				Remediation: fmt.Sprintf("Send the value of $%s there, or ask the operator to set secrets.%[1]s.exclusive to false", c.name),
			}
		}
	}
	return nil
}

func (s *Swap) foreignPlace(c *secret, req *wire.Request, path, query string, body *Form) string {
	header := req.Header
	for _, field := range header {
		field.Name = strings.ReplaceAll(field.Name, "_", "-") // CGI makes them one
		named := slices.ContainsFunc(c.Headers, func(name string) bool { return field.Is(strings.ReplaceAll(name, "_", "-")) })
		if named && s.foreign(field.Value) {
			return "the header " + field.Name
		}
	}
	for _, name := range c.Query {
		if slices.ContainsFunc(policy.FormValues(query, name), s.foreign) {
			return "the query parameter " + name
		}
	}
	for _, template := range c.Path {
		if slices.ContainsFunc(policy.PathReadings(path), func(reading string) bool { return s.foreignInPath(reading, template) }) {
			return "the path"
		}
	}
	for _, name := range c.possibleFormNames(path) {
		switch {
		case req.Body != nil && form.Ambiguous(header.Values("Content-Type")):
			return "a form whose Content-Type can be read in several ways"
		case body == nil:
		case header.Has("Content-Encoding"), !body.Whole:
			return "a form that is compressed or too large to check"
		case body.Syntax.HasCutHead(body.Data):
			return "a form whose boundary occurs within a part's head"
		case slices.ContainsFunc(body.Syntax.Values(body.Data, name), s.foreign):
			return "the form field " + name
		}
	}
	return ""
}

// wrapping is what may stand around a credential: Bearer X, token X, Token token="X".
var wrapping = regexp.MustCompile(`^(?:[A-Za-z][\w-]*\s+)?(?:[A-Za-z_]+=)?"?([^\s"]*)"?$`)

// Services that take the key as the user name ask for one of these as the password.
var fillerPasswords = []string{"", "x", "X", "x-oauth-basic", "api_token"}

func (s *Swap) foreign(value string) bool {
	if value == "" || s.own(value) {
		return false
	}
	if _, pair, ok := cutBasic(value); ok {
		user, password, _ := strings.Cut(pair, ":")
		return !s.own(pair) && !s.own(password) && (!s.own(user) || !slices.Contains(fillerPasswords, password))
	}
	parts := wrapping.FindStringSubmatch(value)
	return parts == nil || !s.own(parts[1])
}

func (s *Swap) own(text string) bool {
	return slices.ContainsFunc(s.secrets, func(c *secret) bool { return c.Placeholder == text })
}

func (s *Swap) foreignInPath(path, template string) bool {
	before, after, _ := strings.Cut(template, gatewayconf.SecretMark)
	if len(path) <= len(before) || !strings.EqualFold(path[:len(before)], before) {
		return false
	}
	rest := path[len(before):] + "/"
	if after == "" {
		after = "/"
	}
	return strings.Contains(rest, after) &&
		!slices.ContainsFunc(s.secrets, func(c *secret) bool { return strings.HasPrefix(rest, c.Placeholder+after) })
}
