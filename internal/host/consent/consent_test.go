package consent

import (
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/postern-sandbox/postern/internal/config"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func write(t *testing.T, name, text string) {
	t.Helper()
	check(t, os.MkdirAll(filepath.Dir(name), 0o755))
	check(t, os.WriteFile(name, []byte(text), 0o755))
}

// enter moves to a new folder ROOT/work with no record, and returns ROOT.
func enter(t *testing.T) (root string) {
	t.Helper()
	root = resolve(t.TempDir())
	t.Setenv("XDG_STATE_HOME", t.TempDir())
	check(t, os.Mkdir(root+"/work", 0o755))
	t.Chdir(root + "/work")
	return root
}

func parse(t *testing.T, text string) *config.Config {
	t.Helper()
	cfg, err := config.Parse([]byte("version: 1\n"+text), config.FileName)
	check(t, err)
	return cfg
}

func review(t *testing.T, text string) *Review {
	t.Helper()
	r, err := Check(parse(t, text))
	check(t, err)
	return r
}

func accept(t *testing.T, text string) *Review {
	t.Helper()
	r := review(t, text)
	check(t, r.Accept())
	return r
}

// wantChanges compares the lines that text would be asked about, without the test's folder.
func wantChanges(t *testing.T, root, text, want string) {
	t.Helper()
	r := review(t, text)
	got := strings.ReplaceAll(strings.Join(lines(r.Changes), "\n"), root, "")
	if diff := cmp.Diff(want, got); diff != "" || r.NeedsConsent() != (want != "") {
		t.Errorf("needs consent: %v (-want +got):\n%s", r.NeedsConsent(), diff)
	}
}

func TestEveryKeyHasAClass(t *testing.T) {
	for _, key := range unclassified(reflect.TypeFor[config.Config](), "", false) {
		t.Errorf("%s has no class: add a line for it to classes in internal/host/consent/classes.go", key)
	}
	type grown struct {
		Log struct {
			Level string `yaml:"level"`
			File  string `yaml:"file"`
		} `yaml:"log"`
		DNS struct {
			New string `yaml:"new"`
		} `yaml:"dns"`
		Hooks []string `yaml:"hooks"`
	}
	if diff := cmp.Diff([]string{"log.file", "hooks.*"}, unclassified(reflect.TypeFor[grown](), "", false)); diff != "" {
		t.Errorf("of new keys (-want +got):\n%s", diff)
	}
}

func unclassified(t reflect.Type, pattern string, inherited bool) (keys []string) {
	own, listed := classes[pattern]
	isLeaf := isOneValue(t) || t.Kind() == reflect.Slice && isOneValue(t.Elem())
	switch {
	case own.skip && (isLeaf || !own.harmless):
		return nil
	case listed:
		inherited = !own.skip
	}
	switch {
	case isOneValue(t) && !inherited:
		return []string{pattern}
	case isOneValue(t):
	case t.Kind() == reflect.Pointer:
		return unclassified(t.Elem(), pattern, inherited)
	case t.Kind() == reflect.Struct:
		for name, field := range fields(t) {
			keys = append(keys, unclassified(field.Type, strings.TrimPrefix(pattern+"."+name, "."), inherited)...)
		}
	default:
		return unclassified(t.Elem(), pattern+".*", inherited)
	}
	return keys
}

func TestAKeyWithNoClassAsks(t *testing.T) {
	root := enter(t)
	type empty struct {
		On bool `yaml:"on"`
	}
	future := struct {
		Hook   []string                 `yaml:"hook"`
		Docker *empty                   `yaml:"docker"`
		Logins map[string]config.Source `yaml:"logins"`
		Binds  []config.Mount           `yaml:"binds"`
	}{[]string{"rm", "-r"}, &empty{}, map[string]config.Source{"a": {Env: "A"}}, []config.Mount{{Source: root, Target: "/x"}}}
	l := &lister{cfg: parse(t, "")}
	l.walk(node{Value: reflect.ValueOf(future), class: settingText})
	want := []string{"+ hook: [rm, -r]", "+ docker: {}", "+ logins.a: the variable A", "+ binds: " + root + " at /x, writable"}
	if diff := cmp.Diff(want, lines(permissions{Values: l.permissions}.beyond(permissions{}))); diff != "" {
		t.Errorf("(-want +got):\n%s", diff)
	}
}

func TestChanges(t *testing.T) {
	const key = "secrets: {KEY: {hosts: [a.example], "
	for _, test := range []struct{ name, before, after, want string }{
		{"reformatting", "agent: {ports: ['80', '81'], packages: [a, b]}", "# note\nagent:\n  packages: [b, a]\n  ports: ['81:81', '80']", ""},
		{"harmless keys", "", "log: {level: debug}\nnetwork: {mtu: 1400}\nagent: {files: {.rc: x}, git: [{key: a.b, value: c}]}", ""},
		{"name", "name: a", "name: b", "~ name: b (was a)"},
		{"new secret", "", key + "}}", "+ secrets.KEY.hosts: a.example\n+ secrets.KEY.headers: Authorization, X-Api-Key\n+ secrets.KEY.from: the variable KEY"},
		{"removed secret", key + "from: {command: [op]}}}", "", ""},
		{"secret's host", key + "}}", "secrets: {KEY: {hosts: [b.example, a.example]}}", "+ secrets.KEY.hosts: b.example"},
		{"fewer places", key + "query: [k], plaintext: true}}", key + "headers: [Authorization], placeholder: x, from: {env: KEY}}}", ""},
		{"more places", key + "}}", key + "form: [f], set: {X: '{secret}'}, plaintext: true}}",
			"+ secrets.KEY.form: f\n+ secrets.KEY.set.X: \"{secret}\"\n+ secrets.KEY.plaintext: true"},
		{"source", key + "from: {env: A}}}", key + "}}", "~ secrets.KEY.from: the variable KEY (was the variable A)"},
		{"command", key + "from: {command: [op, a, b]}}}", key + "from: {command: [op, a b]}}}", `~ secrets.KEY.from: runs [op, "a b"] on this machine (was another value)`},
		{"exclusive", key + "headers: [A], exclusive: true}}", "", "- secrets.KEY.exclusive: no other credential goes to a.example in {headers: [A]}"},
		{"new mount", "", "agent: {mounts: ['../d:/d:ro']}", "+ agent.mounts: /d at /d, read-only"},
		{"removed mount", "agent: {mounts: ['../d:/d', '../e:/e']}", "agent: {mounts: ['../e:/e:ro']}", ""},
		{"writable mount", "agent: {mounts: ['../d:/d:ro']}", "agent: {mounts: ['../d:/d']}", "~ agent.mounts: /d at /d, writable (was /d at /d, read-only)"},
		{"unsafe mount", "agent: {mounts: ['../d:/d']}", "agent: {mounts: ['../d:/d:ro,unsafe']}", "+ agent.mounts: /d is marked unsafe, which lifts Postern's refusal to mount it"},
		{"uncovering mount", "agent: {share: true, mounts: ['ci:/workspace/ci:ro']}", "agent: {share: true}", "- agent.mounts: /work/ci at /workspace/ci, read-only"},
		{"uncovering volume", "agent: {share: true, volumes: {a: /a, b: /workspace/b}}", "agent: {share: true}", "- agent.volumes.b: /workspace/b"},
		{"volume in the copy", "agent: {volumes: {b: /workspace/b}}", "", ""},
		{"share", "", "agent: {share: true}", "+ agent.share: the agent writes your folder directly, including files that this machine runs"},
		{"workspace", "agent: {workspace: sub}", "", "~ agent.workspace: /work (was /work/sub)"},
		{"hide", "agent: {hide: [a, b]}", "agent: {hide: [c, a]}", "- agent.hide: b"},
		{"read-only root", "", "agent: {read_only: false}", "- agent.read_only: true"},
		{"lower limits", "", "agent: {limits: {memory: 1g, cpus: 1}}\negress: {limits: {handshake: 1s}}", ""},
		{"higher limits", "agent: {limits: {memory: 1g, cpus: 1}}", "", "~ agent.limits.memory: 4GiB (was 1GiB)\n- agent.limits.cpus: 1"},
		{"container", "", "agent: {image: node, packages: [jq], steps: [{run: [make]}], command: [sh], env: {A: ''}, ports: ['80']}",
			"+ agent.image: node\n+ agent.packages: jq\n+ agent.steps: {run: [make]}\n+ agent.command: [sh]\n+ agent.env.A: \"\"\n+ agent.ports: {host: 80, agent: 80}"},
		{"resolution", "dns: {hosts: {a.example: 192.0.2.1}}", "dns: {upstreams: [192.0.2.53], hosts: {b.example: 192.0.2.1}}",
			"+ dns.upstreams: [192.0.2.53:53]\n+ dns.hosts.b.example: 192.0.2.1\n- dns.hosts.a.example: 192.0.2.1"},
		{"proxy", "egress: {proxy: 'http://p.example'}", "egress: {proxy: {url: 'http://q.example', except: [a.example]}}",
			"~ egress.proxy.url: http://q.example (was http://p.example)\n+ egress.proxy.except: [a.example]"},
		{"removed proxy", "egress: {proxy: 'http://p.example'}", "", "- egress.proxy.url: http://p.example"},
		{"network", "", "network: {external: corp}", "+ network.external: corp"},
	} {
		t.Run(test.name, func(t *testing.T) {
			root := enter(t)
			accept(t, test.before)
			wantChanges(t, root, test.after, test.want)
			accept(t, test.after)
			wantChanges(t, root, test.after, "")
		})
	}
}

func TestAFirstUseIsSetAgainstTheDefaults(t *testing.T) {
	root := enter(t)
	wantChanges(t, root, "name: shop\nagent: {hide: [.env]}\negress: {default: deny, rules: [{allow: [a.example]}]}", "")
	wantChanges(t, root, "agent: {workspace: ..}", "~ agent.workspace:  (was /work)")
}

func TestPluginsCountByWhatTheyAdd(t *testing.T) {
	root := enter(t)
	plugin := func(hosts, refs string) {
		write(t, "shop/plugin.yaml", "version: 1\ndescription: A shop\nconfig: {egress: {rules: [{allow: ["+hosts+"]}]}}\n"+
			"limits: [{allow: [git.example], push: {refs: ["+refs+"]}}]")
	}
	const text = "egress: {default: deny}\nplugins: {./shop: true}"
	plugin("a.example", "dev")
	accept(t, text)
	plugin(" 'A.example' ", "dev")
	wantChanges(t, root, text, "")
	plugin("a.example, b.example", "dev")
	wantChanges(t, root, text, "+ egress.rules: allow b.example [plugin ./shop]")
	plugin("a.example", "main")
	wantChanges(t, root, text, "- limits: allow git.example with push: {refs: [dev]} [plugin ./shop]\n"+
		"+ limits: allow git.example with push: {refs: [main]} [plugin ./shop]")
	wantChanges(t, root, "egress: {default: deny}", "- limits: allow git.example with push: {refs: [dev]} [plugin ./shop]")
}

func TestTextFromTheFileCannotSteerTheTerminal(t *testing.T) {
	enter(t)
	accept(t, "")
	const forged = `\e[2K\r\n  + forged\u202e\x9b`
	write(t, "p\x1b[A/plugin.yaml", "version: 1\ndescription: x\nconfig: {agent: {packages: [jq]}}")
	r := review(t, `plugins: {"./p\e[A": true}
agent: {command: ["`+forged+`"], workspace: "`+forged+`", mounts: ["`+forged+`:/`+forged+`"], env: {A: "`+strings.Repeat(" ", 200)+`+ forged"}}
secrets: {KEY: {hosts: [a.example], query: ["`+forged+`"], from: {command: [sh, "./s\e[A"]}}}`)
	const width = 60
	rows := strings.Split(strings.TrimSuffix(r.Describe(width), "\n"), "\n")[1:]
	starts := 0
	for _, row := range rows {
		if strings.ContainsFunc(row, func(r rune) bool { return r < ' ' || r > '~' }) || len(row) >= width {
			t.Errorf("the row %q is not short and plain", row)
		}
		if !strings.HasPrefix(row, "    | ") {
			starts++
		}
	}
	if want := len(lines(r.Changes)); starts != want || want != 9 {
		t.Errorf("%d rows start a change, of %d changes:\n%s", starts, want, r.Describe(width))
	}
}
