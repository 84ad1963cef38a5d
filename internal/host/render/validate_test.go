package render

import (
	"errors"
	"net"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/compose-spec/compose-go/v2/types"

	"github.com/postern-sandbox/postern/internal/config"
)

const withSidecars = `version: 1
agent: {workspace: work}
secrets: {KEY: {hosts: [a.example]}}
services:
  db: {image: postgres, volumes: {data: /data}, mounts: ["data:/seed:ro"]}
  tools: {image: tools, egress: true}
`

func wantRefusal(t *testing.T, err error, texts ...string) {
	t.Helper()
	for _, text := range texts {
		if err == nil || !strings.Contains(err.Error(), text) {
			t.Errorf("got %v, want a refusal with %q", err, text)
		}
	}
}

func TestEveryFieldHasAVerdict(t *testing.T) {
	fields := fieldsOf(reflect.TypeFor[types.ServiceConfig]())
	for _, field := range fields {
		if _, judged := verdicts[field.Name]; judged == slices.Contains(unset, field.Name) {
			t.Errorf("%s must be in exactly one of verdicts and unset", field.Name)
		}
	}
	if got := len(verdicts) + len(unset); got != len(fields) {
		t.Errorf("%d verdicts for %d fields", got, len(fields))
	}
}

// fill gives value some content.
func fill(value reflect.Value) {
	switch value.Kind() {
	case reflect.Pointer:
		value.Set(reflect.New(value.Type().Elem()))
	case reflect.Slice:
		value.Set(reflect.MakeSlice(value.Type(), 1, 1))
	case reflect.Map:
		value.Set(reflect.MakeMap(value.Type()))
	case reflect.String:
		value.SetString("host")
	case reflect.Bool:
		value.SetBool(true)
	default:
		value.Set(reflect.ValueOf(1).Convert(value.Type()))
	}
}

func TestValidatorRefuses(t *testing.T) {
	cfg := parse(t, withSidecars+"docker: {enabled: true}\n", "work/", "data/inner/")
	mount := func(m types.ServiceVolumeConfig) func(*types.ServiceConfig) {
		return func(s *types.ServiceConfig) { s.Volumes = append(s.Volumes, m) }
	}
	changes := map[string]func(*types.ServiceConfig){
		"cap_add":             func(s *types.ServiceConfig) { s.CapAdd = append(s.CapAdd, "SYS_ADMIN") },
		"cap_drop":            func(s *types.ServiceConfig) { s.CapDrop = nil },
		"security_opt":        func(s *types.ServiceConfig) { s.SecurityOpt = append(s.SecurityOpt, "seccomp=unconfined") },
		"security_opt, none":  func(s *types.ServiceConfig) { s.SecurityOpt = nil },
		"sysctls":             func(s *types.ServiceConfig) { s.Sysctls = types.Mapping{"net.ipv4.ip_forward": "1"} },
		"tmpfs":               func(s *types.ServiceConfig) { s.Tmpfs = append(s.Tmpfs, "/.postern") },
		"user":                func(s *types.ServiceConfig) { s.User = "root" },
		"entrypoint":          func(s *types.ServiceConfig) { s.Entrypoint = nil },
		"healthcheck":         func(s *types.ServiceConfig) { s.HealthCheck = nil },
		"healthcheck, other":  func(s *types.ServiceConfig) { s.HealthCheck = healthCheck("sh") },
		"pull_policy":         func(s *types.ServiceConfig) { s.PullPolicy = "" },
		"build":               func(s *types.ServiceConfig) { s.Build = &types.BuildConfig{Network: "host"} },
		"environment":         func(s *types.ServiceConfig) { s.Environment["KEY"] = nil },
		"mem_limit":           func(s *types.ServiceConfig) { s.MemLimit = 0 },
		"pids_limit":          func(s *types.ServiceConfig) { s.PidsLimit = -1 },
		"logging":             func(s *types.ServiceConfig) { s.Logging.Driver = "syslog" },
		"networks":            func(s *types.ServiceConfig) { s.Networks["default"] = nil },
		"networks, none":      func(s *types.ServiceConfig) { s.Networks = nil },
		"dns":                 func(s *types.ServiceConfig) { s.DNS = []string{"192.0.2.53"} },
		"ports":               func(s *types.ServiceConfig) { s.Ports = []types.ServicePortConfig{{Target: 80}} },
		"volumes, undeclared": mount(bind("/etc", "/mnt", true)),
		"volumes, moved":      mount(bind(cfg.Dir+"/data/inner", "/mnt", true)),
		"volumes, writable":   mount(bind(cfg.Dir+"/data/inner", "/seed/inner", false)),
		"volumes, unknown":    mount(volume("other", "/mnt")),
		"volumes, propagating": func(s *types.ServiceConfig) {
			s.Volumes[0].Bind = &types.ServiceVolumeBind{Propagation: "rshared"}
		},
	}
	for _, field := range fieldsOf(reflect.TypeFor[types.ServiceConfig]()) {
		if key, _, _ := strings.Cut(field.Tag.Get("yaml"), ","); slices.Contains(unset, field.Name) {
			changes[key] = func(s *types.ServiceConfig) { fill(reflect.ValueOf(s).Elem().FieldByIndex(field.Index)) }
		}
	}
	peersOnly := map[string]func(*types.ServiceConfig){
		"networks, outside": func(s *types.ServiceConfig) { s.Networks[outsideNetwork] = &types.ServiceNetworkConfig{} },
		"dns, none":         func(s *types.ServiceConfig) { s.DNS = nil },
		"extra_hosts":       func(s *types.ServiceConfig) { s.ExtraHosts = types.HostsList{"host": {"host-gateway"}} },
		"volumes, state":    mount(volume(StateVolume, "/mnt")),
		"volumes, shared":   mount(volume(sharedVolume, "/mnt")),
	}
	try := func(changes map[string]func(*types.ServiceConfig), services ...string) {
		for name, change := range changes {
			for _, service := range services {
				p := must(New(cfg, managed()))(t)
				changed := p.Services[service]
				change(&changed)
				p.Services[service] = changed
				key, _, _ := strings.Cut(name, ",")
				wantRefusal(t, p.validate(cfg, nil), configKey(service)+"."+key+": ")
			}
		}
	}
	try(changes, Gateway, Agent, Dind, "db", "tools")
	try(peersOnly, Agent, Dind, "db", "tools")
	try(map[string]func(*types.ServiceConfig){
		"volumes, keys":  mount(readOnlyVolume(daemonKeysVolume, "/mnt")),
		"volumes, data":  mount(volume(dockerDataVolume, "/mnt")),
		"networks, dind": func(s *types.ServiceConfig) { s.Networks = must(New(cfg, managed()))(t).Services[Dind].Networks },
	}, Agent, "db")
	try(map[string]func(*types.ServiceConfig){"volumes": mount(volume(homeVolume, "/mnt"))}, "db")

	for want, change := range map[string]func(*Project){
		"network services":   func(p *Project) { p.Networks[servicesNetwork] = types.NetworkConfig{Driver: "bridge"} },
		"network inside":     func(p *Project) { delete(p.Networks[insideNetwork].DriverOpts, noHostAddressOption) },
		"network outside":    func(p *Project) { p.Networks[outsideNetwork] = types.NetworkConfig{Driver: "macvlan"} },
		"volume home":        func(p *Project) { p.Volumes[homeVolume] = types.VolumeConfig{DriverOpts: types.Options{"device": "/"}} },
		"top of the Compose": func(p *Project) { p.Secrets = types.Secrets{"a": {File: "/etc/shadow"}} },
		"service extra":      func(p *Project) { p.Services["extra"] = p.Services["db"] },
		"environment of db":  func(p *Project) { p.imports = append(p.imports, envImport{"db", "A", "KEY"}) },
	} {
		p := must(New(cfg, managed()))(t)
		change(p)
		wantRefusal(t, p.validate(cfg, nil), want)
	}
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
		"empty-home/", "home/.aws -> ../dotfiles/aws", "dotfiles/", "to-etc -> /etc", "home/.colima/default/", "s/"}
	for _, test := range []struct{ agent, db, want string }{
		{"workspace: home/src", "mounts: ['home/src:/src', 'data:/data']", ""},
		{"workspace: home", "", "agent.workspace: mounting DIR/home would give the agent your credentials"},
		{"workspace: empty-home", "", "empty-home/.ssh"},
		{"workspace: dotfiles", "", "home/.aws"},
		{"workspace: work, mounts: ['home/.ssh/config:/config:ro']", "", "agent.mounts[0]: mounting"},
		{"workspace: work", "mounts: ['to-etc:/host:ro']", "postern.yaml:3: services.db.mounts[0]: mounting DIR/to-etc would give the agent a system folder"},
		{"workspace: work", "mounts: ['home/.colima/default:/x']", "a container engine's socket"},
		{"workspace: work", "mounts: ['s/podman.sock:/x']", "a container engine's socket"},

		{"workspace: work", "mounts: ['work/seed.sql:/seed.sql:ro']", "services.db.mounts[0]: mounting DIR/work/seed.sql would let the agent replace it"},
		{"workspace: work, mounts: ['work/sub:/sub']", "", "lies in DIR/work (agent.workspace)"},
		{"workspace: work, mounts: ['work/out:/out']", "", "lies in DIR/work (agent.workspace)"},
		{"workspace: work, mounts: ['data/inner:/inner']", "mounts: ['data:/data']", "lies in DIR/data (services.db.mounts[0])"},
		{"workspace: work, mounts: ['data/inner:/inner']", "mounts: ['data:/data:ro']", ""},
		{"workspace: work/sub, mounts: ['work:/all']", "", "agent.mounts[0]: mounting DIR/work would let the agent replace the workspace"},
		{"workspace: work, mounts: ['work/sub:/workspace/sub:ro']", "mounts: ['work/sub/deep:/seed:ro']", ""},
		{"workspace: work, mounts: ['work/sub/deep:/workspace/sub/deep:ro']", "", "replace it"},
		{"workspace: work, mounts: ['work/seed.sql:/workspace/seed.sql:ro']", "", "replace it"},

		{"workspace: work", "mounts: ['data:/.postern/x:unsafe']", "services.db.mounts[0]: a mount at /.postern/x would cover"},
		{"workspace: work", "volumes: {data: /run}", "services.db.volumes.data: a mount at /run would cover"},
		{"workspace: work", "volumes: {a: /data}, mounts: ['data:/data']", "something else is mounted at /data"},
		{"workspace: work, volumes: {cache: /workspace}", "", "agent.volumes.cache: a mount at /workspace would cover"},
	} {
		t.Run(test.agent+" "+test.db, func(t *testing.T) {
			cfg, opts := parse(t, "version: 1\nagent: {"+test.agent+"}\nservices: {db: {image: a, "+test.db+"}}", files...), managed()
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
	p := must(New(parse(t, text), managed()))(t)
	if len(p.Overrides) != 1 || !strings.Contains(p.Overrides[0].Text, "postern.yaml:2: agent.mounts[0]") || !strings.Contains(p.Overrides[0].Text, "a system folder") {
		t.Errorf("the overrides are %q", p.Overrides)
	}
	_, err := New(parse(t, text+"services: {db: {image: a, mounts: ['/etc:/host:ro']}}"), managed())
	wantRefusal(t, err, "services.db.mounts[0]", "`unsafe`")
}

func TestSidecarHasTheAgentsGuards(t *testing.T) {
	cfg := parse(t, `version: 1
agent: {hide: [.env]}
secrets: {KEY: {hosts: [a.example], from: {file: .env}}}
services: {tools: {image: a, mounts: [".:/src"]}}`, ".env", "postern.yaml", ".git/hooks/", ".git/HEAD", ".git/objects/", ".git/refs/")
	v := validator{project: must(New(cfg, managed()))(t)}
	for target, readOnly := range map[string]bool{"/src/.env": true, "/src/postern.yaml": true, "/src/.git/hooks": true, "/src/.git": false} {
		if got := v.mountOver("tools", target); got.Target != target || got.ReadOnly != readOnly {
			t.Errorf("over %s lies %+v", target, got)
		}
	}
}
