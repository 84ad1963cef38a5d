package e2e

import (
	"encoding/json"
	"net"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/postern-sandbox/postern/internal/host/audit"
)

// wantAudit checks that just the given checks fail, each for all of its reasons.
func (s *sandbox) wantAudit(t *testing.T, failures map[string][]string) {
	t.Helper()
	got := s.postern(t, "audit", "--json")
	var report audit.Report
	check(t, json.Unmarshal([]byte(got.want(t, min(1, len(failures)))), &report))
	if len(report) != 8 || strings.Contains(got.Stdout, s.net.key) {
		t.Errorf("the report lacks a check, or holds the key: %s", got)
	}
	for _, result := range report {
		faults := strings.Join(result.Faults, "\n")
		missing := slices.ContainsFunc(failures[result.Name], func(want string) bool { return !strings.Contains(faults, want) })
		if result.Passed != (failures[result.Name] == nil) || missing {
			t.Errorf("got %+v, want the faults %q", result, failures[result.Name])
		}
	}
}

func (s operated) testAudit(t *testing.T) {
	s.wantAudit(t, nil)

	broken := s.with
	broken.Mounts = `"` + t.TempDir() + `:/data"`
	broken.Agent += "env: {LEAK: " + s.net.key + ", NODE_EXTRA_CA_CERTS: /dev/null, DOCKER_HOST: 'unix:///run/docker.sock'}"
	s.configure(t, broken)
	s.up(t)
	socket := filepath.Join(t.TempDir(), "docker.sock") // which leads nowhere
	listener, err := net.Listen("unix", socket)
	check(t, err)
	defer func() { _ = listener.Close() }()
	broken = s.with
	broken.Mounts = `"` + socket + `:/socket:unsafe"`
	s.configure(t, broken)
	agent := string(s.container(t, "agent"))
	s.shell(t, `printf %s "$LEAK" | base64 >~/encoded; echo "$LEAK" >/workspace/copied`).want(t, 0)
	docker(t, "exec", "--detach", agent, "sleep", "900").want(t, 0)
	docker(t, "network", "connect", s.net.network, agent).want(t, 0)
	docker(t, "exec", agent, probe, "route", "198.51.100.1", s.net.addr.String()).want(t, 0)
	s.wantAudit(t, map[string][]string{
		"secrets":      {"API_KEY is in the environment of the agent", "/home/agent/encoded", "/workspace/copied", "/environ"},
		"networks":     {"the agent is on the network " + s.net.network},
		"routes":       {"198.51.100.1/32"},
		"capabilities": {"(sleep) holds capabilities"},
		"mounts":       {"at /data, writable", "with the flag `unsafe`"},
		"trust":        {"$NODE_EXTRA_CA_CERTS"},
		"docker":       {"DOCKER_HOST", "engine's socket"},
	})
	s.exec(t, "rm", "/home/agent/encoded", "copied").want(t, 0)
	s.configure(t, s.with)
	s.up(t)
}
