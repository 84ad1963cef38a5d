package setup

import (
	"bytes"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/gatewayconf"
)

// recorder is a Pipeline that refuses a setup with no egress.default.
type recorder struct {
	setup contract.Setup
	log   bytes.Buffer
	ready int
}

func (r *recorder) Apply(s contract.Setup) error {
	if s.Config.Egress.Default == "" {
		return errors.New("no default")
	}
	r.setup = s
	return nil
}
func (r *recorder) TrustBundle() []byte  { return []byte("ca " + r.setup.Config.ExtraRoots) }
func (r *recorder) Logger() *slog.Logger { return slog.New(slog.NewTextHandler(&r.log, nil)) }

func start(t *testing.T, stateDir string, env map[string]string) (*Manager, *recorder) {
	t.Helper()
	r := new(recorder)
	m := &Manager{Pipeline: r, StateDir: stateDir, SharedDir: t.TempDir(), Binary: filepath.Join(t.TempDir(), "self")}
	must(t, os.WriteFile(m.Binary, []byte("program"), 0o600))
	m.Ready = func() error {
		r.ready++
		_, err := os.Stat(filepath.Join(m.SharedDir, "ca-bundle.pem"))
		return err
	}
	must(t, m.Start(func(name string) string { return env[name] }))
	return m, r
}

func setupWith(roots string) contract.Setup {
	return contract.Setup{
		Config:  gatewayconf.Config{Egress: gatewayconf.Egress{Default: gatewayconf.DefaultDeny}, ExtraRoots: roots},
		Secrets: map[string]string{"KEY": "real-value"},
	}
}

func stat(t *testing.T, dir, name string) os.FileInfo {
	t.Helper()
	info, err := os.Stat(filepath.Join(dir, name))
	must(t, err)
	return info
}

func TestLoadRestartForget(t *testing.T) {
	dir, ctx := t.TempDir(), t.Context()
	m, r := start(t, dir, nil)
	if m.Health(ctx) == nil || r.ready != 0 {
		t.Fatal("ready with no setup")
	}
	must(t, m.Load(ctx, setupWith("one")))
	binary := stat(t, m.SharedDir, "postern")
	must(t, m.Load(ctx, setupWith("two")))
	if m.Load(ctx, contract.Setup{}) == nil {
		t.Error("a bad setup was loaded")
	}
	must(t, m.Health(ctx))
	bundle, err := os.ReadFile(filepath.Join(m.SharedDir, "ca-bundle.pem"))
	must(t, err)
	got := []any{r.ready, string(bundle), binary.Mode().String(), os.SameFile(binary, stat(t, m.SharedDir, "postern")), stat(t, dir, storeName).Mode().String()}
	if diff := cmp.Diff([]any{1, "ca two", "-rwxr-xr-x", true, "-rw-------"}, got); diff != "" {
		t.Error(diff)
	}

	m, r = start(t, dir, nil)
	if r.ready != 1 || r.setup.Config.ExtraRoots != "two" || r.setup.Secrets["KEY"] != "real-value" {
		t.Errorf("after a restart: ready %d, %+v", r.ready, r.setup)
	}

	must(t, m.Forget(ctx))
	if left, err := os.ReadDir(dir); err != nil || len(left) > 0 || len(r.setup.Secrets) > 0 {
		t.Errorf("after Forget: files %v, secrets %v, %v", left, r.setup.Secrets, err)
	}
}

func TestNewRulesKeepAllElse(t *testing.T) {
	dir := t.TempDir()
	m, r := start(t, dir, nil)
	egress := gatewayconf.Egress{Default: gatewayconf.DefaultAllow, Rules: []gatewayconf.Rule{{Deny: []string{"a.test"}}, {Plugin: "new"}}}
	rules := contract.Setup{Config: gatewayconf.Config{Egress: egress, ExtraRoots: "other"}, RulesOnly: true}
	if err := m.Load(t.Context(), rules); err == nil || r.ready != 0 {
		t.Errorf("rules alone made a gateway ready: %v", err)
	}
	want := setupWith("kept")
	want.Config.Egress.Rules = []gatewayconf.Rule{{Allow: []string{"old.test"}}, {Plugin: "running"}}
	want.Config.Egress.Gates = []gatewayconf.Gate{{Plugin: "running"}}
	must(t, m.Load(t.Context(), want))
	must(t, m.Load(t.Context(), rules))
	want.Config.Egress.Default, want.Config.Egress.Rules = egress.Default, []gatewayconf.Rule{egress.Rules[0], {Plugin: "running"}}
	_, restarted := start(t, dir, nil)
	if !reflect.DeepEqual(r.setup, want) || !reflect.DeepEqual(restarted.setup, want) {
		t.Errorf("got %+v, and after a restart %+v, want %+v", r.setup, restarted.setup, want)
	}
}

func TestUnusableStoreIsRefusedAndKept(t *testing.T) {
	const good = `"setup":{"config":{"egress":{"default":"deny"}},"secrets":{"KEY":"real-value"}}`
	for text, want := range map[string]string{
		``:                                   "is damaged",
		`{"version":1,` + good:               "is damaged",
		`{"version":1,` + good + `}junk`:     "is damaged",
		`{` + good + `}`:                     "is damaged",
		`{"version":1}`:                      "is damaged",
		`{"version":2,"new":1,` + good + `}`: "has format 2",
		`{"version":1,"setup":{}}`:           "no default",
	} {
		dir := t.TempDir()
		must(t, os.WriteFile(filepath.Join(dir, storeName), []byte(text), 0o600))
		m, r := start(t, dir, nil)
		if err := m.Health(t.Context()); err == nil || !strings.Contains(err.Error(), want) || r.ready != 0 {
			t.Errorf("%s: Health = %v, want %q", text, err, want)
		}
		if kept, err := os.ReadFile(filepath.Join(dir, storeName)); err != nil || string(kept) != text {
			t.Errorf("%s: became %q, %v", text, kept, err)
		}
		must(t, m.Load(t.Context(), setupWith("")))
		if log := r.log.String(); !strings.Contains(log, "replaced") || strings.Contains(log, "real-value") {
			t.Errorf("%s: log:\n%s", text, log)
		}
	}
}

func TestEnvironmentWinsAndIsNotStored(t *testing.T) {
	dir := t.TempDir()
	must(t, save(dir, setupWith("stored")))
	_, r := start(t, dir, map[string]string{
		"POSTERN_CONFIG_0":     `{"secrets":{"GIVEN":{},"EMP`,
		"POSTERN_CONFIG_1":     `TY":{}},"egress":{"default":"allow"}}`,
		"POSTERN_SECRET_GIVEN": "value",
		"POSTERN_SECRET_OTHER": "undeclared",
	})
	if diff := cmp.Diff(map[string]string{"GIVEN": "value"}, r.setup.Secrets); diff != "" {
		t.Error(diff)
	}
	if log := r.log.String(); r.ready != 1 || !strings.Contains(log, "name=EMPTY") || strings.Contains(log, "GIVEN") {
		t.Errorf("ready %d, log:\n%s", r.ready, log)
	}
	if last, err := restore(dir); err != nil || last.Config.ExtraRoots != "stored" {
		t.Errorf("the store holds %+v, %v", last, err)
	}
}

func TestTheProxysPasswordComesFromTheEnvironment(t *testing.T) {
	env := map[string]string{"POSTERN_CONFIG_0": `{"egress":{"default":"allow","proxy":{"url":"http://proxy.test","username":"me"}}}`}
	if _, r := start(t, t.TempDir(), env); !strings.Contains(r.log.String(), "name="+gatewayconf.ProxyPassword) {
		t.Errorf("no warning of the missing password:\n%s", &r.log)
	}
	for given, want := range map[string]string{"value": "value", "value\r": "value", `"value"`: "value", "\r": ""} {
		env[contract.SecretVarPrefix+gatewayconf.ProxyPassword] = given
		if _, r := start(t, t.TempDir(), env); r.setup.Secrets[gatewayconf.ProxyPassword] != want {
			t.Errorf("%q gave %q", given, r.setup.Secrets)
		}
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestWhatAReloadRemovedStaysAwayWhenItCouldNotBeStored(t *testing.T) {
	dir := t.TempDir()
	m, r := start(t, dir, nil)
	must(t, m.Load(t.Context(), setupWith("")))
	without := setupWith("")
	without.Secrets = nil
	m.StateDir = os.DevNull // which takes no file, like a full disk
	if m.Load(t.Context(), without) == nil {
		t.Fatal("the setup was stored")
	}
	m.StateDir = dir
	must(t, m.Load(t.Context(), contract.Setup{Config: without.Config, RulesOnly: true}))
	if _, restarted := start(t, dir, nil); len(r.setup.Secrets)+len(restarted.setup.Secrets) > 0 {
		t.Errorf("the secrets are %v, and after a restart %v", r.setup.Secrets, restarted.setup.Secrets)
	}
}
