package mint

import (
	"errors"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/postern-sandbox/postern/internal/e2e/mock"
	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/refusal"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// project is a folder of logins, and a server that rotates refresh tokens and revokes them all on reuse.
type project struct {
	t         *testing.T
	dir       string
	authority *mock.Authority
	server    *httptest.Server
	ahead     atomic.Int64
	// duringCall, if set, runs in each call of the token endpoint.
	duringCall atomic.Pointer[func()]
}

func newProject(t *testing.T) *project {
	p := &project{t: t, dir: t.TempDir()}
	p.authority = mock.NewAuthority(p.now, "first", "second")
	p.server = httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if hook := p.duringCall.Load(); hook != nil {
			(*hook)()
		}
		p.authority.ServeHTTP(w, r)
	}))
	t.Cleanup(p.server.Close)
	return p
}

func (p *project) now() time.Time { return time.Now().Add(time.Duration(p.ahead.Load())) }
func (p *project) expire()        { p.ahead.Add(int64(2 * mock.TokenLife)) }

// gateway starts a gateway that is configured with this refresh token.
func (p *project) gateway(refreshToken string) *Source {
	spec := gatewayconf.Secret{
		OAuth:  &gatewayconf.OAuth{TokenURL: p.server.URL + "/tenant/token", ClientID: "shop"},
		Inputs: map[string]string{gatewayconf.RefreshToken: "REFRESH"},
	}
	vault := &Vault{Dir: p.dir, Now: p.now, Learn: func(string, ...string) {}, Renewed: func(string, error) {}}
	p.t.Cleanup(vault.Close)
	source, err := vault.Source("KEY", spec, map[string]string{"REFRESH": refreshToken}, p.server.Client())
	check(p.t, err)
	source.Activate()
	return source
}

// wantWorking asks all gateways for a token at once.
func (p *project) wantWorking(issued int, gateways ...*Source) {
	p.t.Helper()
	var all sync.WaitGroup
	for _, gateway := range gateways {
		all.Go(func() {
			token, refused := gateway.Value(p.t.Context())
			if _, err := p.authority.Verify(p.t.Context(), token, nil); err != nil {
				p.t.Errorf("the server does not accept the token %q: %v", token, refused)
			}
		})
	}
	all.Wait()
	if got := p.authority.Issued(); got != issued {
		p.t.Fatalf("the server has issued %d tokens, want %d", got, issued)
	}
}

func TestGatewaysThatShareALoginRenewItOnce(t *testing.T) {
	p := newProject(t)
	var gateways []*Source
	for range 30 {
		gateways = append(gateways, p.gateway("first"))
	}
	for round := range 4 {
		p.wantWorking(round+1, gateways...)
		p.expire()
	}
}

func TestALoginReachesTheOtherGatewaysAtOnce(t *testing.T) {
	p := newProject(t)
	a, working, refused := p.gateway("first"), p.gateway("first"), p.gateway("first")
	p.wantWorking(1, a, refused)
	p.expire()
	p.wantWorking(2, working)
	check(t, os.WriteFile(a.path(), []byte("damaged"), 0o600))
	if _, r := refused.Value(t.Context()); r == nil || r.Code != refusal.LoginRequired {
		t.Fatalf("got %v", r)
	}
	check(t, a.FinishLogin(t.Context(), "second"))
	want, _ := a.Value(t.Context())
	for _, other := range []*Source{working, refused} {
		if got, r := other.Value(t.Context()); got != want || want == "" {
			t.Errorf("got %q (%v), want %q", got, r, want)
		}
	}
}

func TestAGatewayWithAnOlderRefreshTokenFollowsTheNewerOne(t *testing.T) {
	p := newProject(t)
	older := p.gateway("first")
	p.wantWorking(1, older)
	newer := p.gateway("second")
	p.wantWorking(2, newer)
	p.expire()
	p.wantWorking(3, older)
	p.expire()
	p.wantWorking(4, p.gateway("second"), older, newer)
}

func TestNoGatewayUsesASpentTokenWhileItsSuccessorIsUnsaved(t *testing.T) {
	p := newProject(t)
	a, b := p.gateway("first"), p.gateway("first")
	block := func() { _ = os.Mkdir(a.path(), 0o700) } // no file can replace a folder
	p.duringCall.Store(&block)
	if token, _ := a.Value(t.Context()); token != "" {
		t.Fatal("a token was used before it was stored")
	}
	p.duringCall.Store(nil)
	check(t, os.Remove(a.path()))
	p.wantWorking(1, b)
}

func TestStoredLoginsMoveToTheSharedFolder(t *testing.T) {
	const sample = "../../testdata/stored/1"
	want, err := os.ReadFile(sample + "/tokens/MCP_TOKEN.json")
	check(t, err)
	shared := t.TempDir()
	file := filepath.Join(shared, "MCP_TOKEN.json")
	// The second round is a start after a crash, by which time the login has been renewed.
	for _, content := range []string{string(want), "renewed"} {
		state := t.TempDir()
		check(t, os.CopyFS(state, os.DirFS(sample)))
		check(t, os.CopyFS(state+"/tokens/work", os.DirFS(sample+"/tokens")))
		if dir, err := OpenStore(state, shared); err != nil || dir != shared {
			t.Fatalf("got %q, %v", dir, err)
		}
		for name, content := range map[string]string{file: content, shared + "/work/MCP_TOKEN.json": string(want)} {
			if got, err := os.ReadFile(name); string(got) != content {
				t.Errorf("%s has %q, %v", name, got, err)
			}
		}
		if _, err := os.Stat(state + "/tokens"); !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("the old copy was left: %v", err)
		}
		check(t, os.WriteFile(file, []byte("renewed"), 0o600))
	}
}
