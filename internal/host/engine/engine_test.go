package engine_test

import (
	"crypto/sha256"
	"encoding/pem"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/postern-sandbox/postern/internal/host/engine"
)

// install makes PATH hold only these shell scripts.
func install(t *testing.T, scripts map[string]string) {
	t.Helper()
	dir := t.TempDir()
	for name, body := range scripts {
		if err := os.WriteFile(filepath.Join(dir, name), []byte("#!/bin/sh\n"+body+"\n"), 0o755); err != nil {
			t.Fatal(err)
		}
	}
	t.Setenv("PATH", dir)
}

func newEngine(t *testing.T, withheld ...string) *engine.Engine {
	t.Helper()
	docker, err := engine.New(withheld...)
	if err != nil {
		t.Fatal(err)
	}
	return docker
}

func TestNoDocker(t *testing.T) {
	install(t, nil)
	if _, err := engine.New(); !errors.Is(err, engine.ErrNoDocker) {
		t.Errorf("got %v, want ErrNoDocker", err)
	}
}

func TestEnvironment(t *testing.T) {
	install(t, map[string]string{"docker": `echo "$API_KEY,$COMPOSE_FILE,$DOCKER_CONFIG"`})
	t.Setenv("API_KEY", "real")
	t.Setenv("COMPOSE_FILE", "stray.yaml")
	t.Setenv("DOCKER_CONFIG", "kept")
	if got, err := engine.Run(t.Context(), newEngine(t, "API_KEY").Command(t.Context())); err != nil || got != ",,kept" {
		t.Errorf("docker saw %q, %v; want only DOCKER_CONFIG", got, err)
	}
}

func TestComposeChoice(t *testing.T) {
	const echo = `echo "${0##*/} $*"`
	file := filepath.Join(t.TempDir(), "compose.yaml")
	for name, test := range map[string]struct {
		scripts        map[string]string
		variable, want string
	}{
		"plugin first": {map[string]string{"docker": echo, "docker-compose": echo}, "", "docker compose"},
		"standalone":   {map[string]string{"docker": "exit 1", "docker-compose": echo}, "", "docker-compose"},
		"named":        {map[string]string{"docker": echo, "other": echo}, "other", "other"},
		"named absent": {map[string]string{"docker": echo}, "other", ""},
		"none":         {map[string]string{"docker": "exit 1"}, "", ""},
	} {
		t.Run(name, func(t *testing.T) {
			install(t, test.scripts)
			t.Setenv(engine.ComposeVar, test.variable)
			compose, err := newEngine(t).Compose(t.Context())
			if test.want == "" {
				if !errors.Is(err, engine.ErrNoCompose) {
					t.Errorf("got %v, want ErrNoCompose", err)
				}
				return
			}
			if err != nil {
				t.Fatal(err)
			}
			got, err := engine.Run(t.Context(), compose.Command(t.Context(), "p", file, "up"))
			if diff := cmp.Diff(test.want+" --project-name p --file "+file+" up", got); err != nil || diff != "" {
				t.Errorf("%v (-want +got):\n%s", err, diff)
			}
		})
	}
}

func TestRequireLocal(t *testing.T) {
	for endpoint, remote := range map[engine.Endpoint]bool{
		"unix:///var/run/docker.sock":     false,
		"tcp://127.0.0.1:2375":            false,
		"tcp://[::1]:2375":                false,
		"tcp://localhost:2375":            false,
		"tcp://203.0.113.7:2376":          true,
		"tcp://localhost.example:2376":    true,
		"ssh://me:hunter2@build.example":  true,
		"ssh://localhost:2222/in/some/vm": true,
	} {
		err := endpoint.RequireLocal()
		if errors.Is(err, engine.ErrRemote) != remote || (err != nil && strings.Contains(err.Error(), "hunter2")) {
			t.Errorf("%s: got %v, want remote=%t and no password", endpoint, err, remote)
		}
	}
}

func TestTheEngineIsChosenAsDockerChoosesIt(t *testing.T) {
	install(t, map[string]string{"docker": ""})
	dir := t.TempDir()
	t.Setenv("DOCKER_CONFIG", dir)
	files := map[string]string{"config.json": `{"currentContext": "current"}`}
	for _, name := range []string{"current", "named"} {
		files[fmt.Sprintf("contexts/meta/%x/meta.json", sha256.Sum256([]byte(name)))] = `{"Endpoints": {"docker": {"Host": "unix:///` + name + `"}}}`
	}
	for name, text := range files {
		if err := errors.Join(os.MkdirAll(filepath.Dir(dir+"/"+name), 0o755), os.WriteFile(dir+"/"+name, []byte(text), 0o644)); err != nil {
			t.Fatal(err)
		}
	}
	for _, test := range []struct{ host, context, want string }{
		{"", "", "unix:///current"},
		{"", "named", "unix:///named"},
		{"", "default", "unix:///var/run/docker.sock"},
		{"unix:///host", "named", "unix:///host"},
	} {
		t.Setenv("DOCKER_HOST", test.host)
		t.Setenv("DOCKER_CONTEXT", test.context)
		if got := newEngine(t).Endpoint; string(got) != test.want {
			t.Errorf("%+v: got %s", test, got)
		}
	}
	t.Setenv("DOCKER_HOST", "")
	t.Setenv("DOCKER_CONTEXT", "absent")
	if _, err := engine.New(); err == nil || !strings.Contains(err.Error(), "docker context ls") {
		t.Errorf("got %v", err)
	}
}

func TestTLS(t *testing.T) {
	install(t, map[string]string{"docker": ""})
	server := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprint(w, `{"NCPU": 4, "SecurityOptions": ["name=seccomp,profile=builtin", "name=rootless"]}`)
	}))
	defer server.Close()
	dir := t.TempDir()
	t.Setenv("DOCKER_HOST", "tcp://"+server.Listener.Addr().String())
	t.Setenv("DOCKER_TLS_VERIFY", "1")
	t.Setenv("DOCKER_CERT_PATH", dir)
	if _, err := newEngine(t).Info(t.Context()); !errors.Is(err, engine.ErrNoDaemon) {
		t.Errorf("an unknown certificate gave %v", err)
	}
	root := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw})
	if err := os.WriteFile(filepath.Join(dir, "ca.pem"), root, 0o644); err != nil {
		t.Fatal(err)
	}
	if info, err := newEngine(t).Info(t.Context()); err != nil || !info.Rootless() || info.NCPU != 4 {
		t.Errorf("got %+v, %v; want a rootless engine with 4 CPUs", info, err)
	}
}

func TestAnEngineThatIsOutOfReach(t *testing.T) {
	install(t, map[string]string{"docker": ""})
	t.Setenv("DOCKER_HOST", "unix://"+filepath.Join(t.TempDir(), "absent"))
	if _, err := newEngine(t).Info(t.Context()); !errors.Is(err, engine.ErrNoDaemon) {
		t.Errorf("an absent socket gave %v", err)
	}
	t.Setenv("DOCKER_HOST", "ssh://engine.invalid")
	if _, err := newEngine(t).Info(t.Context()); !errors.Is(err, engine.ErrRemote) {
		t.Errorf("ssh gave %v", err)
	}
}
