package config

import (
	"slices"
	"strings"
	"testing"
)

func TestFaultsOfMintedSecretsAndChannels(t *testing.T) {
	secret := func(keys string) string { return "secrets: {K: {hosts: [a.test], " + keys + "}}" }
	const client = "token_url: 'https://a.test/t', client_id: c"
	for text, want := range map[string]string{
		secret("oauth: {token_url: 'http://a.test', client_id: c, refresh_token: {env: R}}"): "starts with https://",
		secret("oauth: {" + client + "}"):                                           "does not say how to get a token",
		secret("oauth: {}"):                                                         "needs `token_url`",
		secret("from: {env: A}, oauth: {server: 'https://a.test'}"):                 "cannot be used together with `oauth`",
		secret("oauth: {server: 'https://a.test', token_dir: /etc}"):                "would leave",
		secret("oauth: {server: 'https://a.test', token_dir: a/../..}"):             "would leave",
		secret("oauth: {" + client + ", client_secret: {env: K}}"):                  "another value has that name",
		secret("github_app: {app_id: 1, private_key: {env: P}, repos: [a/b, c/d]}"): "one owner",
		secret("github_app: {app_id: 1, private_key: {env: P}, repos: []}"):         "is empty",
		secret("aws: {secret_access_key: {env: S}}, query: [key]"):                  "cannot be used together with `aws`",
		"plugins: {mcp-oauth: {url: 'https://a.test', token_dir: ../x}}":            "`..`",
		secret("form: [token], form_path: '/api/*'"):                                "with no wildcard",
		secret("form_path: /api/"):                                                  "has no effect without `form`",
		"plugins: {mcp-oauth: {url: 'http://a.test'}}":                              "https://",
		"plugins: {github: {app_repos: [a/b]}}":                                     "needs `app_id`",
		"plugins: {telegram: {command: [a]}}":                                       "needs a value for the option `chats`",
		"plugins: {telegram: {chats: ['@me'], command: [a]}}":                       "numeric IDs",
		"plugins: {telegram: {chats: [1]}, claude-code: true}":                      "without a terminal",
		"plugins: {telegram: {chats: [1, -100], command: [a]}}":                     "plugins.telegram: -100 is a group",
		"agent: {channel: {name: telegram, chats: [-100], command: [a]}}":           "`users: [everyone]`",
		"plugins: {telegram: {chats: [1], retries: -1, command: [a]}}":              "expected 0 to 10",
		"egress: {rules: [{allow: [a.test], mcp: {}}]}":                             "limits nothing",
		"egress: {rules: [{allow: [a.test], fields: {a: []}}]}":                     "is empty",
	} {
		if _, err := Parse([]byte("version: 1\n"+text), FileName); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
}

func TestTheHostFindsWhatAMintedSecretIsMadeFrom(t *testing.T) {
	cfg, err := Parse([]byte(`{version: 1, plugins: {aws: true, claude-code: true, telegram: {chats: [1], command: [a]}}, secrets: {K: {hosts: [a.test],
		oauth: {token_url: 'https://a.test/t', client_id: c, client_secret: {env: S}, refresh_token: {file: r}}}}}`), FileName)
	if err != nil {
		t.Fatal(err)
	}
	want := []string{"ANTHROPIC_API_KEY", "AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "K_REFRESH_TOKEN", "S", "TELEGRAM_BOT_TOKEN"}
	if got := cfg.ValueNames(); !slices.Equal(got, want) || cfg.Agent.Interactive || cfg.Agent.Command[0] != "a" {
		t.Errorf("got %q, and the agent %+v", got, cfg.Agent)
	}
}
