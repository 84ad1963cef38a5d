package pipeline_test

import (
	"crypto/rand"
	"crypto/rsa"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/postern-sandbox/postern/internal/e2e/mock"
	"github.com/postern-sandbox/postern/internal/refusal"
	"github.com/postern-sandbox/postern/internal/secret"
)

// peer returns a client whose connections come in on that peer's listener.
func (w *world) peer(name string) *http.Client {
	l := listen(w.t)
	go func() { _ = w.gateway.ServeProxy(l, name, "") }()
	transport := &http.Transport{Proxy: http.ProxyURL(&url.URL{Host: l.Addr().String()}), TLSClientConfig: &tls.Config{RootCAs: w.roots}}
	w.t.Cleanup(transport.CloseIdleConnections)
	return &http.Client{Transport: transport, Timeout: patient}
}

func TestEachKindOfSecretServesOnlyItsPeers(t *testing.T) {
	w := newWorld(t, "")
	appKey := pem.EncodeToMemory(&pem.Block{Type: "RSA PRIVATE KEY", Bytes: x509.MarshalPKCS1PrivateKey(must(rsa.GenerateKey(rand.Reader, 1024)))})
	w.values["SECRET"], w.values["APP"] = "the-other-half", must(secret.Clean("APP", appKey))
	var calls atomic.Int64
	serve := func(out http.ResponseWriter, r *http.Request) {
		calls.Add(1)
		out.Header().Set("Content-Type", "application/json")
		fmt.Fprintf(out, `{"access_token":"%s1","token":"%[1]s2","expires_at":%q}`, mock.TokenPrefix, time.Now().Add(time.Hour).Format(time.RFC3339))
	}
	w.serve("api.test:443", serve, h1)
	w.serve("other.test:443", serve, h1)
	clients := map[string]*http.Client{}
	for _, name := range []string{"agent", "dind", "lists", "other"} {
		clients[name] = w.peer(name)
	}
	const bearer = "Authorization: Bearer " + placeholder
	for _, kind := range []struct{ keys, path, body, header string }{
		{keys: "headers: [Authorization]", header: bearer},
		{keys: "query: [key]", path: "?key=" + placeholder},
		{keys: "path: ['/bot{secret}/']", path: "bot" + placeholder + "/"},
		{keys: "form: [key]", body: "key=" + placeholder, header: "Content-Type: application/x-www-form-urlencoded"},
		{keys: "set: {X-Key: '{secret}'}", header: "X-Key: theirs"},
		{keys: "oauth: {token_url: 'https://other.test/token', client_id: shop, client_secret: {env: SECRET}}", header: bearer},
		{keys: "github_app: {app_id: '1', installation: 2, private_key: {env: APP}, api_url: 'https://other.test'}", header: bearer},
		{keys: "aws: {secret_access_key: {env: SECRET}}",
			header: "Authorization: AWS4-HMAC-SHA256 Credential=" + placeholder + "/20200101/eu-west-1/s3/aws4_request, SignedHeaders=host, Signature=00"},
	} {
		const services = "services: {lists: {image: a, egress: true, secrets: [KEY]}, other: {image: a, egress: true}}\n"
		// Each refused peer has the key that its refusal must name.
		for scopes, refused := range map[string]map[string]string{
			"plugins: {docker: true}":                       {"other": "services.other.secrets"},
			"plugins: {docker: {secrets: []}}":              {"other": "services.other.secrets", "dind": "option secrets of the plugin docker"},
			"plugins: {docker: true}\nagent: {secrets: []}": {"other": "services.other.secrets", "dind": "docker.secrets", "agent": "agent.secrets"},
		} {
			w.apply("secrets: {KEY: {hosts: [api.test], " + kind.keys + "}}\n" + services + scopes)
			for name, client := range clients {
				req := request(http.MethodPost, "https://api.test/"+kind.path, kind.body)
				if kind.header != "" {
					req = request(http.MethodPost, req.URL.String(), kind.body, kind.header)
				}
				before := calls.Load()
				got := w.do(client, req)
				if fix := refused[name]; fix == "" && got.StatusCode != http.StatusOK ||
					fix != "" && (got.code() != refusal.SecretNotAllowed || !strings.Contains(got.body, fix) || calls.Load() != before) {
					t.Errorf("%s, %q: the %s got %d %s", kind.keys, scopes, name, got.StatusCode, got.body)
				}
			}
		}
	}
}

func TestPeersShareAHostWithTheirOwnSecrets(t *testing.T) {
	w := newWorld(t, "")
	w.values["ADMIN"] = "the-administrators-key"
	w.serve("api.test:443", func(out http.ResponseWriter, r *http.Request) {
		fmt.Fprint(out, map[string]string{"": "nobody", realKey: "reader", w.values["ADMIN"]: "administrator"}[r.Header.Get("X-Key")])
	}, h1)
	const peers = "agent: {secrets: [KEY]}\nservices: {tool: {image: a, egress: true, secrets: [ADMIN]}}\n"
	agent, tool := w.peer("agent"), w.peer("tool")
	w.apply(peers + "secrets: {KEY: &both {hosts: [api.test], set: {X-Key: '{secret}'}}, ADMIN: *both}")
	for client, want := range map[*http.Client]string{agent: "reader", tool: "administrator"} {
		if got := w.do(client, request(http.MethodGet, "https://api.test/", "")); got.body != want {
			t.Errorf("got %s, want %s", got.body, want)
		}
	}
	w.apply(peers + "secrets: {KEY: {hosts: [api.test], headers: [X-Key], exclusive: true}, ADMIN: {hosts: [other.test]}}")
	if got := w.do(tool, request(http.MethodGet, "https://api.test/", "")); got.body != "nobody" {
		t.Errorf("with no credential got %s", got.body)
	}
	w.wantRefusal(w.do(tool, request(http.MethodGet, "https://api.test/", "", "X-Key: theirs")), 403, refusal.ForeignCredential)
}

func TestAReloadEndsTheRequestsOfAPeerThatLostTheSecret(t *testing.T) {
	w := newWorld(t, bound+"plugins: {docker: true}")
	proceed := make(chan bool)
	w.serve("api.test:443", func(out http.ResponseWriter, _ *http.Request) {
		flush(out, "start.")
		<-proceed
		flush(out, "end.")
	}, h1)
	bodies := map[string]io.Reader{}
	for _, name := range []string{"agent", "dind"} {
		resp := must(w.peer(name).Do(request(http.MethodGet, "https://api.test/", "", "Authorization: Bearer "+placeholder)))
		defer func() { _ = resp.Body.Close() }()
		wantText(t, resp.Body, "start.")
		bodies[name] = resp.Body
	}
	w.apply(bound + "plugins: {docker: {secrets: []}}")
	defer wantText(t, bodies["agent"], "end.")
	defer close(proceed)
	if e := w.eventWith(refusal.SecretNotAllowed); e.Peer != "dind" {
		t.Errorf("the log has %+v", e)
	}
	if rest, err := io.ReadAll(bodies["dind"]); err == nil || len(rest) > 0 {
		t.Errorf("the container's response went on: %q, %v", rest, err)
	}
}

func TestASetupFromBeforeSecretsHadPeersServesThemAll(t *testing.T) {
	w := newWorld(t, "")
	w.serve("api.test:443", func(out http.ResponseWriter, r *http.Request) { fmt.Fprint(out, r.Header.Get("X-Api-Key") == realKey) }, h1)
	stored := w.setup(bound)
	key := stored.Config.Secrets["KEY"]
	key.Peers = nil
	stored.Config.Secrets["KEY"] = key
	if err := w.gateway.Apply(stored); err != nil {
		t.Fatal(err)
	}
	if got := w.do(w.peer("tool"), request(http.MethodGet, "https://api.test/", "", "X-Api-Key: "+placeholder)); got.body != "true" {
		t.Errorf("got %s", got.body)
	}
}
