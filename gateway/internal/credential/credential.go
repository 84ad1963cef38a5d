// Package credential puts real secrets in the named places of a request.
package credential

import (
	"cmp"
	"context"
	"encoding/base64"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strings"

	"github.com/postern-sandbox/postern/gateway/internal/form"
	"github.com/postern-sandbox/postern/gateway/internal/mint"
	"github.com/postern-sandbox/postern/gateway/internal/sigv4"
	"github.com/postern-sandbox/postern/gateway/internal/wire"
	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/policy"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// maxSwaps bounds the placeholders in one request. A value can be a thousand times as
// long as its placeholder, so a form full of them would otherwise grow to gigabytes.
const maxSwaps = 64

// Store holds the secrets of one configuration, by name.
type Store map[string]*secret

type secret struct {
	gatewayconf.Secret
	name   string
	value  string // "" when it was not supplied, or is minted
	source *mint.Source
	aws    *sigv4.Key
}

// NewStore pairs each binding with its value, or with the source that mints one.
func NewStore(bindings map[string]gatewayconf.Secret, values map[string]string, sources map[string]*mint.Source) Store {
	store := Store{}
	for name, binding := range bindings {
		store[name] = &secret{Secret: binding, name: name, value: values[name], source: sources[name]}
		if binding.AWS != nil {
			store[name].aws = sigv4.NewKey(name, binding, values)
		}
	}
	return store
}

// Swap applies the secrets bound to one request's destination.
type Swap struct {
	ctx  context.Context
	peer string
	// secrets include those that the peer may not use, so that their placeholders are refused.
	secrets []*secret
	// Used names the secrets that were put in.
	Used   []string
	minted map[*secret]string
	// lacking is why a secret that was asked for has no value.
	lacking *refusal.Refusal
	swaps   int
}

// For returns the Swap of the named secrets, for a peer's request. Without TLS only `plaintext` ones count.
func (s Store) For(ctx context.Context, peer string, names []string, secure bool) *Swap {
	swap := &Swap{ctx: ctx, peer: peer}
	for _, name := range names {
		if secure || s[name].Plaintext {
			swap.secrets = append(swap.secrets, s[name])
		}
	}
	return swap
}

// WantsForm reports whether a secret may have a place in the form of a request for target.
func (s *Swap) WantsForm(target string) bool {
	path, _, _ := strings.Cut(target, "?")
	return slices.ContainsFunc(s.secrets, func(c *secret) bool { return len(c.possibleFormNames(path)) > 0 })
}

// possibleFormNames returns the fields in which some server may look for a credential at path.
func (c *secret) possibleFormNames(path string) []string {
	below := func(reading string) bool {
		return strings.HasPrefix(strings.ToLower(reading), strings.ToLower(c.FormPath))
	}
	if c.FormPath != "" && !slices.ContainsFunc(policy.PathReadings(path), below) {
		return nil
	}
	return c.Form
}

// certainFormNames returns the fields in which every server does. Any other body may be a file that the server stores.
func (c *secret) certainFormNames(path string) []string {
	outside := func(reading string) bool { return !strings.HasPrefix(reading, c.FormPath) }
	if c.FormPath != "" && slices.ContainsFunc(policy.PathReadings(path), outside) {
		return nil
	}
	return c.Form
}

// Form is the start of a request's form body, or the whole of it.
type Form struct {
	Syntax form.Syntax
	Data   []byte
	Whole  bool
}

// Apply changes req, and body if there is one. After a refusal neither may be sent.
func (s *Swap) Apply(req *wire.Request, body *Form) *refusal.Refusal {
	if len(s.secrets) == 0 {
		return nil
	}
	path, query, hasQuery := strings.Cut(req.Target, "?")
	if r := s.refuseForeign(req, path, query, body); r != nil {
		return r
	}
	for i, field := range req.Header {
		req.Header[i].Value = s.inHeader(field)
	}
	var withheld *secret
	for _, c := range s.those(injects) {
		if !c.UsableBy(s.peer) {
			withheld = c
			continue
		}
		for _, name := range slices.Sorted(maps.Keys(c.Set)) {
			req.Header.Set(name, strings.ReplaceAll(c.Set[name], gatewayconf.SecretMark, s.use(c)))
		}
	}
	req.Target = s.inPath(path)
	if hasQuery {
		req.Target += "?" + string(s.inFields(Form{Data: []byte(query), Whole: true}, queryNames))
	}
	if body != nil {
		body.Data = s.inFields(*body, func(c *secret) []string { return c.certainFormNames(path) })
	}
	if s.swaps > maxSwaps {
		return &refusal.Refusal{
			Code:        refusal.BadRequest,
			Message:     fmt.Sprintf("the request holds more than %d placeholders where secrets go", maxSwaps),
			Remediation: "Send each credential once",
		}
	}
	// Without the `set` headers, a credential that they would have replaced could pass.
	if withheld != nil && len(s.Used) == 0 {
		return cmp.Or(s.lacking, s.notAllowed(withheld))
	}
	return s.lacking
}

func injects(c *secret) bool { return len(c.Set) > 0 }

// Review refuses a request that is under way if its peer has lost a secret of its host in now.
func (s *Swap) Review(now Store) *refusal.Refusal {
	for _, c := range s.secrets {
		if next := now[c.name]; next != nil && c.UsableBy(s.peer) && !next.UsableBy(s.peer) {
			return s.notAllowed(c)
		}
	}
	return nil
}

// notAllowed refuses the use of a secret that is not the peer's.
func (s *Swap) notAllowed(c *secret) *refusal.Refusal {
	who, key := "the sidecar "+s.peer, "services."+s.peer+".secrets"
	switch s.peer {
	case contract.AgentPeer:
		who, key = "the agent", "agent.secrets"
	case contract.DindPeer:
		who, key = "the agent's Docker engine and its containers", "the option secrets of the plugin docker, or docker.secrets,"
	}
	return &refusal.Refusal{
		Code: refusal.SecretNotAllowed, Rule: "secret " + c.name,
		Message:     fmt.Sprintf("the request needs the secret %s, which is not given to %s", c.name, who),
		Remediation: fmt.Sprintf("Ask the operator to add %s to %s and run: postern up", c.name, key),
	}
}

// AWS returns the request as one to sign, if it is signed with the placeholder of a secret.
// On a key's hosts it refuses other credentials.
func (s *Swap) AWS(req *wire.Request, host string) (call *sigv4.Request, r *refusal.Refusal) {
	keys := s.those(func(c *secret) bool { return c.aws != nil })
	for _, c := range keys {
		if !c.aws.IsIn(req) {
			continue
		}
		if !c.UsableBy(s.peer) {
			return nil, s.notAllowed(c)
		}
		if call, r = c.aws.Claim(req, host); r != nil {
			return nil, r
		}
		break
	}
	for _, c := range keys {
		own := func(value string) bool { return call.HasSignature(value) || !s.foreign(value) }
		if r := c.aws.RefuseForeign(req, host, sigv4.Others{Own: own, Inject: slices.ContainsFunc(s.secrets, injects)}); r != nil {
			return nil, r
		}
	}
	return call, nil
}

// Rejected says that the server did not accept the request's credential.
func (s *Swap) Rejected() {
	for c, value := range s.minted {
		c.source.Rejected(value)
	}
}

func queryNames(c *secret) []string { return c.Query }

func (s *Swap) use(c *secret) string {
	if !c.UsableBy(s.peer) {
		s.lacking = cmp.Or(s.lacking, s.notAllowed(c))
		return ""
	}
	value := c.value
	if c.source != nil {
		value = s.mint(c)
	}
	if value == "" {
		s.lacking = cmp.Or(s.lacking, refusal.Missing(c.name, c.name))
	} else if !slices.Contains(s.Used, c.name) {
		s.Used = append(s.Used, c.name)
	}
	return value
}

// mint gives one request one value, wherever it stands.
func (s *Swap) mint(c *secret) string {
	if s.minted == nil {
		s.minted = map[*secret]string{}
	}
	if _, known := s.minted[c]; !known && s.lacking == nil {
		s.minted[c], s.lacking = c.source.Value(s.ctx)
	}
	return s.minted[c]
}

// those returns the secrets that have a given place.
func (s *Swap) those(hasPlace func(*secret) bool) []*secret {
	var found []*secret
	for _, c := range s.secrets {
		if hasPlace(c) {
			found = append(found, c)
		}
	}
	return found
}

func (s *Swap) forHeader(field wire.Field) []*secret {
	return s.those(func(c *secret) bool { return slices.ContainsFunc(c.Headers, field.Is) })
}

func (s *Swap) inHeader(field wire.Field) string {
	secrets := s.forHeader(field)
	if len(secrets) == 0 {
		return field.Value
	}
	if scheme, pair, ok := cutBasic(field.Value); ok {
		if swapped := s.inText(pair, secrets); swapped != pair {
			return scheme + base64.StdEncoding.EncodeToString([]byte(swapped))
		}
	}
	return s.inText(field.Value, secrets)
}

// cutBasic splits a Basic credential into its scheme, as spelled, and "user:password".
func cutBasic(value string) (scheme, pair string, ok bool) {
	word, encoded, _ := strings.Cut(value, " ")
	if !strings.EqualFold(word, "Basic") {
		return "", "", false
	}
	encoded = strings.TrimLeft(encoded, " ")
	decoded, err := base64.RawStdEncoding.DecodeString(strings.TrimRight(encoded, "="))
	return value[:len(value)-len(encoded)], string(decoded), err == nil
}

func (s *Swap) inFields(fields Form, namesOf func(*secret) []string) []byte {
	return fields.Syntax.Edit(fields.Data, fields.Whole, func(name string, value func() string) (string, bool) {
		secrets := s.those(func(c *secret) bool { return slices.Contains(namesOf(c), name) })
		if len(secrets) == 0 {
			return "", false
		}
		text := value()
		swapped := s.inText(text, secrets)
		return swapped, swapped != text
	})
}

// inText swaps placeholders that stand as whole words, in one pass, so that one
// which starts another, or occurs in a real value, is left alone.
func (s *Swap) inText(text string, secrets []*secret) string {
	var swapped strings.Builder
	done := 0
	for at := 0; at < len(text); at++ {
		if at > 0 && inWord(text[at-1]) {
			continue
		}
		var longest *secret
		for _, c := range secrets {
			if rest, ok := strings.CutPrefix(text[at:], c.Placeholder); ok && (rest == "" || !inWord(rest[0])) &&
				(longest == nil || len(c.Placeholder) > len(longest.Placeholder)) {
				longest = c
			}
		}
		if longest != nil {
			s.swaps++
			if s.swaps > maxSwaps {
				return text
			}
			swapped.WriteString(text[done:at] + s.use(longest))
			done = at + len(longest.Placeholder)
			at = done - 1
		}
	}
	if done == 0 {
		return text
	}
	return swapped.String() + text[done:]
}

func inWord(c byte) bool {
	return 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9' || c == '-' || c == '_'
}

func (s *Swap) inPath(path string) string {
	for _, c := range s.secrets {
		for _, template := range c.Path {
			before, after, _ := strings.Cut(template, gatewayconf.SecretMark)
			fromSecret, startsWell := cutEncoded(path, before)
			rest, holdsIt := cutEncoded(fromSecret, c.Placeholder)
			if _, endsWell := cutEncoded(rest, after); startsWell && holdsIt && endsWell && (after != "" || rest == "" || !inWord(rest[0])) {
				return path[:len(path)-len(fromSecret)] + url.PathEscape(s.use(c)) + rest
			}
		}
	}
	return path
}

// cutEncoded is strings.CutPrefix for a path in which any byte may be percent-encoded.
func cutEncoded(path, prefix string) (rest string, found bool) {
	for i := range len(prefix) {
		switch {
		case len(path) >= 3 && policy.PercentDecode(path[:3]) == prefix[i:i+1]:
			path = path[3:]
		case path != "" && path[0] == prefix[i]:
			path = path[1:]
		default:
			return "", false
		}
	}
	return path, true
}
