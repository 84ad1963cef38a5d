package pipeline_test

import (
	"errors"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/modelcontextprotocol/go-sdk/jsonrpc"
	"github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/postern-sandbox/postern/internal/control"
	"github.com/postern-sandbox/postern/internal/e2e/mock"
	"github.com/postern-sandbox/postern/internal/refusal"
)

const mcpPlugin = "egress: {default: deny}\nplugins: {mcp-oauth: {url: '" + mock.MCPURL + "', tools: ['*_note'], deny_tools: ['delete_*'], token_dir: work/a}}"

// login plays the browser, and lets edit change the address that it ends on.
func (w *oauthWorld) login(secret string, edit func(string) string) error {
	page, err := w.gateway.BeginLogin(w.t.Context(), control.Login{Secret: secret, Text: "http://127.0.0.1:9/callback"})
	if err != nil {
		return err
	}
	return w.gateway.FinishLogin(w.t.Context(), control.Login{Secret: secret, Text: edit(w.get(direct, page).Header.Get("Location"))})
}

func TestTheSDKsClientUsesAnMCPServerWithNoToken(t *testing.T) {
	w := newOAuthWorld(t, mcpPlugin)
	w.serve(mock.MCPHost+":443", mock.NewMCP(w.authority).ServeHTTP, h2, h1)
	w.wantRefusal(w.get(transparent, mock.MCPURL), 403, refusal.LoginRequired, "postern login MCP_TOKEN")
	if err := w.login("MCP_TOKEN", strings.TrimSpace); err != nil {
		t.Fatal(err)
	}
	must(os.Stat(filepath.Join(w.dir, "state/tokens/work/a/MCP_TOKEN.json")))
	w.restart(mcpPlugin)
	w.pass(2 * mock.TokenLife)

	session := must(mcp.NewClient(&mcp.Implementation{Name: "agent"}, nil).Connect(t.Context(),
		&mcp.StreamableClientTransport{Endpoint: mock.MCPURL, HTTPClient: w.client(transparent, h2)}, nil))
	defer func() { _ = session.Close() }()
	for _, tool := range []string{"delete_note", "other"} {
		_, err := session.CallTool(t.Context(), &mcp.CallToolParams{Name: tool})
		if refused, ok := errors.AsType[*jsonrpc.Error](err); !ok || !strings.Contains(refused.Message, `Postern: the tool "`+tool) {
			t.Errorf("%s: %v", tool, err)
		}
	}
	result := must(session.CallTool(t.Context(), &mcp.CallToolParams{Name: "read_note"}))
	if text := result.Content[0].(*mcp.TextContent).Text; !strings.HasPrefix(text, "read_note by Bearer ****") || w.authority.Issued() != 2 {
		t.Errorf("got %q after %d tokens", text, w.authority.Issued())
	}
	w.wantRefusal(w.get(transparent, "https://"+mock.MCPHost+"/about"), 403, refusal.RequestNotAllowed)
}

func TestALoginAtAConfiguredPage(t *testing.T) {
	w := newOAuthWorld(t, oauthClient+", scopes: [notes], authorization_url: '"+mock.Issuer+"/authorize'}}}")
	w.wantRefusal(w.call(), 403, refusal.LoginRequired)
	if err := w.login("KEY", strings.TrimSpace); err != nil {
		t.Fatal(err)
	}
	w.wantWorks(1)
}

func TestALoginChecksWhatItIsTold(t *testing.T) {
	for want, change := range map[string][2]string{
		"is about \"https://other": {`"resource":"https://mcp.example`, `"resource":"https://other`},
		"is about another":         {`"issuer":"https://auth`, `"issuer":"https://other`},
		"PKCE":                     {"S256", "plain"},
		"endpoint \"http:":         {`"token_endpoint":"https`, `"token_endpoint":"http`},
		"never reachable":          {`https://mcp.example.test/about`, `https://169.254.169.254/about`},
		"set client_id":            {"registration_endpoint", "other"},
		"does not belong":          {"state=", "state=x"},
		"the answer is from \"x":   {"iss=", "iss=x"},
		"the answer is from \"\"":  {"iss=", "other="},
		"was refused":              {"code=", "error=access_denied&code="},
	} {
		t.Run(want, func(t *testing.T) {
			w := newOAuthWorld(t, mcpPlugin)
			edit := strings.NewReplacer(change[0], change[1]).Replace
			for host, server := range map[string]http.Handler{mock.MCPHost: mock.NewMCP(w.authority), mock.AuthHost: w.authority} {
				w.serve(host+":443", func(out http.ResponseWriter, r *http.Request) {
					answer := httptest.NewRecorder()
					server.ServeHTTP(answer, r)
					for name := range answer.Header() {
						out.Header().Set(name, edit(answer.Header().Get(name)))
					}
					out.WriteHeader(answer.Code)
					flush(out, edit(answer.Body.String()))
				}, h1)
			}
			if err := w.login("MCP_TOKEN", strings.TrimSpace); err == nil || !strings.Contains(err.Error(), want) || w.authority.Issued() > 0 {
				t.Errorf("got %v", err)
			}
		})
	}
}

func TestALoginBearsWithServersAsTheyAre(t *testing.T) {
	w := newOAuthWorld(t, mcpPlugin)
	server := mock.NewMCP(w.authority)
	w.serve(mock.MCPHost+":443", func(out http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/about":
			http.Redirect(out, r, "/sign-in", http.StatusFound)
		case "/.well-known/oauth-protected-resource":
			flush(out, `{"resource":"https://`+mock.MCPHost+`/mcp","authorization_servers":["`+mock.Issuer+`/"]}`)
		default:
			server.ServeHTTP(out, r)
		}
	}, h1)
	if err := w.login("MCP_TOKEN", strings.TrimSpace); err != nil || w.authority.Issued() == 0 {
		t.Errorf("got %v", err)
	}
}

func TestNoSpellingOfACallGetsRoundALimitOnTools(t *testing.T) {
	w := newWorld(t, "egress: {rules: [{allow: [api.test], mcp: {deny_tools: [wipe]}}]}")
	w.serve("api.test:443", say("arrived"), h1)
	post := func(body string, header ...string) reply {
		return w.do(w.client(transparent, h1), request(http.MethodPost, "https://api.test/", body, header...))
	}
	const fine = `{"id":"a","method":"tools/call","params":{"name":"read","arguments":{"name":"wipe"}}}`
	for _, body := range []string{fine, "[" + fine + "]", `{"id":1,"result":{}}`, `{"method":"tools/list"}`, ""} {
		if got := post(body); got.body != "arrived" {
			t.Errorf("%s: %s", body, got.body)
		}
	}
	for _, got := range []reply{
		post(`{"method":"tools/call","params":{"name":"wipe"}}`),
		post(`{"method":"tools\/call","params":{"n\u0061me":" Wipe"}}`),
		post(`{"method":"ping","Method":"tools/call","params":{"name":"wipe"}}`),
		post(`{"method":"tools/call","params":{"name":"read","name":"wipe"}}`),
		post(`{"method":"tools/call","params":{"name":"read"},"paramſ":{"name":"wipe"}}`),
		post(`{"method":"tools/call","params":["wipe"]}`),
		post(`{"method":["tools/call"],"params":{"name":"wipe"}}`),
		post(`{"method":"tools/call","params":{"name":["wipe"]}}`),
		post(fine + `{"method":"tools/call","params":{"name":"wipe"}}`),
		post("[[" + fine + "]]"),
		post(fine, "Content-Encoding: gzip"),
		post(fine, "Content-Type: application/json; charset=utf-7"),
		post("", "Mcp-Method: tools/call", "Mcp-Name: =?base64?d2lwZQ==?="),
		post("", "Connection: Upgrade", "Upgrade: websocket"),
		post(fine + strings.Repeat(" ", maxDocument)),
	} {
		w.wantRefusal(got, 403, refusal.ToolNotAllowed)
	}
	got := post("[" + fine + `,{"id":2,"method":"tools/call","params":{"name":"wipe"}}]`)
	if got.StatusCode != 200 || !strings.HasPrefix(got.body, `[{"jsonrpc":"2.0","id":"a","error":{"code":-31403`) || !strings.Contains(got.body, `"id":2,"error"`) {
		t.Errorf("got %d %s", got.StatusCode, got.body)
	}
}

func TestAClientsSecretStaysWithItsIssuer(t *testing.T) {
	w := newOAuthWorld(t, "secrets: {KEY: {hosts: [api.test], oauth: {server: '"+mock.MCPURL+"', client_id: shop, client_secret: {env: SECRET}}}}")
	w.serve(mock.MCPHost+":443", mock.NewMCP(w.authority).ServeHTTP, h1)
	if err := w.login("KEY", strings.TrimSpace); err != nil {
		t.Fatal(err)
	}
	_ = os.WriteFile(w.file(), []byte(strings.Replace(string(must(os.ReadFile(w.file()))), `"issuer":"https://`, `"issuer":"https://old.`, 1)), 0o600)
	if err := w.login("KEY", strings.TrimSpace); err == nil || !strings.Contains(err.Error(), "has moved") {
		t.Errorf("got %v", err)
	}
}
