package pipeline_test

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/postern-sandbox/postern/internal/control"
	"github.com/postern-sandbox/postern/internal/e2e/mock"
	"github.com/postern-sandbox/postern/internal/refusal"
)

const (
	firstRefresh = mock.TokenPrefix + "first-refresh"
	spareRefresh = mock.TokenPrefix + "spare-refresh"
	oauthClient  = "egress: {default: deny}\nsecrets: {KEY: {hosts: [api.test], oauth: {token_url: '" + mock.Issuer + "/token', client_id: shop, client_secret: {env: SECRET}"
	byRefresh    = oauthClient + ", refresh_token: {env: REFRESH}}}}"
)

type oauthWorld struct {
	*world
	authority *mock.Authority
	// seen holds the tokens that api.test has accepted. It echoes the one under /echo/ too.
	seen sync.Map
}

func newOAuthWorld(t *testing.T, yaml string) *oauthWorld {
	w := &oauthWorld{world: newWorld(t, "")}
	w.values = map[string]string{"SECRET": realKey, "REFRESH": firstRefresh}
	w.authority = mock.NewAuthority(w.now, firstRefresh, spareRefresh)
	w.authority.Secret = realKey
	w.addRecords(mock.AuthHost+". 60 A 203.0.113.20", mock.MCPHost+". 60 A 203.0.113.21")
	w.serve(mock.AuthHost+":443", w.authority.ServeHTTP, h1)
	w.serve("api.test:443", func(out http.ResponseWriter, r *http.Request) {
		token := strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer ")
		if _, err := w.authority.Verify(r.Context(), token, r); err != nil {
			out.WriteHeader(http.StatusUnauthorized)
		}
		w.seen.Store(token, true)
		w.seen.Range(func(token, _ any) bool { fmt.Fprintln(out, token); return true })
	}, h2)
	w.apply(yaml)
	return w
}

func (w *oauthWorld) call() reply {
	w.t.Helper()
	return w.get(transparent, "https://api.test/", "Authorization: Bearer "+placeholder)
}

func (w *oauthWorld) wantWorks(issued int) {
	w.t.Helper()
	if got := w.call(); got.StatusCode != http.StatusOK || strings.Trim(got.body, "*\n") != "" || w.authority.Issued() != issued {
		w.t.Fatalf("got %d %q after %d tokens, want 200, all masked, after %d", got.StatusCode, got.body, w.authority.Issued(), issued)
	}
}

func (w *oauthWorld) pass(d time.Duration) { w.ahead.Add(int64(d)) }
func (w *oauthWorld) file() string         { return filepath.Join(w.dir, "state", "tokens", "KEY.json") }

func (w *oauthWorld) restart(yaml string) {
	_ = w.gateway.Close()
	w.start(yaml)
}

func TestManyRequestsOverAnExpiryCauseOneRefresh(t *testing.T) {
	for name, yaml := range map[string]string{"refresh token": byRefresh, "client credentials": oauthClient + "}}}"} {
		t.Run(name, func(t *testing.T) {
			w := newOAuthWorld(t, yaml)
			w.wantWorks(1)
			client := w.client(explicit, h2)
			// The first is shortly before the token's end, and the second long after the next one's.
			for i, wait := range []time.Duration{mock.TokenLife - time.Minute, 2 * mock.TokenLife} {
				w.pass(wait)
				var all sync.WaitGroup
				for range 200 {
					all.Go(func() {
						resp, err := client.Do(request(http.MethodGet, "https://api.test/", "", "Authorization: Bearer "+placeholder))
						if err != nil || resp.StatusCode != http.StatusOK || resp.Body.Close() != nil {
							t.Errorf("got %v, %v", resp, err)
						}
					})
				}
				all.Wait()
				w.wantWorks(i + 2)
			}
			if e := w.event(func(e event) bool { return e.Host == mock.AuthHost }); e.Peer != "gateway" || e.Rule != "secret KEY" {
				t.Errorf("the log has %+v", e)
			}
			w.wantRefusal(w.get(transparent, mock.Issuer+"/token"), 403, refusal.HostNotAllowed)
		})
	}
}

func TestARestartOrReloadKeepsTheRotatedToken(t *testing.T) {
	w := newOAuthWorld(t, byRefresh)
	w.wantWorks(1)
	if info := must(os.Stat(w.file())); info.Mode() != 0o600 || strings.Contains(string(must(os.ReadFile(w.file()))), realKey[:10]) {
		t.Errorf("the file has mode %v, or the configured secret", info.Mode())
	}
	w.apply(byRefresh)
	w.restart(byRefresh)
	w.wantWorks(1)
	w.pass(2 * mock.TokenLife)
	w.wantWorks(2)

	w.values["REFRESH"] = spareRefresh
	w.apply(byRefresh)
	w.wantWorks(3)
}

func TestAGrantGoesToNoOtherServer(t *testing.T) {
	w := newOAuthWorld(t, byRefresh)
	w.wantWorks(1)
	got := make(chan string, 2)
	w.serve("other.test:443", func(_ http.ResponseWriter, r *http.Request) { got <- r.PostFormValue("refresh_token") }, h1)
	w.apply(strings.Replace(byRefresh, mock.AuthHost, "other.test", 1))
	w.wantRefusal(w.call(), 502, refusal.TokenUnavailable)
	if token := receive(t, "the refresh", got); token != firstRefresh {
		t.Errorf("it got %q", token)
	}
	w.apply(byRefresh)
	w.wantWorks(1)
}

func TestARevokedGrantAsksForALogin(t *testing.T) {
	w := newOAuthWorld(t, byRefresh)
	w.wantWorks(1)
	w.authority.Revoke()
	for range 3 { // a 401 has the token renewed, but not at the agent's pace
		if got := w.call(); got.StatusCode != http.StatusUnauthorized {
			t.Fatalf("got %d %s", got.StatusCode, got.body)
		}
	}
	w.pass(time.Minute)
	w.call()
	got := w.call()
	w.wantRefusal(got, 403, refusal.LoginRequired, "postern login KEY", "invalid_grant")
	if strings.Contains(got.body, mock.TokenPrefix) {
		t.Errorf("the refusal holds a token: %s", got.body)
	}
	calls := strings.Count(w.log.String(), `"peer":"gateway"`)
	w.call()
	if strings.Count(w.log.String(), `"peer":"gateway"`) != calls {
		t.Error("each request calls the token endpoint")
	}
}

func TestOne401DoesNotEndALoginThatCannotBeRenewed(t *testing.T) {
	w := newOAuthWorld(t, byRefresh)
	w.wantWorks(1)
	_ = os.WriteFile(w.file(), regexp.MustCompile(`("refresh_token": ?")[^"]+`).ReplaceAll(must(os.ReadFile(w.file())), []byte("$1")), 0o600)
	w.restart(byRefresh)
	w.serve("api.test:443", func(out http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/closed" {
			out.WriteHeader(http.StatusUnauthorized)
		}
	}, h1)
	w.wantWorks(1)
	w.pass(time.Minute)
	w.get(transparent, "https://api.test/closed", "Authorization: Bearer "+placeholder)
	w.wantRefusal(w.call(), 403, refusal.LoginRequired, "postern login KEY")
	w.pass(5 * time.Second)
	w.wantWorks(1)
}

func TestATokenIsNotUsedUntilItIsStored(t *testing.T) {
	w := newOAuthWorld(t, byRefresh)
	w.serve(mock.AuthHost+":443", func(out http.ResponseWriter, r *http.Request) {
		_ = os.MkdirAll(w.file(), 0o700) // which no file can replace
		w.authority.ServeHTTP(out, r)
	}, h1)
	w.wantRefusal(w.call(), 502, refusal.TokenUnavailable, "cannot be stored")
	w.serve(mock.AuthHost+":443", w.authority.ServeHTTP, h1)
	_ = os.Remove(w.file())
	w.pass(2 * mock.TokenLife)
	w.wantWorks(2) // by the rotated token, which only memory had
}

func TestADamagedGrantStaysUntilALogin(t *testing.T) {
	w := newOAuthWorld(t, byRefresh)
	w.wantWorks(1)
	whole := must(os.ReadFile(w.file()))
	for text, want := range map[string]string{string(whole[:len(whole)-9]): "damaged", "": "damaged", `{"version":2}`: "format 2"} {
		_ = os.WriteFile(w.file(), []byte(text), 0o600)
		w.restart(byRefresh)
		w.wantRefusal(w.call(), 403, refusal.LoginRequired, want)
		if string(must(os.ReadFile(w.file()))) != text {
			t.Error("the file was replaced")
		}
	}
	if err := w.gateway.FinishLogin(t.Context(), control.Login{Secret: "KEY", Text: mock.TokenPrefix + "wrong"}); err == nil || strings.Contains(err.Error(), "wrong") {
		t.Errorf("with a wrong token: %v", err)
	}
	if err := w.gateway.FinishLogin(t.Context(), control.Login{Secret: "KEY", Text: spareRefresh}); err != nil {
		t.Fatal(err)
	}
	w.seen.Clear()
	w.wantWorks(2)
}

func TestTheOldTokenServesWhileTheServerIsDown(t *testing.T) {
	w := newOAuthWorld(t, byRefresh)
	w.wantWorks(1)
	w.serve(mock.AuthHost+":443", func(out http.ResponseWriter, _ *http.Request) { out.WriteHeader(503) }, h1)
	w.pass(mock.TokenLife - time.Minute)
	w.wantWorks(1)
	w.pass(time.Hour)
	w.wantRefusal(w.call(), 502, refusal.TokenUnavailable, "503")
}

func TestTokenEndpointsAreGuarded(t *testing.T) {
	w := newOAuthWorld(t, byRefresh)
	w.addRecords("inner.test. 60 A 10.0.0.1", "meta.test. 60 A 169.254.169.254")
	w.serve("other.test:443", func(out http.ResponseWriter, r *http.Request) {
		http.Redirect(out, r, mock.Issuer+"/token", http.StatusTemporaryRedirect)
	}, h1)
	w.serve("denied.test:443", func(out http.ResponseWriter, _ *http.Request) {
		out.Header().Set("Content-Type", "application/json")
		_, _ = io.WriteString(out, `{"access_token":"a\r\nX-Injected: 1"}`)
	}, h1)
	for host, want := range map[string]string{"inner.test": "private", "meta.test": "never reachable", "other.test": "redirect", "denied.test": "line break"} {
		w.apply(strings.Replace(byRefresh, mock.AuthHost, host, 1))
		w.wantRefusal(w.call(), 502, refusal.TokenUnavailable, want)
	}
	for _, to := range w.dials() {
		if last := to.Addr().As4()[3]; last != 2 && last != 3 {
			t.Errorf("dialled %s", to)
		}
	}

	setup := w.setup(byRefresh)
	setup.Config.Secrets["KEY"].OAuth.TokenURL = "http://" + mock.AuthHost + "/tenant/token"
	if err := w.gateway.Apply(setup); err != nil {
		t.Fatal(err)
	}
	w.wantRefusal(w.call(), 502, refusal.TokenUnavailable, "https")
	setup.Config.Secrets["KEY"].OAuth.TokenDir = "../out"
	if err := w.gateway.Apply(setup); err == nil {
		t.Error("a token_dir outside the store was taken")
	}
	delete(w.values, "SECRET")
	w.apply(byRefresh)
	w.wantRefusal(w.call(), 403, refusal.SecretMissing, "SECRET")
}
