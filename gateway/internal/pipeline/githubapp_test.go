package pipeline_test

import (
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/postern-sandbox/postern/gateway/internal/mask"
	"github.com/postern-sandbox/postern/internal/e2e/mock"
	"github.com/postern-sandbox/postern/internal/secret"
)

func TestAnAppsTokenServesTheAPIAndGit(t *testing.T) {
	w := newWorld(t, "")
	key := must(rsa.GenerateKey(rand.Reader, 2048))
	file := pem.EncodeToMemory(&pem.Block{Type: "RSA PRIVATE KEY", Bytes: x509.MarshalPKCS1PrivateKey(key)})
	w.values["GITHUB_APP_PRIVATE_KEY"] = must(secret.Clean("key", file))
	const plugin = "plugins: {github: {app_id: 123, app_repos: [acme/shop, acme/lib], app_permissions: ['contents:write']}}"
	w.apply(plugin)

	isApp := func(r *http.Request) bool {
		parts := strings.Split(strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer "), ".")
		var claims struct {
			Iss      string
			Iat, Exp int64
		}
		_ = json.Unmarshal(must(base64.RawURLEncoding.DecodeString(parts[1])), &claims)
		sum, now := sha256.Sum256([]byte(parts[0]+"."+parts[1])), w.now().Unix()
		return rsa.VerifyPKCS1v15(&key.PublicKey, crypto.SHA256, sum[:], must(base64.RawURLEncoding.DecodeString(parts[2]))) == nil &&
			claims.Iss == "123" && claims.Iat < now && now < claims.Exp && claims.Exp <= now+600
	}
	var issued atomic.Int64
	var down atomic.Bool
	token := func() string { return fmt.Sprint(mock.TokenPrefix, strings.Repeat("long", 130), issued.Load()) }
	github := func(out http.ResponseWriter, r *http.Request) {
		_, password, _ := r.BasicAuth()
		switch body := string(must(io.ReadAll(r.Body))); {
		case down.Load() && r.URL.Path != "/user":
			out.WriteHeader(http.StatusServiceUnavailable)
		case r.URL.Path == "/repos/acme/shop/installation" && isApp(r):
			flush(out, `{"id":9}`)
		case r.URL.Path == "/app/installations/9/access_tokens" && isApp(r) && body == `{"repositories":["shop","lib"],"permissions":{"contents":"write"}}`:
			issued.Add(1)
			fmt.Fprintf(out, `{"token":%q,"expires_at":%q}`, token(), time.Now().Add(time.Hour).Format(time.RFC3339))
		case r.Header.Get("Authorization") == "token "+token() || password == token():
			flush(out, "hello "+token())
		default:
			http.Error(out, body, http.StatusUnauthorized)
		}
	}
	w.addRecords("api.github.com. 60 A 203.0.113.40", "github.com. 60 A 203.0.113.41")
	w.serve("api.github.com:443", github, h2)
	w.serve("github.com:443", github, h2)
	for round := range int64(2) {
		for _, got := range []reply{
			w.get(transparent, "https://api.github.com/repos/acme/shop", "Authorization: token ghp_postern_placeholder"),
			w.get(transparent, "https://github.com/acme/shop.git/info/refs?service=git-upload-pack",
				"Authorization: Basic "+base64.StdEncoding.EncodeToString([]byte("x-access-token:ghp_postern_placeholder"))),
		} {
			if strings.TrimRight(got.body, "*") != "hello " || issued.Load() != round+1 {
				t.Errorf("got %s after %d tokens", got.body, issued.Load())
			}
		}
		w.ahead.Add(int64(58 * time.Minute))
	}

	down.Store(true)
	for range mask.MaxMinted + 1 { // each failed renewal adds an assertion to the masks
		w.ahead.Add(int64(5 * time.Second))
		if got := w.get(transparent, "https://api.github.com/user", "Authorization: token ghp_postern_placeholder"); strings.TrimRight(got.body, "*") != "hello " {
			t.Fatalf("while renewals fail, got %.40s", got.body)
		}
	}

	w.values["GITHUB_APP_PRIVATE_KEY"] = "ghp_not_a_key"
	if err := w.gateway.Apply(w.setup(plugin)); err == nil || !strings.Contains(err.Error(), "GITHUB_APP_PRIVATE_KEY is not an RSA private key") {
		t.Errorf("got %v", err)
	}
}
