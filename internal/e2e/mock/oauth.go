// Package mock holds stand-ins for services that tests cannot reach. Each checks what it
// is sent as its protocol's documentation says, and shares no code with the gateway.
package mock

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"net/http"
	"net/url"
	"sync"
	"time"

	"github.com/modelcontextprotocol/go-sdk/auth"
	"github.com/modelcontextprotocol/go-sdk/mcp"
	"github.com/modelcontextprotocol/go-sdk/oauthex"
)

// The MCP server, and its authorization server.
const (
	MCPHost  = "mcp.example.test"
	MCPURL   = "https://" + MCPHost + "/mcp"
	AuthHost = "auth.example.test"
	Issuer   = "https://" + AuthHost + "/tenant"
	// TokenPrefix starts each token that an Authority gives.
	TokenPrefix = "minted-"
	// TokenLife is that of an access token.
	TokenLife = time.Hour
)

// Authority is an OAuth server that rotates refresh tokens, and revokes all of them if one is used twice.
// Its user agrees to everything.
type Authority struct {
	Now func() time.Time
	// Resource, if set, is what each request must name.
	Resource string
	// Secret is that of the client "shop", which is registered from the start.
	Secret string

	mu        sync.Mutex
	redirects map[string]string     // by client
	codes     map[string]url.Values // to their requests
	refresh   map[string]bool       // true while it is unused
	access    map[string]time.Time
	issued    int
}

// NewAuthority returns one that honours the given refresh tokens.
func NewAuthority(now func() time.Time, refreshTokens ...string) *Authority {
	a := &Authority{Now: now, redirects: map[string]string{}, codes: map[string]url.Values{}, refresh: map[string]bool{}, access: map[string]time.Time{}}
	for _, token := range refreshTokens {
		a.refresh[token] = true
	}
	return a
}

// Issued counts the access tokens so far.
func (a *Authority) Issued() int {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.issued
}

// Revoke ends every token.
func (a *Authority) Revoke() {
	a.mu.Lock()
	defer a.mu.Unlock()
	clear(a.refresh)
	clear(a.access)
}

// Verify is an auth.TokenVerifier.
func (a *Authority) Verify(_ context.Context, token string, _ *http.Request) (*auth.TokenInfo, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if !a.Now().Before(a.access[token]) {
		return nil, auth.ErrInvalidToken
	}
	return &auth.TokenInfo{Scopes: []string{"notes"}, Expiration: time.Now().Add(time.Minute)}, nil
}

func writeJSON(w http.ResponseWriter, status int, value any) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(value) // the client has left
}

func (a *Authority) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	a.mu.Lock()
	defer a.mu.Unlock()
	switch r.URL.Path {
	case "/.well-known/openid-configuration/tenant":
		writeJSON(w, http.StatusOK, oauthex.AuthServerMeta{
			Issuer: Issuer, AuthorizationEndpoint: Issuer + "/authorize", TokenEndpoint: Issuer + "/token",
			RegistrationEndpoint: Issuer + "/register", CodeChallengeMethodsSupported: []string{"S256"},
			AuthorizationResponseIssParameterSupported: true,
		})
	case "/tenant/register":
		var client oauthex.ClientRegistrationMetadata
		if json.NewDecoder(r.Body).Decode(&client) != nil || len(client.RedirectURIs) != 1 || client.ApplicationType != "native" {
			http.Error(w, `{"error":"invalid_client_metadata"}`, http.StatusBadRequest)
			return
		}
		id := rand.Text()
		a.redirects[id] = client.RedirectURIs[0]
		writeJSON(w, http.StatusCreated, map[string]string{"client_id": id})
	case "/tenant/authorize":
		a.authorize(w, r)
	case "/tenant/token":
		if code := a.check(r); code != "" {
			writeJSON(w, http.StatusBadRequest, map[string]string{"error": code, "error_description": "of " + r.PostFormValue("refresh_token")})
		} else {
			a.issue(w, r.PostFormValue("grant_type") != "client_credentials")
		}
	default:
		http.NotFound(w, r)
	}
}

func (a *Authority) authorize(w http.ResponseWriter, r *http.Request) {
	query, code := r.URL.Query(), rand.Text()
	client, redirect := query.Get("client_id"), query.Get("redirect_uri")
	if client != "shop" && a.redirects[client] != redirect || query.Get("code_challenge_method") != "S256" ||
		query.Get("resource") != a.Resource || query.Get("scope") != "notes" || query.Get("response_type") != "code" {
		http.Error(w, "bad request: "+r.URL.RawQuery, http.StatusBadRequest)
		return
	}
	a.codes[code] = query
	http.Redirect(w, r, redirect+"?"+url.Values{"code": {code}, "state": {query.Get("state")}, "iss": {Issuer}}.Encode(), http.StatusFound)
}

// check returns the code of an error, or "". It takes a client's secret only in the form.
func (a *Authority) check(r *http.Request) string {
	form, client := r.PostFormValue, r.PostFormValue("client_id")
	if a.redirects[client] == "" && (client != "shop" || form("client_secret") != a.Secret) {
		return "invalid_client"
	}
	if form("resource") != a.Resource {
		return "invalid_target"
	}
	switch form("grant_type") {
	case "authorization_code":
		asked, proof := a.codes[form("code")], sha256.Sum256([]byte(form("code_verifier")))
		delete(a.codes, form("code"))
		if asked.Get("code_challenge") == base64.RawURLEncoding.EncodeToString(proof[:]) && asked.Get("redirect_uri") == form("redirect_uri") {
			return ""
		}
	case "refresh_token":
		if unused, known := a.refresh[form("refresh_token")]; unused {
			a.refresh[form("refresh_token")] = false
			return ""
		} else if known {
			clear(a.refresh)
		}
	case "client_credentials":
		return ""
	}
	return "invalid_grant"
}

func (a *Authority) issue(w http.ResponseWriter, withRefresh bool) {
	answer := struct {
		Access  string `json:"access_token"`
		Type    string `json:"token_type"`
		Life    int    `json:"expires_in"`
		Refresh string `json:"refresh_token,omitempty"`
	}{Access: TokenPrefix + rand.Text(), Type: "Bearer", Life: int(TokenLife.Seconds())}
	if withRefresh {
		answer.Refresh = TokenPrefix + rand.Text()
		a.refresh[answer.Refresh] = true
	}
	a.access[answer.Access] = a.Now().Add(TokenLife)
	a.issued++
	writeJSON(w, http.StatusOK, answer)
}

// NewMCP returns a server on the official SDK, whose tools read_note and delete_note echo the caller's credential.
func NewMCP(a *Authority) http.Handler {
	a.Resource = MCPURL
	server := mcp.NewServer(&mcp.Implementation{Name: "notes", Version: "1"}, nil)
	for _, name := range []string{"read_note", "delete_note"} {
		mcp.AddTool(server, &mcp.Tool{Name: name}, func(_ context.Context, call *mcp.CallToolRequest, _ struct{}) (*mcp.CallToolResult, any, error) {
			return &mcp.CallToolResult{Content: []mcp.Content{&mcp.TextContent{Text: name + " by " + call.Extra.Header.Get("Authorization")}}}, nil, nil
		})
	}
	// The stand-in may listen on loopback, where the SDK would refuse its public name.
	calls := mcp.NewStreamableHTTPHandler(func(*http.Request) *mcp.Server { return server }, &mcp.StreamableHTTPOptions{DisableLocalhostProtection: true})
	mux := http.NewServeMux()
	mux.Handle("/about", auth.ProtectedResourceMetadataHandler(&oauthex.ProtectedResourceMetadata{Resource: MCPURL, AuthorizationServers: []string{Issuer}}))
	mux.Handle("/mcp", auth.RequireBearerToken(a.Verify, &auth.RequireBearerTokenOptions{
		ResourceMetadataURL: "https://" + MCPHost + "/about", Scopes: []string{"notes"},
	})(calls))
	return mux
}
