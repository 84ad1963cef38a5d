package config

import (
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/gatewayconf"
)

// withPlugins parses text beside a folder for each of plugins, whose files lack
// their version and description. Errors come without the temporary folder.
func withPlugins(t *testing.T, text string, plugins map[string]string) (*Config, error) {
	t.Helper()
	dir := t.TempDir()
	for name, manifest := range plugins {
		if err := os.MkdirAll(filepath.Join(dir, name), 0o755); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(filepath.Join(dir, name, "plugin.yaml"), []byte(manifest+"\nversion: 1\ndescription: A test\n"), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	cfg, err := Parse([]byte(text+"\nversion: 1\n"), filepath.Join(dir, FileName))
	if err != nil {
		if !errors.As(err, new(*Error)) {
			t.Errorf("%v is not an *Error", err)
		}
		err = errors.New(strings.ReplaceAll(err.Error(), dir+"/", ""))
	}
	return cfg, err
}

func mustMerge(t *testing.T, text string, plugins map[string]string) *Config {
	t.Helper()
	cfg, err := withPlugins(t, text, plugins)
	if err != nil {
		t.Fatal(err)
	}
	return cfg
}

func wantEqual(t *testing.T, what string, want, got any) {
	t.Helper()
	if diff := cmp.Diff(want, got); diff != "" {
		t.Errorf("%s (-want +got):\n%s", what, diff)
	}
}

var mergedPlugins = map[string]string{
	"a": `options:
  repos: {type: list, default: [x/y]}
  port: {type: int, default: 3000}
  data: {type: path}
  mode: {type: string, choices: [fast, safe], default: safe}
  strict: {type: bool}
requires: [../base]
config:
  agent:
    packages: [jq, git]
    command: [a]
    env: {MODE: "{{ mode }}", EDITOR: nano, REPOS: "{{repos|join}}", GO: '{{.Name}} {{ "{{" }} x }}'}
    ports: ["{{port}}"]
    mounts: ["./bin:/opt/a:ro"]
    steps: [{run: [install-a]}]
    files: {.a.json: '{"repos": {{ repos | json }}, "strict": {{ strict | json }}}'}
  secrets:
    A_KEY: {hosts: [a.test], from: {env: A}, placeholder: a-key}
  egress:
    rules: [{allow: [a.test], paths: [/, "/repos/{{repos}}/**", "/{{ repos | urlencode }}/{{ mode | urlencode }}"]}]
when:
  - if: [data]
    config: {agent: {mounts: ["{{data}}:/data"]}}
  - if: [mode = fast, not strict]
    config: {agent: {env: {MODE: turbo}}}
  - if: [strict]
    limits: [{deny: [a.test], methods: [DELETE]}]`,
	"base": `config: {agent: {packages: [git], steps: [{script: install-base}], env: {EDITOR: nano}}}`,
}

func TestPluginsMerge(t *testing.T) {
	cfg := mustMerge(t, `
plugins: {./a: {repos: [p/q, r/s], data: files, mode: fast}}
agent: {packages: [jq], env: {EDITOR: vim}, steps: [{run: [mine]}]}
secrets: {A_KEY: {from: {file: key}}}
egress: {rules: [{deny: [b.test]}]}`, mergedPlugins)

	wantEqual(t, "agent", Agent{
		Workspace: cfg.Dir, Secrets: []string{"*"}, ReadOnly: true, Limits: defaults().Agent.Limits,
		Packages: []string{"jq", "git"}, Command: []string{"a"}, Ports: []Port{{3000, 3000}},
		Env:    map[string]string{"MODE": "turbo", "EDITOR": "vim", "REPOS": "p/q,r/s", "GO": "{{.Name}} {{ x }}"},
		Mounts: []Mount{{Source: cfg.Dir + "/a/bin", Target: "/opt/a", ReadOnly: true}, {Source: cfg.Dir + "/files", Target: "/data"}},
		Steps:  []contract.Step{{Script: "install-base"}, {Run: []string{"install-a"}}, {Run: []string{"mine"}}},
		Files:  map[string]contract.File{".a.json": {Content: `{"repos": ["p/q","r/s"], "strict": false}`}},
	}, cfg.Agent)
	wantEqual(t, "secret", Secret{
		From:    Source{File: cfg.Dir + "/key"},
		Binding: gatewayconf.Binding{Hosts: []string{"a.test"}, Placeholder: "a-key", Headers: []string{"Authorization", "X-Api-Key"}, Plugin: "./a"},
	}, cfg.Secrets["A_KEY"])
	wantEqual(t, "rules", []Rule{
		{Deny: []string{"b.test"}},
		{Allow: []string{"a.test"}, Paths: []string{"/", "/repos/p/q/**", "/repos/r/s/**", "/p%2Fq/fast", "/r%2Fs/fast"}, Plugin: "./a"},
	}, cfg.Egress.Rules)
	wantEqual(t, "gates", 0, len(cfg.Egress.Gates))
	wantEqual(t, "origins", []string{"./base", "./a", ""},
		[]string{cfg.Origin("agent.steps[0]"), cfg.Origin("agent.steps[1].run"), cfg.Origin("agent.steps[2]")})
	wantEqual(t, "error", cfg.Dir+"/a/plugin.yaml:23: when[0].config.agent.mounts[0]: no", cfg.Errorf("agent.mounts[1]", "no").Error())

	strict := mustMerge(t, "plugins: {./a: {strict: yes, mode: fast}}", mergedPlugins)
	wantEqual(t, "gates", []gatewayconf.Gate{{Plugin: "./a", Rules: []Rule{{Deny: []string{"a.test"}, Methods: []string{"DELETE"}, Plugin: "./a"}}}}, strict.Egress.Gates)
	wantEqual(t, "mode", "fast", strict.Agent.Env["MODE"])
}

func TestASidecarsListsAreGathered(t *testing.T) {
	cfg := mustMerge(t, "plugins: {./x: true}\nservices: {db: {packages: [curl], steps: [{script: mine}], mounts: ['/a:/a']}}", map[string]string{
		"x": "config: {services: {db: {command: [serve], packages: [redis-server], steps: [{script: install}], mounts: ['/b:/b']}}}",
	})
	db := cfg.Services["db"]
	wantEqual(t, "db", []any{[]string{"curl", "redis-server"}, []contract.Step{{Script: "install"}, {Script: "mine"}}, 2}, []any{db.Packages, db.Steps, len(db.Mounts)})
	wantEqual(t, "origins", []string{"./x", ""}, []string{cfg.Origin("services.db.steps[0]"), cfg.Origin("services.db.steps[1]")})
}

func TestAPluginsCommandIsFoundInItsFolder(t *testing.T) {
	cfg := mustMerge(t, "plugins: {./x: true}", map[string]string{
		"x": "config: {secrets: {A: {hosts: [a.test], from: {command: [./token.sh, ./b]}}, B: {hosts: [a.test], from: {command: [op]}}}}",
	})
	wantEqual(t, "commands", [][]string{{cfg.Dir + "/x/token.sh", "./b"}, {"op"}}, [][]string{cfg.Secrets["A"].From.Command, cfg.Secrets["B"].From.Command})
}

func TestAPluginLeavesTheDefaultWorkspace(t *testing.T) {
	cfg := mustMerge(t, "plugins: {./x: true}", map[string]string{"x": "config: {agent: {packages: [x]}}"})
	wantEqual(t, "workspace", cfg.Dir, cfg.Agent.Workspace)
}

func TestTheOrderOfPluginsInTheFileChangesNothing(t *testing.T) {
	plugins := map[string]string{
		"x": "config: {agent: {steps: [{script: x}], packages: [x]}, egress: {rules: [{allow: [x.test]}]}}",
		"y": "config: {agent: {steps: [{script: y}], packages: [y]}, egress: {rules: [{allow: [y.test]}]}}",
	}
	first := mustMerge(t, "plugins: {./x: true, ./y: {}}", plugins)
	for range 10 {
		again := mustMerge(t, "plugins:\n  ./y:\n  ./x/: on", plugins)
		wantEqual(t, "merged", []any{first.Agent.Steps, first.Agent.Packages, first.Egress}, []any{again.Agent.Steps, again.Agent.Packages, again.Egress})
	}
	wantEqual(t, "packages", []string{"y"}, mustMerge(t, "plugins: {./x: false, ./y: true}", plugins).Agent.Packages)
}

func TestConflictsNameBothSources(t *testing.T) {
	for settled, pair := range map[string][2]string{
		"agent: {command: [c]}":           {"agent: {command: [a]}", "agent: {command: [b]}"},
		"agent: {env: {X: c}}":            {"agent: {env: {X: a}}", "agent: {env: {X: b}}"},
		"agent: {files: {f: c}}":          {"agent: {files: {f: a}}", "agent: {files: {f: {content: a, keep: true}}}"},
		"agent: {ports: ['1:4']}":         {"agent: {ports: ['1:2']}", "agent: {ports: ['1:3']}"},
		"agent: {mounts: ['/c:/m']}":      {"agent: {mounts: ['./m:/m']}", "agent: {mounts: ['./m:/m']}"},
		"agent: {volumes: {v: /c}}":       {"agent: {volumes: {v: /a}}", "agent: {volumes: {v: /b}}"},
		"secrets: {K: {hosts: [c.test]}}": {"secrets: {K: {hosts: [a.test]}}", "secrets: {K: {hosts: [b.test]}}"},
		"":                                {"secrets: {K: {hosts: [a.test]}}", "agent: {env: {K: b}}"},
	} {
		plugins := map[string]string{"a": "config: {" + pair[0] + "}", "b": "\nconfig: {" + pair[1] + "}"}
		const both = "plugins: {./a: true, ./b: true}\n"
		if _, err := withPlugins(t, both, plugins); err == nil || !strings.Contains(err.Error(), "a/plugin.yaml:1") || !strings.Contains(err.Error(), "b/plugin.yaml:2") {
			t.Errorf("%q: got %v, want both files named", pair, err)
		}
		if _, err := withPlugins(t, both+settled, plugins); settled != "" && err != nil {
			t.Errorf("%s does not settle %q: %v", settled, pair, err)
		}
	}
}

func TestPluginErrors(t *testing.T) {
	const (
		text = "options: {s: {type: string}, l: {type: list}, m: {type: list}}\n"
		all  = "options: {s: {type: string, pattern: '[a-z]+|ok'}, n: {type: int}, b: {type: bool}, h: {type: host}, p: {type: path}, " +
			"l: {type: list, choices: [x, y]}}"
	)
	for _, tt := range []struct{ options, plugin, want string }{
		{"{sx: a}", all, `postern.yaml:1: plugins../p.sx: ./p has no option "sx": did you mean ` + "`s`"},
		{"{s: A}", all, `plugins../p.s: got "A", expected a value that matches`},
		{"{s: 'a!ok'}", all, "expected a value that matches"},
		{"{s: [a]}", all, "expected a single value"},
		{"{n: many}", all, "expected a whole number"},
		{"{b: 1}", all, "expected true or false"},
		{"{h: '*.a.test'}", all, "expected one host"},
		{"{h: 'https://a.test'}", all, "expected one host"},
		{"{l: x}", all, "expected a list"},
		{"{l: [x, z]}", all, `plugins../p.l[1]: got "z", expected one of x, y`},
		{"{p: ../up}", all, "contains `..`"},
		{"{s: a..b}", text, "contains `..`"},
		{"{l: [a/../b]}", text, "contains `..`"},
		{`{s: "a\nRUN b"}`, text, "holds a line break"},
		{"[a]", text, "expected true, false, or the plugin's options"},
		{"true", "options: {s: {type: string, required: true, description: The team}}", "needs a value for the option `s` (The team)"},
		{"{l: []}", "options: {l: {type: list, required: true}}", "needs a value"},
		{"{l: []}", text + "when: [{if: [l], limits: [{deny: [a.test]}]}]", "plugins../p.l: is empty"},
		{"{s: 'a; b'}", text + "config: {services: {a: {entrypoint: [sh, -c], command: ['echo {{s}}']}}}", "services.a.command: is the script"},
		{"{s: 'a; b'}", text + "config: {services: {a: {entrypoint: [sh], command: [-c, 'echo {{s}}']}}}", "services.a.command: is the script"},
		{"true", text + "config: {agent: {env: {A: '{{ s | hostname }}'}}}", "there is no filter"},
		{"true", "options: {s: {type: text}}", "p/plugin.yaml:1: options.s.type: got \"text\""},
		{"true", "options: {s: {type: int, default: x}}", "options.s.default: got \"x\""},
		{"true", "options: {s: {type: string, pattern: 'a)(b'}}", "options.s.pattern"},
		{"true", "confg: {}", "did you mean `config`"},
		{"true", "requires: [anthropik]", "p/plugin.yaml:1: requires[0]: there is no built-in plugin \"anthropik\": did you mean `anthropic`"},
		{"true, anthropic: false", "requires: [anthropic]", "plugins.anthropic: is switched off, but ./p requires it"},
		{"true", "when: [{if: [npm.token], config: {agent: {}}}]", "npm is not among the built-in plugins that this one requires"},
		{"true", "requires: [npm]\nwhen: [{if: [npm.tokn], config: {agent: {}}}]", "did you mean `token`"},
		{"true", "when: [{if: [egress.default = denied], config: {agent: {}}}]", "expected one of allow, deny"},
		{"true", "when: [{if: [egress.default = deny], limits: [{deny: [a.test]}]}]", "can hold only config.agent"},
		{"true, ./p/: true", "", "is the same plugin as"},
		{"true, p: true", "", "write ./p"},
		{"true, ./p/plugin.yaml: true", "", "name the plugin's folder"},
		{"{s: a}", "", "it takes no options"},
		{"{s: ''}", "options: {s: {type: string, required: true}}", "is empty"},
		{"true", all + "\nwhen: [{if: ['s == a']}]", "expected `OPTION`"},
		{"true", all + "\nwhen: [{if: ['b = true']}]", "b is true or false"},
		{"true, ./q: true", "", "cannot read the plugin"},
		{"true", "config: {egress: {default: allow}}", "config.egress.default: can be set only in postern.yaml"},
		{"true", "config: {agent: {workspace: /}}", "config.agent.workspace: can be set only in postern.yaml"},
		{"true", "config: {tls: {extra_roots: [a]}}", "config.tls: can be set only in postern.yaml"},
		{"true", "config: {plugins: {anthropic: true}}", "config.plugins: can be set only in postern.yaml"},
		{"true", "config: {agent: {mounts: ['/etc:/host:ro,unsafe']}}", "only postern.yaml can mark a mount unsafe"},
		{"true", "config: {egress: {rules: [{allow: [a.test], push: {}}]}}", "move it under `limits`"},
		{"true", "limits: [{allow: [a.test], private: true}]", "limits[0].private: would allow a private address"},
		{"true", "limits: [{deny: ['*a.test']}]", "p/plugin.yaml:1: limits[0].deny[0]"},
		{"true", "config: {agent: {env: {A: '{{ nope }}'}}}", `config.agent.env.A: ./p has no option "nope"`},
		{"true", text + "config: {agent: {env: {A: {{ s }}}}}", "put text that holds { }"},
		{"true", text + "config: {agent: {env: {'{{s}}': a}}}", "is not a variable's name"},
		{"true", text + "config: {agent: {env: {A: '{{ l }}'}}}", "l is a list"},
		{"true", text + "config: {agent: {env: {A: '{{ s | upper }}'}}}", "there is no filter"},
		{"true", text + "config: {agent: {hide: ['{{l}}{{m}}']}}", "only one"},
		{"true", text + "config: {egress: {rules: [{allow: [a.test], paths: ['/{{l}}']}]}}", "paths: is empty"},
		{"{l: [a, b, 'c d']}", text + "config: {agent: {packages: ['{{l}}']}}", `config.agent.packages[0]: "c d" is not one package`},
		{"true", text + "when: [{if: [t]}]", `when[0].if[0]: ./p has no option "t"`},
		{"true", text + "when: [{config: {}}]", "needs a condition"},
		{"true", all + "\nwhen: [{if: [l = z]}]", "expected one of x, y"},
		{"true", text + "when: [{if: [s], config: {agent: {pakages: []}}}]", "when[0].config.agent.pakages: unknown key"},
		{"true", text + "config: {agent: {steps: [{script: 'echo {{s}}'}]}}", "is a script"},
		{"true", text + "config: {agent: {git: [{key: a.b, value: '!echo {{s}}'}]}}", "is a script"},
		{"{s: 'a b'}", text + "config: {agent: {files: {.bashrc: 'alias x={{s}}'}}}", "could become more than one value"},
		{"{s: '$(id)'}", text + "config: {agent: {files: {a.sh: {content: 'echo {{s}}'}}}}", "could become more than one value"},
	} {
		_, err := withPlugins(t, "plugins: {./p: "+tt.options+"}", map[string]string{"p": tt.plugin})
		if err == nil || !strings.Contains(err.Error(), tt.want) {
			t.Errorf("%s with %s:\n got %v\nwant %s", tt.plugin, tt.options, err, tt.want)
		}
	}
}

func TestAnOptionIsNeverAnInterpretersProgram(t *testing.T) {
	for command, wantRefused := range map[string]bool{
		"[sh, -c, 'echo {{s}}']":                       true,
		"[/bin/bash, -euo, pipefail, -c, 'a {{s}}']":   true,
		"[bash, -c, -o, pipefail, 'a {{s}}']":          true,
		"[env, A=b, sh, -ec, '{{s}}']":                 true,
		"[python3, -c, 'print({{s}})']":                true,
		"[python3, '-cprint({{s}})']":                  true,
		"[node, '--eval={{s}}']":                       true,
		"[su, postgres, -c, 'psql {{s}}']":             true,
		`[sh, -c, 'echo "$1"', sh, '{{s}}']`:           false,
		"[python3, server.py, -c, '{{s}}']":            false,
		"[python3, -m, http.server, '{{s}}']":          false,
		"[npm, install, -g, 'typescript@{{s}}']":       false,
		"[redis-server, --requirepass, '{{ s|json}}']": false,
	} {
		_, err := withPlugins(t, "plugins: {./p: true}", map[string]string{"p": "options: {s: {type: string}}\nconfig: {agent: {command: " + command + "}}"})
		if refused := err != nil && strings.Contains(err.Error(), "is a script"); refused != wantRefused || err != nil && !refused {
			t.Errorf("%s: got %v, want refused = %t", command, err, wantRefused)
		}
	}
}

func TestAnOptionStaysText(t *testing.T) {
	plugins := map[string]string{"p": `options: {s: {type: string}, other: {type: string, default: LEAK}}
config:
  agent:
    env: {A: "<{{s}}>"}
    command: [run, "{{s}}"]
    files: {f.json: '{"a": {{ s | json }}}'}`}
	pieces := []string{"a", " ", ": ", "#", "'", `"`, `\`, "${HOME}", "$(id)", "`", "{{other}}", "{{", "}", "[", "]", ", ", "- ", "&x", "*x", "!!int ", "|", "null", "é"}
	random := rand.New(rand.NewPCG(1, 2))
	for range 150 {
		var text string
		for range 1 + random.IntN(6) {
			text += pieces[random.IntN(len(pieces))]
		}
		cfg := mustMerge(t, fmt.Sprintf("plugins: {./p: {s: %q}}", text), plugins)
		wantEqual(t, text, []any{map[string]string{"A": "<" + text + ">"}, []string{"run", text}}, []any{cfg.Agent.Env, cfg.Agent.Command})
		var file map[string]string
		content := cfg.Agent.Files["f.json"].Content
		if err := json.Unmarshal([]byte(content), &file); err != nil || len(file) != 1 || file["a"] != text || strings.ContainsAny(content, "$`'") {
			t.Errorf("%q became the file %s: %v", text, content, err)
		}
	}
}

func TestPluginsMayRequireEachOther(t *testing.T) {
	cfg := mustMerge(t, "plugins: {./a: true}", map[string]string{"a": "requires: [../b]", "b": "requires: [../a, anthropic]"})
	var names []string
	for _, use := range cfg.Plugins {
		names = append(names, use.Name)
	}
	wantEqual(t, "plugins", []string{"anthropic", "./b", "./a"}, names)
}

func TestAPluginIsInteractiveOnlyWithItsOwnCommand(t *testing.T) {
	plugins := map[string]string{"a": "config: {agent: {command: [a], interactive: true}}"}
	for agent, want := range map[string]bool{
		"{}": true, "{command: [a, -p]}": false, "{command: [a, -x], interactive: true}": true, "{interactive: false}": false,
	} {
		wantEqual(t, agent, want, mustMerge(t, "plugins: {./a: true}\nagent: "+agent, plugins).Agent.Interactive)
	}
}

func TestConditionsOnTheDefaultAndOnARequiredPlugin(t *testing.T) {
	plugins := map[string]string{"p": `options: {js: {type: bool, default: true}}
when:
  - {if: [js], requires: [npm]}
  - {if: [not egress.default = allow, not npm.token], config: {agent: {env: {CLOSED: "yes"}}}}`}
	for text, want := range map[string]string{
		"plugins: {./p: true}":                          "node npm ./p",
		"plugins: {./p: true}\negress: {default: deny}": "node npm ./p yes",
		"plugins: {./p: true, npm: {token: true, install: false}}\negress: {default: deny}": "npm ./p",
		"plugins: {./p: {js: false}, npm: false}\negress: {default: ask}":                   "./p yes",
	} {
		cfg := mustMerge(t, text, plugins)
		var got []string
		for _, use := range cfg.Plugins {
			got = append(got, use.Name)
		}
		wantEqual(t, text, want, strings.TrimSpace(strings.Join(append(got, cfg.Agent.Env["CLOSED"]), " ")))
	}
}
