package mint

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"time"

	"golang.org/x/oauth2"
	"golang.org/x/oauth2/clientcredentials"

	"github.com/postern-sandbox/postern/internal/gatewayconf"
)

// The ways for a client to prove itself, by their names in RFC 7591.
const (
	byBasic = "client_secret_basic"
	byPost  = "client_secret_post"
)

// client is what the gateway is to one authorization server.
type client struct {
	Issuer   string `json:"issuer,omitempty"`
	TokenURL string `json:"token_url"`
	ID       string `json:"id"`
	// Secret is one that a registration gave. A configured one is never stored here.
	Secret string `json:"secret,omitempty"`
	// Method is "" when both are to be tried.
	Method   string `json:"method,omitempty"`
	Resource string `json:"resource,omitempty"`
}

func (s *Source) configuredClient() client {
	o := s.spec.OAuth
	return client{TokenURL: o.TokenURL, ID: o.ClientID, Resource: o.Resource}
}

func (s *Source) usesClientCredentials() bool {
	o := s.spec.OAuth
	return o.Server == "" && o.AuthorizationURL == "" && s.spec.Inputs[gatewayconf.RefreshToken] == ""
}

func (s *Source) clientCredentials(ctx context.Context) (lease, error) {
	g, err := s.request(ctx, s.configuredClient(), nil, s.spec.OAuth.Scopes)
	return g.lease, err
}

// refresh returns the stored token, or else spends the refresh token on a new one.
func (s *Source) refresh(ctx context.Context, rejected string) (lease, error) {
	if err := s.token.flush(); err != nil {
		return lease{}, err
	}
	g, err := s.read()
	if err != nil {
		return lease{}, err
	}
	if g.For != s.binding() || s.seed() != "" && g.Seed != s.seed() {
		g = grant{Client: s.configuredClient(), RefreshToken: s.inputs[gatewayconf.RefreshToken]}
	}
	switch {
	case g.fresh(s.now()) && g.Value != rejected:
		return g.lease, nil
	case g.RefreshToken == "" && g.Value == "":
		return lease{}, loginError("nobody has logged in")
	case g.RefreshToken == "" && g.fresh(s.now()):
		return lease{}, errRejected
	case g.RefreshToken == "":
		return lease{}, loginError("its login has run out")
	}
	return s.spend(ctx, g.Client, g.RefreshToken)
}

func (s *Source) spend(ctx context.Context, c client, refreshToken string) (lease, error) {
	return s.redeem(ctx, c, url.Values{"grant_type": {"refresh_token"}, "refresh_token": {refreshToken}})
}

// redeem trades a code or a refresh token, and stores the outcome before anyone can use it.
func (s *Source) redeem(ctx context.Context, c client, params url.Values) (lease, error) {
	g, err := s.request(ctx, c, params, nil)
	if refused, ok := errors.AsType[serverError](err); ok && refused.ofGrant() {
		return lease{}, loginError("its login is revoked or has run out: " + refused.Error())
	}
	if g.RefreshToken != "" || err == nil { // with a bad access token, a rotated one is still the only one
		err = errors.Join(err, s.store(g))
	}
	return g.lease, err
}

// request calls the token endpoint. Of x/oauth2's flows, only that of client
// credentials takes further parameters in a refresh, which `resource` is.
func (s *Source) request(ctx context.Context, c client, params url.Values, scopes []string) (grant, error) {
	flow := clientcredentials.Config{
		TokenURL: c.TokenURL, ClientID: c.ID, ClientSecret: cmp.Or(c.Secret, s.inputs[gatewayconf.ClientSecret]),
		Scopes: scopes, EndpointParams: url.Values{},
	}
	for name := range params {
		flow.EndpointParams.Set(name, params.Get(name))
	}
	if c.Resource != "" {
		flow.EndpointParams.Set("resource", c.Resource)
	}
	methods := []string{byBasic, byPost}
	if flow.ClientSecret == "" {
		methods = methods[1:]
	} else if c.Method != "" {
		methods = []string{c.Method}
	}
	var first error
	for _, method := range methods {
		if flow.AuthStyle = oauth2.AuthStyleInParams; method == byBasic {
			flow.AuthStyle = oauth2.AuthStyleInHeader
		}
		answer, err := flow.Token(context.WithValue(ctx, oauth2.HTTPClient, s.client))
		if err == nil {
			return s.granted(c, answer)
		}
		// The library's own second try would also follow a lost answer, and to use a
		// refresh token twice can revoke the login.
		err = explain(c.TokenURL, err)
		if refused, ok := errors.AsType[serverError](err); !ok || refused.code == "invalid_grant" || refused.status >= http.StatusTooManyRequests {
			return grant{}, err
		}
		first = cmp.Or(first, err)
	}
	return grant{}, first
}

func (s *Source) granted(c client, answer *oauth2.Token) (grant, error) {
	s.token.vault.Learn(s.name, c.Secret, answer.RefreshToken)
	var life time.Duration
	if !answer.Expiry.IsZero() {
		life = time.Until(answer.Expiry)
	}
	l, err := s.newLease(answer.AccessToken, life)
	if err != nil {
		l = lease{}
	}
	return grant{Client: c, RefreshToken: answer.RefreshToken, lease: l}, err
}

// serverError is a server's refusal. It leaves out the body, which may hold a token that nobody knows to mask.
type serverError struct {
	url, code, description string
	status                 int
}

func (e serverError) Error() string {
	text := fmt.Sprintf("%s answered %d", e.url, e.status)
	for _, part := range []string{e.code, e.description} {
		if part != "" && len(part) <= 300 {
			text += fmt.Sprintf(" %+q", part)
		}
	}
	return text
}

func (e serverError) ofGrant() bool {
	// The last is GitHub's word for the first.
	return slices.Contains([]string{"invalid_grant", "invalid_client", "unauthorized_client", "bad_refresh_token"}, e.code) ||
		e.code == "" && e.status == http.StatusUnauthorized
}

func explain(address string, err error) error {
	if refused, ok := errors.AsType[*oauth2.RetrieveError](err); ok {
		return serverError{url: address, status: refused.Response.StatusCode, code: refused.ErrorCode, description: refused.ErrorDescription}
	}
	if failed, ok := errors.AsType[*url.Error](err); ok {
		err = failed.Err
	}
	return fmt.Errorf("the call of %s failed: %w", address, err)
}
