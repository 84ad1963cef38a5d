package engine_test

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/postern-sandbox/postern/internal/host/engine"
	"github.com/postern-sandbox/postern/internal/host/engine/enginetest"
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
	if got, err := newEngine(t, "API_KEY").Output(t.Context()); err != nil || got != ",,kept" {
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

func TestRealEngine(t *testing.T) {
	docker := enginetest.Require(t)
	for _, kind := range []string{"container", "network", "volume", "image"} {
		if _, err := docker.Output(t.Context(), kind, "inspect", "postern-test-absent"); !engine.IsNotFound(err) {
			t.Errorf("absent %s: IsNotFound(%v) is false", kind, err)
		}
	}

	t.Setenv("DOCKER_CONTEXT", "")
	t.Setenv("DOCKER_HOST", "unix://"+filepath.Join(t.TempDir(), "absent"))
	if _, err := newEngine(t).Info(t.Context()); !errors.Is(err, engine.ErrNoDaemon) {
		t.Errorf("absent socket: got %v, want ErrNoDaemon", err)
	}
}
