package mint

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/pattern"
)

// authority is an authorization server's metadata, as in RFC 8414.
type authority struct {
	Issuer           string   `json:"issuer"`
	AuthorizationURL string   `json:"authorization_endpoint"`
	TokenURL         string   `json:"token_endpoint"`
	RegistrationURL  string   `json:"registration_endpoint"`
	Scopes           []string `json:"scopes_supported"`
	Challenges       []string `json:"code_challenge_methods_supported"`
	Methods          []string `json:"token_endpoint_auth_methods_supported"`
	NamesItself      bool     `json:"authorization_response_iss_parameter_supported"`
}

// resource is an MCP server's metadata, as in RFC 9728.
type resource struct {
	URL     string   `json:"resource"`
	Issuers []string `json:"authorization_servers"`
	Scopes  []string `json:"scopes_supported"`
}

// discover fills in l from what the MCP server and its authorization server publish.
// The MCP SDK's oauthex is not used: its errors quote response bodies, which may contain
// a client's secret, and it rejects a server whose metadata names its whole origin.
func (s *Source) discover(ctx context.Context, l *pendingLogin) error {
	server, err := s.findResource(ctx)
	if err != nil {
		return err
	}
	l.authority, err = s.findAuthority(ctx, server.Issuers[0])
	if err != nil {
		return err
	}
	l.client.Issuer, l.client.TokenURL, l.client.Resource = l.authority.Issuer, l.authority.TokenURL, server.URL
	if len(l.scopes) == 0 {
		l.scopes = server.Scopes
		// Some servers give no refresh token without offline_access. Sent alone, it would replace their default scopes.
		if offline := "offline_access"; len(l.scopes) > 0 && slices.Contains(l.authority.Scopes, offline) && !slices.Contains(l.scopes, offline) {
			l.scopes = append(l.scopes, offline)
		}
	}
	if l.client.ID == "" {
		return s.register(ctx, l)
	}
	// A client's secret is for the authorization server that gave it.
	if last, _ := s.read(); last.For == s.binding() && last.Client.Issuer != l.client.Issuer && s.inputs[gatewayconf.ClientSecret] != "" {
		return fmt.Errorf("the server has moved from the authorization server %.200q to %.200q: register there, and set the new client_id",
			last.Client.Issuer, l.client.Issuer)
	}
	return nil
}

var challengeParameter = regexp.MustCompile(`([\w-]+)\s*=\s*(?:"((?:[^"\\]|\\.)*)"|([^\s,"]+))`)

// challenge returns the parameters with which the server refuses a call that has no token.
func (s *Source) challenge(ctx context.Context) (map[string]string, error) {
	ping := struct {
		Version string `json:"jsonrpc"`
		ID      int    `json:"id"`
		Method  string `json:"method"`
	}{"2.0", 1, "ping"}
	header, err := s.do(ctx, call{url: s.spec.OAuth.Server, body: ping}, &struct{}{})
	if header == nil {
		return nil, err
	}
	parameters := map[string]string{}
	for _, match := range challengeParameter.FindAllStringSubmatch(strings.Join(header.Values("WWW-Authenticate"), ", "), -1) {
		parameters[strings.ToLower(match[1])] = match[2] + match[3]
	}
	return parameters, nil
}

func (s *Source) findResource(ctx context.Context) (resource, error) {
	server, err := pattern.ParseHTTPS(s.spec.OAuth.Server)
	if err != nil {
		return resource{}, err
	}
	challenge, err := s.challenge(ctx)
	if err != nil {
		return resource{}, err
	}
	origin, path := split(server)
	const wellKnown = "/.well-known/oauth-protected-resource"
	found, err := firstDocument[resource](ctx, s, challenge["resource_metadata"], origin+wellKnown+path, origin+wellKnown)
	if refused, ok := errors.AsType[serverError](err); ok && refused.status < http.StatusInternalServerError {
		// A server of the specification's first revisions is its own authority.
		found, err = resource{URL: origin + path, Issuers: []string{origin}}, nil
	}
	if err != nil {
		return found, err
	}
	// Otherwise a server could have a token for another one sent to itself.
	if named, err := pattern.ParseHTTPS(found.URL); err != nil || !covers(named, server) {
		return found, fmt.Errorf("the server's metadata is about %.200q, and not about %s", found.URL, server)
	}
	if len(found.Issuers) == 0 {
		return found, errors.New("the server's metadata names no authorization server")
	}
	if scope := challenge["scope"]; scope != "" {
		found.Scopes = strings.Fields(scope)
	}
	return found, nil
}

// split returns a URL's origin in lower case, and its path with no final slash.
func split(u *url.URL) (origin, path string) {
	return "https://" + strings.TrimSuffix(strings.ToLower(u.Host), ":443"), strings.TrimSuffix(u.EscapedPath(), "/")
}

func covers(wide, narrow *url.URL) bool {
	wideOrigin, widePath := split(wide)
	origin, path := split(narrow)
	return strings.HasPrefix(origin+path+"/", wideOrigin+widePath+"/")
}

func (s *Source) findAuthority(ctx context.Context, issuer string) (authority, error) {
	parsed, err := pattern.ParseHTTPS(issuer)
	if err != nil {
		return authority{}, fmt.Errorf("the authorization server %.200q: %w", issuer, err)
	}
	origin, path := split(parsed)
	const oauth, openID = "/.well-known/oauth-authorization-server", "/.well-known/openid-configuration"
	found, err := firstDocument[authority](ctx, s, origin+oauth+path, origin+openID+path, origin+path+openID)
	switch {
	case err != nil:
		return found, fmt.Errorf("the authorization server has no metadata: %w", err)
	case strings.TrimSuffix(found.Issuer, "/") != strings.TrimSuffix(issuer, "/"):
		return found, fmt.Errorf("the metadata of the authorization server %.200q is about another, %.200q", issuer, found.Issuer)
	case !slices.Contains(found.Challenges, "S256"):
		return found, fmt.Errorf("the authorization server %.200q does not offer PKCE with S256, which MCP requires", issuer)
	}
	for _, endpoint := range []string{found.AuthorizationURL, found.TokenURL} {
		if _, err := pattern.ParseHTTPS(endpoint); err != nil {
			return found, fmt.Errorf("the authorization server's endpoint %.200q: %w", endpoint, err)
		}
	}
	return found, nil
}

// firstDocument returns the JSON at the first address that has some.
func firstDocument[T any](ctx context.Context, s *Source, addresses ...string) (none T, err error) {
	for _, address := range slices.Compact(addresses) {
		if address == "" {
			continue
		}
		var document T
		_, err = s.do(ctx, call{url: address}, &document)
		if !errors.As(err, new(serverError)) {
			return document, err
		}
	}
	return none, err
}

// register is RFC 7591. Each login registers anew, since its redirect has a new port.
func (s *Source) register(ctx context.Context, l *pendingLogin) error {
	if l.authority.RegistrationURL == "" {
		return fmt.Errorf("%.200q does not register clients by itself: register one there with a redirect to http://127.0.0.1:PORT/callback, "+
			"set client_id, and run `postern login %s --port PORT`", l.authority.Issuer, s.name)
	}
	method := "none"
	if offered := l.authority.Methods; len(offered) > 0 && !slices.Contains(offered, method) {
		method = byPost
		if slices.Contains(offered, byBasic) {
			method = byBasic
		}
	}
	request := struct {
		Name      string   `json:"client_name"`
		Type      string   `json:"application_type"`
		Redirects []string `json:"redirect_uris"`
		Grants    []string `json:"grant_types"`
		Responses []string `json:"response_types"`
		Method    string   `json:"token_endpoint_auth_method"`
		Scope     string   `json:"scope,omitempty"`
	}{"Postern", "native", []string{l.redirect}, []string{"authorization_code", "refresh_token"}, []string{"code"}, method, strings.Join(l.scopes, " ")}
	var answer struct {
		ID     string `json:"client_id"`
		Secret string `json:"client_secret"`
		Method string `json:"token_endpoint_auth_method"`
	}
	if _, err := s.do(ctx, call{url: l.authority.RegistrationURL, body: request}, &answer); err != nil {
		return fmt.Errorf("registering as a client: %w", err)
	}
	if answer.ID == "" {
		return errors.New("registering as a client: the answer has no client_id")
	}
	s.token.vault.Learn(s.name, answer.Secret)
	l.client.ID, l.client.Secret, l.client.Method = answer.ID, answer.Secret, cmp.Or(answer.Method, method)
	return nil
}
