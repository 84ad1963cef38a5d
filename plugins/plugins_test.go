package plugins_test

import (
	"cmp"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/plugin"
	"github.com/postern-sandbox/postern/internal/policy"
)

// samples are values for the options that are neither true nor false and have no default.
var samples = map[string]string{
	"push": `["agent/*"]`, "repos": "[acme/shop]", "read_repos": "[acme/lib]", "mutations": "[addComment]", "methods": "[chat.postMessage]",
	"app_id": "1", "app_repos": "[acme/shop]", "app_permissions": "['contents:read']", "region": "eu-west-1", "services": "[s3]", "regions": "[eu-west-1]",
	"allow_calls": "['sts:AssumeRole']", "tools": "[a]", "deny_tools": "[b]", "token_dir": "a/b", "client_id": "a",
	"allow_foreign": "[a.example]", "bedrock": "eu-west-1",
}

// needed holds the options that a plugin's others cannot do without.
var needed = map[string]string{
	"mcp-oauth": "url: 'https://mcp.example.com/mcp'", "telegram": "chats: [1], command: [cat]", "app_repos": "app_id: 1",
	"app_permissions": "app_id: 1", "client_secret": "client_id: a",
}

// entry returns a plugin as postern.yaml has it, with pairs and what those need.
func entry(name string, pairs ...string) string {
	need := []string{needed[name]}
	if len(pairs) == 1 {
		need = append(need, needed[strings.Split(pairs[0], ":")[0]])
	}
	return name + ": {" + strings.Join(slices.DeleteFunc(append(need, pairs...), func(pair string) bool { return pair == "" }), ", ") + "}"
}

func load(t *testing.T, name string) *plugin.Plugin {
	t.Helper()
	p, err := plugin.Load(name, "")
	check(t, err)
	return p
}

// settings returns a "name: value" for each option, other than its default where there is such a value.
func settings(p *plugin.Plugin) (pairs []string) {
	for _, name := range p.OptionNames() {
		option := p.Options[name]
		if strings.Contains(needed[p.Name], name+":") {
			continue
		}
		switch value := strings.Join(option.Fallback, ", "); option.Type {
		case plugin.Bool:
			pairs = append(pairs, fmt.Sprintf("%s: %t", name, value == "false"))
		case plugin.List:
			list, _ := json.Marshal(append([]string{}, option.Fallback...))
			pairs = append(pairs, name+": "+cmp.Or(samples[name], string(list)))
		default:
			pairs = append(pairs, name+": "+cmp.Or(samples[name], value))
		}
	}
	return pairs
}

func compile(t *testing.T, text string) {
	t.Helper()
	gateway, err := parse(t, text).Gateway()
	check(t, err)
	_, err = policy.New(gateway)
	check(t, err)
}

func TestEachLoadsWithEachOption(t *testing.T) {
	var plain, full []string
	for _, name := range plugin.BuiltIn() {
		all := settings(load(t, name))
		for _, option := range append(all, "") {
			compile(t, "plugins: {"+entry(name, option)+"}")
		}
		compile(t, "plugins: {"+entry(name, all...)+"}")
		plain, full = append(plain, entry(name)), append(full, entry(name, all...))
	}
	for _, entries := range [][]string{plain, full} {
		compile(t, "agent: {command: [bash]}\nplugins: {"+strings.Join(entries, ", ")+"}")
	}
}

func TestTwoAgentsLeaveTheCommandToTheUser(t *testing.T) {
	_, err := config.Parse([]byte("version: 1\nplugins: {claude-code: true, codex: true}"), config.FileName)
	if err == nil || !strings.Contains(err.Error(), "set agent.command") {
		t.Errorf("got %v", err)
	}
}

func TestAnAgentsFilesHoldItsPlaceholder(t *testing.T) {
	cfg := parse(t, "agent: {command: [bash]}\nplugins: {claude-code: true, codex: true, gemini: true}")
	for name, file := range cfg.Agent.Files {
		if file.Keep == strings.HasPrefix(name, ".config/postern/") || filepath.Ext(name) == ".json" && !json.Valid([]byte(file.Content)) {
			t.Errorf("%s is %+v, want it well formed, and kept unless it is Postern's own", name, file)
		}
	}
	anthropic := cfg.Secrets["ANTHROPIC_API_KEY"].Placeholder
	for name, want := range map[string]string{
		".claude.json": anthropic[len(anthropic)-20:], ".codex/auth.json": cfg.Secrets["OPENAI_API_KEY"].Placeholder,
	} {
		if !strings.Contains(cfg.Agent.Files[name].Content, `"`+want+`"`) {
			t.Errorf("%s lacks %q", name, want)
		}
	}
}

func TestEachREADMEHasTheSectionsOptionsAndHosts(t *testing.T) {
	for _, name := range plugin.BuiltIn() {
		raw, err := os.ReadFile(name + "/README.md")
		check(t, err)
		sections := regexp.MustCompile(`(?m)^## (Options|Hosts|Tested)$`).FindAllString(string(raw), -1)
		if !slices.Equal(sections, []string{"## Options", "## Hosts", "## Tested"}) {
			t.Errorf("%s has the sections %q", name, sections)
		}
		p := load(t, name)
		wanted := p.OptionNames()
		for _, options := range append(settings(p), "") {
			cfg := parse(t, "plugins: {"+entry(name, options)+"}")
			for _, rule := range cfg.Egress.Rules {
				wanted = append(wanted, rule.Allow...)
			}
			for secretName, secret := range cfg.Secrets {
				wanted = append(append(wanted, secretName), secret.Hosts...)
			}
		}
		slices.Sort(wanted)
		for _, word := range slices.Compact(wanted) {
			if !strings.Contains(string(raw), "`"+strings.TrimSuffix(word, ":443")+"`") {
				t.Errorf("%s/README.md lacks `%s`", name, word)
			}
		}
	}
}
