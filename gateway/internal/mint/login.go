package mint

import (
	"context"
	"crypto/rand"
	"crypto/subtle"
	"errors"
	"fmt"
	"net/url"
	"strings"

	"golang.org/x/oauth2"

	"github.com/postern-sandbox/postern/internal/secret"
)

// pendingLogin waits for the operator's browser.
type pendingLogin struct {
	authority                 authority
	client                    client
	scopes                    []string
	redirect, state, verifier string
}

// BeginLogin returns the page that the operator must visit, or "" if FinishLogin takes
// a refresh token. It replaces any login that has not finished.
func (s *Source) BeginLogin(ctx context.Context, redirect string) (page string, _ error) {
	o := s.spec.OAuth
	switch {
	case o == nil || s.usesClientCredentials():
		return "", fmt.Errorf("%s needs no login: the gateway gets its tokens with the key that it has", s.name)
	case o.Server == "" && o.AuthorizationURL == "":
		return "", nil
	}
	l := &pendingLogin{
		authority: authority{AuthorizationURL: o.AuthorizationURL}, client: s.configuredClient(), scopes: o.Scopes,
		redirect: redirect, state: rand.Text(), verifier: oauth2.GenerateVerifier(),
	}
	if o.Server != "" {
		if err := s.discover(ctx, l); err != nil {
			return "", err
		}
	}
	s.token.mu.Lock()
	defer s.token.mu.Unlock()
	s.token.pending = l
	options := []oauth2.AuthCodeOption{oauth2.S256ChallengeOption(l.verifier)}
	if l.client.Resource != "" {
		options = append(options, oauth2.SetAuthURLParam("resource", l.client.Resource))
	}
	if strings.HasPrefix(l.authority.AuthorizationURL, "https://accounts.google.com/") { // which otherwise gives no refresh token
		options = append(options, oauth2.AccessTypeOffline, oauth2.ApprovalForce)
	}
	flow := oauth2.Config{ClientID: l.client.ID, Endpoint: oauth2.Endpoint{AuthURL: l.authority.AuthorizationURL}, RedirectURL: redirect, Scopes: l.scopes}
	return flow.AuthCodeURL(l.state, options...), nil
}

// FinishLogin takes the address that the browser was sent back to, or a refresh token.
// The stored login is replaced only by one that works.
func (s *Source) FinishLogin(ctx context.Context, answer string) error {
	page := s.spec.OAuth != nil && (s.spec.OAuth.Server != "" || s.spec.OAuth.AuthorizationURL != "")
	if !page {
		if _, err := s.BeginLogin(ctx, ""); err != nil {
			return err
		}
	}
	t := s.token
	t.work.Lock()
	defer t.work.Unlock()
	finish := s.redeemPasted
	if page {
		finish = s.redeemRedirect
	}
	next, err := s.locked(func(ctx context.Context) (lease, error) { return finish(ctx, answer) })
	if err != nil {
		return err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	s.settle(next, nil)
	return nil
}

func (s *Source) redeemPasted(ctx context.Context, refreshToken string) (lease, error) {
	if err := secret.Check("the refresh token", refreshToken); err != nil {
		return lease{}, err
	}
	s.token.vault.Learn(s.name, refreshToken)
	return s.spend(ctx, storedLogin{Seed: s.seed(), Client: s.configuredClient(), RefreshToken: refreshToken})
}

func (s *Source) redeemRedirect(ctx context.Context, address string) (lease, error) {
	address, _, _ = strings.Cut(address, "#")
	query, _ := url.ParseQuery(address[strings.IndexByte(address, '?')+1:]) // what is malformed fails below
	l := s.takeLogin(query.Get("state"))
	switch issuer := query.Get("iss"); {
	case l == nil:
		return lease{}, errors.New("that address does not belong to this login: paste the whole address that the browser ended on, or start again")
	case l.authority.Issuer != "" && issuer != l.authority.Issuer && (query.Has("iss") || l.authority.NamesItself):
		return lease{}, fmt.Errorf("the answer is from %.200q, and the login was with %.200q", issuer, l.authority.Issuer)
	case query.Has("error") || query.Get("code") == "":
		return lease{}, fmt.Errorf("the login was refused: %+.100q %+.300q", query.Get("error"), query.Get("error_description"))
	}
	return s.redeem(ctx, l.client, s.seed(), url.Values{
		"grant_type": {"authorization_code"}, "code": {query.Get("code")}, "redirect_uri": {l.redirect}, "code_verifier": {l.verifier},
	})
}

// takeLogin returns the login that has this state, once.
func (s *Source) takeLogin(state string) (l *pendingLogin) {
	t := s.token
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.pending != nil && subtle.ConstantTimeCompare([]byte(state), []byte(t.pending.state)) == 1 {
		l, t.pending = t.pending, nil
	}
	return l
}
