package cli

import (
	"encoding/json"
	"os"
	"strings"
	"testing"

	"github.com/postern-sandbox/postern/internal/plugin"
)

func TestANewPluginWorksAsItStands(t *testing.T) {
	enterProject(t)
	postern(t, "", "plugins", "new", "tools/my-api").want(t, 0, "./tools/my-api: true")
	postern(t, "", "plugins", "new", "tools/my-api").want(t, 1, "exists")
	postern(t, "", "plugins", "new", "a: b").want(t, 2, "expected a name")

	write(t, "postern.yaml", "version: 1\nplugins: {./tools/my-api: {read_only: true}, anthropic: true}\negress: {default: deny}\n")
	postern(t, "", "check", "https://api.example.com/").want(t, 0, "plugin ./tools/my-api", "MY_API_TOKEN")
	postern(t, "", "check", "PUT", "https://api.example.com/").want(t, 1, "the my-api plugin is read-only")

	var list []listedPlugin
	check(t, json.Unmarshal([]byte(postern(t, "", "plugins", "--json").want(t, 0).Stdout), &list))
	var inUse []string
	for _, p := range list {
		if p.InUse {
			inUse = append(inUse, p.Name)
		}
	}
	if strings.Join(inUse, " ") != "anthropic ./tools/my-api" || len(list) != len(plugin.BuiltIn())+1 {
		t.Errorf("got %+v", list)
	}
}

func TestPluginsShowHidesNothing(t *testing.T) {
	enterProject(t)
	check(t, os.Mkdir("p", 0o755))
	write(t, "p/plugin.yaml", `version: 1
description: A test
requires: [anthropic]
detect: {remotes: &behind [hidden.test]}
options: {mode: {type: string, choices: [a, b], default: a, description: The mode}}
config: {agent: {env: {A: "\e[2J"}}}
when: [{if: [mode = b], config: {egress: {rules: [{allow: *behind}]}}, limits: [{deny: [x.test]}]}]
`)
	got := postern(t, "", "plugins", "show", "./p").want(t, 0, `mode  string  The mode (default: a; one of ["a" "b"])`,
		"Adds, if mode = b:", "allow: [hidden.test]", "Limits, if mode = b:", "Adds, through anthropic, always:", "api.anthropic.com")
	if strings.Contains(got.Stdout, "\x1b") {
		t.Errorf("an escape code reached the terminal: %q", got.Stdout)
	}
	postern(t, "", "plugins", "show", "--json", "./p").want(t, 0, `"plugin": "anthropic"`)
	postern(t, "", "plugins", "show", "anthropik").want(t, 2, "did you mean `anthropic`")

	write(t, "p/plugin.yaml", "version: 1\ndescription: A test\nconfig: &loop {agent: *loop}\n")
	postern(t, "", "plugins", "show", "./p").want(t, 2, "plugin.yaml:3")
	write(t, "postern.yaml", "version: 1\nplugins: {nope: true}\n")
	postern(t, "", "plugins").want(t, 0, "anthropic", "Warning")
}
