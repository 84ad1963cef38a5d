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

// The ways for a client to authenticate, by their names in RFC 7591.
const (
	byBasic = "client_secret_basic"
	byPost  = "client_secret_post"
)

// client is the gateway's registration with one authorization server.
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

// hasLogin reports whether the secret's tokens come from a stored login.
func (s *Source) hasLogin() bool { return s.spec.OAuth != nil && !s.usesClientCredentials() }

func (s *Source) clientCredentials(ctx context.Context) (lease, error) {
	login, err := s.request(ctx, s.configuredClient(), nil, s.spec.OAuth.Scopes)
	return login.lease, err
}

// refresh returns the stored token, or else spends the refresh token on a new one.
// It runs under the login's lock, so it reads what another gateway has just stored.
func (s *Source) refresh(ctx context.Context, rejected string) (lease, error) {
	login, err := s.current()
	if err != nil {
		return lease{}, err
	}
	switch {
	case login.fresh(s.now()) && login.Value != rejected:
		return login.lease, nil
	case login.RefreshToken == "" && login.Value == "":
		return lease{}, loginError("nobody has logged in")
	case login.RefreshToken == "" && login.fresh(s.now()):
		return lease{}, errRejected
	case login.RefreshToken == "":
		return lease{}, loginError("its login has expired")
	}
	return s.spend(ctx, login)
}

func (s *Source) spend(ctx context.Context, login storedLogin) (lease, error) {
	return s.redeem(ctx, login.Client, login.Seed, url.Values{"grant_type": {"refresh_token"}, "refresh_token": {login.RefreshToken}})
}

// redeem trades a code or a refresh token, and stores the outcome before anyone can use it.
func (s *Source) redeem(ctx context.Context, c client, seed string, params url.Values) (lease, error) {
	login, err := s.request(ctx, c, params, nil)
	if refused, ok := errors.AsType[serverError](err); ok && refused.needsLogin() {
		return lease{}, loginError("its login was revoked or has expired: " + refused.Error())
	}
	if login.RefreshToken != "" || err == nil { // a rotated refresh token must be kept even if the access token is bad
		login.Seed = seed
		err = errors.Join(err, s.store(login))
	}
	return login.lease, err
}

// request calls the token endpoint. Of x/oauth2's flows, only that of client
// credentials takes further parameters in a refresh, which `resource` is.
func (s *Source) request(ctx context.Context, c client, params url.Values, scopes []string) (storedLogin, error) {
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
	lenient := *s.client
	lenient.Transport = wholeSeconds{s.client.Transport}
	var first error
	for _, method := range methods {
		flow.AuthStyle = oauth2.AuthStyleInParams
		if method == byBasic {
			flow.AuthStyle = oauth2.AuthStyleInHeader
		}
		answer, err := flow.Token(context.WithValue(ctx, oauth2.HTTPClient, &lenient))
		if err == nil {
			return s.newLogin(c, answer)
		}
		// Try the other method only after a clear refusal. The library would also retry after
		// a lost answer, and using a refresh token twice can revoke the login.
		err = explain(c.TokenURL, err)
		if refused, ok := errors.AsType[serverError](err); !ok || refused.refusesGrant() || refused.status >= http.StatusTooManyRequests {
			return storedLogin{}, err
		}
		first = cmp.Or(first, err)
	}
	return storedLogin{}, first
}

func (s *Source) newLogin(c client, answer *oauth2.Token) (storedLogin, error) {
	s.token.vault.Learn(s.name, c.Secret, answer.RefreshToken)
	var life time.Duration
	if !answer.Expiry.IsZero() {
		life = time.Until(answer.Expiry)
	}
	l, err := s.newLease(answer.AccessToken, life)
	if err != nil {
		l = lease{}
	}
	return storedLogin{Client: c, RefreshToken: answer.RefreshToken, lease: l}, err
}

// serverError is a server's refusal. It omits the body, which may contain a token that is not masked.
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

func (e serverError) needsLogin() bool {
	return e.refusesGrant() || e.code == "invalid_client" || e.code == "unauthorized_client" || e.code == "" && e.status == http.StatusUnauthorized
}

// refusesGrant knows the standard's name for a dead refresh token, GitHub's and Slack's.
func (e serverError) refusesGrant() bool {
	return slices.Contains([]string{"invalid_grant", "bad_refresh_token", "invalid_refresh_token"}, e.code)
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
