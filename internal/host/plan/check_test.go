package plan

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/postern-sandbox/postern/internal/config"
)

func must[T any](value T, err error) func(*testing.T) T {
	return func(t *testing.T) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return value
	}
}

// parse reads text as the postern.yaml of a new folder that holds files. A name
// that ends in a slash is a folder, and "NAME -> TARGET" a link.
func parse(t *testing.T, text string, files ...string) *config.Config {
	t.Helper()
	dir := must(filepath.EvalSymlinks(t.TempDir()))(t)
	for _, file := range files {
		name, target, isLink := strings.Cut(file, " -> ")
		path := dir + "/" + name
		err := os.MkdirAll(filepath.Dir(path), 0o755)
		if err == nil && isLink {
			err = os.Symlink(target, path)
		} else if err == nil && !strings.HasSuffix(name, "/") {
			err = os.WriteFile(path, []byte("real-value"), 0o644)
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	return must(config.Parse([]byte(text), filepath.Join(dir, "postern.yaml")))(t)
}

func wantRefusal(t *testing.T, err error, texts ...string) {
	t.Helper()
	for _, text := range texts {
		if err == nil || !strings.Contains(err.Error(), text) {
			t.Errorf("got %v, want a refusal with %q", err, text)
		}
	}
}

func TestCheckRefusesAWeakenedPlan(t *testing.T) {
	cfg := parse(t, `version: 1
agent: {workspace: work}
secrets: {KEY: {hosts: [a.example]}}
docker: {enabled: true}
services:
  db: {image: postgres, volumes: {data: /data}, mounts: ["data:/seed:ro"]}
  tools: {image: tools, egress: true}
`, "work/", "data/inner/")
	mount := func(m Mount) func(*Container) { return func(c *Container) { c.Mounts = append(c.Mounts, m) } }
	try := func(changes map[string]func(*Container), containers ...string) {
		for name, change := range changes {
			for _, container := range containers {
				s := must(New(cfg, Options{}))(t)
				change(&s.Containers[slices.IndexFunc(s.Containers, func(c Container) bool { return c.Name == container })])
				_, err := planner{cfg: cfg}.check(s)
				part, _, _ := strings.Cut(name, ",")
				wantRefusal(t, err, "the "+part+" of the "+container+" would weaken")
			}
		}
	}
	try(map[string]func(*Container){
		"privileges, capability":   func(c *Container) { c.Privileges.Capabilities = append(c.Privileges.Capabilities, "SYS_MODULE") },
		"privileges, sysctl":       func(c *Container) { c.Privileges.Sysctls = map[string]string{"net.ipv4.ip_forward": "1"} },
		"privileges, tmpfs":        func(c *Container) { c.Privileges.Tmpfs = append(c.Privileges.Tmpfs, "/.postern") },
		"programs, entrypoint":     func(c *Container) { c.Entrypoint = nil },
		"programs, check":          func(c *Container) { c.Ready = []string{"sh"} },
		"limits, memory":           func(c *Container) { c.Limits.Memory = 0 },
		"limits, pids":             func(c *Container) { c.Limits.PIDs = -1 },
		"networks":                 func(c *Container) { c.Networks = append(c.Networks, Attachment{Network: outsideNetwork}) },
		"mount at /mnt, a bind":    mount(Mount{Kind: Bind, Source: "/etc", Target: "/mnt", ReadOnly: true}),
		"mount at /mnt, a part":    mount(Mount{Kind: Subpath, Source: "src", Target: "/mnt"}),
		"mount at /mnt, the copy":  mount(volume(WorkspaceVolume, "/mnt")),
		"mount at /seed, writable": mount(Mount{Kind: Bind, Source: cfg.Dir + "/data", Target: "/seed"}),
		"mount at /workspace":      mount(Mount{Kind: Bind, Source: cfg.Dir + "/work", Target: "/workspace"}),
	}, Gateway, Agent, Dind, "db", "tools")
	try(map[string]func(*Container){
		"resolver":              func(c *Container) { c.DNS = netip.Addr{} },
		"ports":                 func(c *Container) { c.Ports = []Port{{80, 80}} },
		"environment":           func(c *Container) { c.Imports["A"] = "KEY" },
		"mount at /mnt, state":  mount(volume(StateVolume, "/mnt")),
		"mount at /mnt, logins": mount(volume(LoginsVolume, "/mnt")),
		"mount at /mnt, shared": mount(volume(sharedVolume, "/mnt")),
	}, Agent, Dind, "db", "tools")
	try(map[string]func(*Container){
		"privileges":          func(c *Container) { c.Unconfined = true },
		"mount at /mnt, keys": mount(readOnlyVolume(daemonKeysVolume, "/mnt")),
		"mount at /mnt, data": mount(volume(dockerDataVolume, "/mnt")),
	}, Agent, "db")
	try(map[string]func(*Container){"mount at /mnt": mount(volume(homeVolume, "/mnt"))}, "db")

	s := must(New(cfg, Options{}))(t)
	s.Networks[1].Internal = false
	_, err := planner{cfg: cfg}.check(s)
	wantRefusal(t, err, "the network inside")
}

func TestHostPaths(t *testing.T) {
	exposed := func(source string, readOnly bool) bool {
		return slices.ContainsFunc(systemPaths(), func(item Protected) bool { return item.exposedBy(resolve(source), readOnly) })
	}
	for _, source := range []string{"/", "/etc", "/etc/ssl", "/etc/passwd", "/proc", "/proc/sys", "/sys", "/dev", "/dev/null",
		"/boot", "/run", "/var/run", "/root", "/var", "/var/lib", "/var/lib/docker", "/private", "/private/etc"} {
		if _, err := os.Stat(source); err == nil && !exposed(source, true) {
			t.Errorf("%s may be mounted", source)
		}
	}
	for _, source := range []string{"/root/src", "/root/src/shop", "/etcetera", "/usr/src/app", "/var/www", "/run/media/ada/disk", t.TempDir()} {
		if exposed(source, false) {
			t.Errorf("%s is refused", source)
		}
	}
	if !exposed("/usr", false) || exposed("/usr", true) {
		t.Error("want /usr refused if and only if it is writable")
	}
}

func TestSources(t *testing.T) {
	files := []string{"work/sub/deep/", "work/seed.sql", "work/out -> ../data", "data/inner/", "home/src/", "home/.ssh/config",
		"empty-home/", "home/.aws -> ../dotfiles/aws", "dotfiles/", "to-etc -> /etc", "home/.colima/default/", "s/", "secrets/key"}
	for _, test := range []struct{ agent, db, want string }{
		{"workspace: home/src", "mounts: ['home/src:/src', 'data:/data']", ""},
		{"workspace: home", "", "agent.workspace: working in DIR/home would give the agent your credentials"},
		{"workspace: empty-home", "", "empty-home/.ssh"},
		{"workspace: dotfiles", "", "home/.aws"},
		{"workspace: work, mounts: ['home/.ssh/config:/config:ro']", "", "agent.mounts[0]: mounting"},
		{"workspace: work", "mounts: ['to-etc:/host:ro']", "postern.yaml:3: services.db.mounts[0]: mounting DIR/to-etc would give the agent a system folder"},
		{"workspace: work", "mounts: ['home/.colima/default:/x']", "a container engine's socket"},
		{"workspace: work", "mounts: ['s/podman.sock:/x']", "a container engine's socket"},

		{"workspace: absent", "", "agent.workspace: DIR/absent does not exist"},
		{"workspace: work/seed.sql", "", "is not a folder"},
		{"workspace: work, mounts: ['absent:/data']", "", "agent.mounts[0]: DIR/absent does not exist"},
		{"workspace: work/sub, mounts: ['work:/all:ro']", "", "beside its private copy"},
		{"workspace: work/sub", "mounts: ['work:/all:ro']", "beside its private copy"},
		{"workspace: work", "mounts: ['work/sub:/app'], volumes: {cache: /app/cache}", "/app/cache lies in /app"},
		{"workspace: work, mounts: ['data/inner:/inner']", "mounts: ['data:/data']", "lies in DIR/data"},
		{"workspace: work, mounts: ['secrets:/x:ro']", "", "the value of KEY"},
		{"workspace: secrets, share: true", "", "the value of KEY"},
		{"workspace: secrets", "", ""},
		{"workspace: work, mounts: ['data:/home']", "", "/home/agent"},
		{"workspace: work, mounts: ['data:/etc/ssl']", "", "ca-certificates.crt"},
		{"workspace: work, mounts: ['data:/var/run/postern/x']", "", "/run/postern"},
		{"workspace: work, mounts: ['data:/data', 'data:/workspace/sub', 'data:/home/agent/.cache', 'data:/tmp/x']", "", ""},

		{"share: true, workspace: work", "mounts: ['work/seed.sql:/seed.sql:ro']", "services.db.mounts[0]: mounting DIR/work/seed.sql would let the agent replace it"},
		{"share: true, workspace: work, mounts: ['work/sub:/sub']", "", "lies in DIR/work (agent.workspace)"},
		{"share: true, workspace: work, mounts: ['work/out:/out']", "", "lies in DIR/work (agent.workspace)"},
		{"share: true, workspace: work, mounts: ['data/inner:/inner']", "mounts: ['data:/data']", "lies in DIR/data (services.db.mounts[0])"},
		{"share: true, workspace: work, mounts: ['data/inner:/inner']", "mounts: ['data:/data:ro']", ""},
		{"workspace: work, mounts: ['work/out:/out']", "", ""},
		{"share: true, workspace: work/sub, mounts: ['work:/all']", "", "agent.mounts[0]: mounting DIR/work would let the agent replace the workspace"},
		{"share: true, workspace: work, mounts: ['work/sub:/workspace/sub:ro']", "mounts: ['work/sub/deep:/seed:ro']", ""},
		{"share: true, workspace: work, mounts: ['work/sub/deep:/workspace/sub/deep:ro']", "", "replace it"},
		{"share: true, workspace: work, mounts: ['work/seed.sql:/workspace/seed.sql:ro']", "", "replace it"},

		{"workspace: work", "mounts: ['data:/.postern/x:unsafe']", "services.db.mounts[0]: a mount at /.postern/x would cover"},
		{"workspace: work", "volumes: {data: /run}", "services.db.volumes.data: a mount at /run would cover"},
		{"workspace: work", "volumes: {a: /data}, mounts: ['data:/data']", "something else is mounted at /data"},
		{"workspace: work, volumes: {cache: /workspace}", "", "agent.volumes.cache: a mount at /workspace would cover"},
	} {
		t.Run(test.agent+" "+test.db, func(t *testing.T) {
			cfg, opts := parse(t, "version: 1\nagent: {"+test.agent+"}\nservices: {db: {image: a, "+test.db+"}}\nsecrets: {KEY: {hosts: [a.example], from: {file: secrets/key}}}", files...), Options{}
			t.Chdir(filepath.Join(cfg.Dir, "s")) // a socket's path must be short
			socket := must(net.Listen("unix", "podman.sock"))(t)
			defer func() { _ = socket.Close() }()
			opts.Protected = slices.Concat(HomePaths(cfg.Dir+"/home"), HomePaths(cfg.Dir+"/empty-home"))
			_, err := New(cfg, opts)
			if test.want != "" {
				wantRefusal(t, err, strings.ReplaceAll(test.want, "DIR", cfg.Dir))
			}
			if (test.want == "") != (err == nil) || err != nil && !errors.As(err, new(*config.Error)) {
				t.Errorf("got %v", err)
			}
		})
	}
}

func TestOverrideIsPerMount(t *testing.T) {
	const text = "version: 1\nagent: {mounts: ['/etc:/host:ro,unsafe']}\n"
	p := must(New(parse(t, text), Options{}))(t)
	if len(p.Overrides) != 1 || !strings.Contains(p.Overrides[0].Text, "postern.yaml:2: agent.mounts[0]") || !strings.Contains(p.Overrides[0].Text, "a system folder") {
		t.Errorf("the overrides are %q", p.Overrides)
	}
	_, err := New(parse(t, text+"services: {db: {image: a, mounts: ['/etc:/host:ro']}}"), Options{})
	wantRefusal(t, err, "services.db.mounts[0]", "`unsafe`")
}

func TestAnEnvironmentThatCannotStartIsRefused(t *testing.T) {
	large, many := strings.Repeat("x", 200_000), map[string]string{}
	for i := range 11 {
		many[fmt.Sprint("V", i)] = large[:100_000]
	}
	for want, change := range map[string]func(*config.Config){
		"agent.env.BIG: has 195 KiB": func(c *config.Config) { c.Agent.Env = map[string]string{"BIG": large} },
		"services.db.env.BIG":        func(c *config.Config) { c.Services["db"].Env["BIG"] = large },
		"agent.command":              func(c *config.Config) { c.Agent.Command = []string{large} },
		"agent.env: comes to":        func(c *config.Config) { c.Agent.Env = many },
	} {
		cfg := parse(t, "version: 1\nservices: {db: {image: a, env: {A: b}}}")
		change(cfg)
		_, err := New(cfg, Options{})
		wantRefusal(t, err, want)
	}
}
