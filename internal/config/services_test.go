package config

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
)

func TestServiceFaults(t *testing.T) {
	for text, want := range map[string]string{
		"db: {}":                                       "services.db: has nothing to run",
		"db:":                                          "services.db: has nothing to run",
		"db: {packages: [redis-server]}":               "services.db: has nothing to run",
		"dind: {image: a}":                             "services.dind: this name is Postern's own",
		"postern-gateway-for-agent: {image: a}":        "this name is Postern's own",
		"api.github.com: {image: a}":                   "expected a name",
		"db: {image: a, build: .}":                     "services.db.build: cannot be used together with services.db.image",
		"db: {image: 'A B'}":                           "services.db.image:",
		"db: {image: a, packages: ['-x']}":             "services.db.packages[0]:",
		"db: {image: a, steps: [{}]}":                  "services.db.steps[0]:",
		"db: {image: a, user: 'a b'}":                  "services.db.user:",
		"db: {image: a, ready: ['']}":                  "services.db.ready:",
		"db: {image: a, ready_timeout: 2h}":            "services.db.ready_timeout:",
		"db: {image: a, limits: {memory: 0}}":          "services.db.limits.memory:",
		"db: {image: a, env: {POSTERN_SIDECAR: x}}":    "Postern's own",
		"db: {image: a, volumes: {data: data}}":        "services.db.volumes.data:",
		"db: {image: a, secrets: [KEY]}":               "add `egress: true`",
		"db: {image: a, egress: true, secrets: [NOT]}": `services.db.secrets[0]: "NOT" is not a secret`,
		"db: {image: a, environment: {A: b}}":          "write `env`",

		"db: {image: a, egress: true, secrets: [KEY], env: {KEY: b}}": "services.db.env.KEY: is also a secret",
	} {
		_, err := Parse([]byte("version: 1\nsecrets: {KEY: {hosts: [a.example]}}\nservices:\n  "+text), FileName)
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
}

// withPlugin parses text beside a plugin ./p whose config is given.
func withPlugin(t *testing.T, text, config string) (*Config, error) {
	t.Helper()
	dir := filepath.Join(t.TempDir(), "p")
	if err := os.Mkdir(dir, 0o755); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(filepath.Join(dir, "plugin.yaml"), []byte("version: 1\ndescription: d\nconfig:\n  "+config), 0o644); err != nil {
		t.Fatal(err)
	}
	return Parse([]byte("version: 1\nplugins: {./p: true}\n"+text), filepath.Join(dir, "..", FileName))
}

func TestPastedComposeKeys(t *testing.T) {
	for key, instead := range map[string]string{
		"privileged": "`packages`", "cap_add": "`packages`", "devices": "on the host", "network_mode": "`egress: true`",
		"networks": "`egress: true`", "pid": "by its name", "ipc": "by its name", "uts": "by its name", "userns_mode": "by its name",
		"cgroup": "by its name", "security_opt": "remove it", "volumes_from": "`volumes`", "ports": "agent.ports",
	} {
		service := "services:\n    db:\n      image: a\n      " + key + ": host"
		_, own := Parse([]byte("version: 1\n"+service), FileName)
		_, plugin := withPlugin(t, "", service)
		faults := map[string]error{"postern.yaml:5: services.db.": own, "plugin.yaml:7: config.services.db.": plugin}
		if key != "ports" {
			_, faults["postern.yaml:2: agent."] = Parse([]byte("version: 1\nagent: {"+key+": host}"), FileName)
		}
		for place, err := range faults {
			if err == nil || !strings.Contains(err.Error(), place+key+": is refused") || !strings.Contains(err.Error(), instead) {
				t.Errorf("got %v, want a refusal at %s%s that offers %s", err, place, key, instead)
			}
		}
	}
}

func TestPluginService(t *testing.T) {
	cfg, err := withPlugin(t, "services: {db: {build: db, env: {B: mine}}}", "services: {db: {image: a, env: {A: a, B: b}, ready: [ok]}}")
	if err != nil {
		t.Fatal(err)
	}
	want := Service{
		Build: filepath.Join(cfg.Dir, "db"), Env: map[string]string{"A": "a", "B": "mine"}, Ready: []string{"ok"},
		Limits: Resources{Memory: 2 << 30, PIDs: 1024}, ReadyTimeout: 2 * time.Minute,
	}
	if diff := cmp.Diff(want, cfg.Services["db"]); diff != "" {
		t.Errorf("(-want +got):\n%s", diff)
	}
	_, err = withPlugin(t, "", "services: {db: {image: a, mounts: ['/:/host:unsafe']}}")
	if err == nil || !strings.Contains(err.Error(), "only postern.yaml can mark a mount unsafe") {
		t.Errorf("a plugin's override gave %v", err)
	}
}
