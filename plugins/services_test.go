package plugins_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/postern-sandbox/postern/internal/contract"
)

func TestModelAPIs(t *testing.T) {
	for _, name := range []string{"anthropic", "claude-code"} {
		wantCalls(t, name+": true", `
			pass POST api.anthropic.com/v1/messages | X-Api-Key: $ANTHROPIC_API_KEY | Anthropic-Beta: a,b
			pass POST api.anthropic.com/v1/messages | Authorization: Bearer $ANTHROPIC_API_KEY
			foreign_credential POST api.anthropic.com/v1/files | X-Api-Key: sk-ant-api03-theirs
			host_not_allowed POST http://api.anthropic.com/v1/messages | X-Api-Key: $ANTHROPIC_API_KEY
			host_not_allowed GET claude.ai/
			host_not_allowed GET registry.npmjs.org/left-pad`)
	}
	for _, name := range []string{"openai", "codex"} {
		wantCalls(t, name+": true", `
			pass POST api.openai.com/v1/responses | Authorization: Bearer $OPENAI_API_KEY
			foreign_credential POST api.openai.com/v1/files | Authorization: Bearer sk-theirs
			host_not_allowed GET chatgpt.com/`)
	}
	wantCalls(t, "gemini: true", `
		pass POST generativelanguage.googleapis.com/v1beta/models/m:streamGenerateContent?alt=sse | X-Goog-Api-Key: $GEMINI_API_KEY
		pass GET generativelanguage.googleapis.com/v1beta/models?key=$GEMINI_API_KEY
		foreign_credential POST generativelanguage.googleapis.com/upload/v1beta/files?key=theirs
		foreign_credential POST generativelanguage.googleapis.com/upload/v1beta/files?%24key=theirs
		foreign_credential POST generativelanguage.googleapis.com/upload/v1beta/files | Authorization: Bearer theirs
		host_not_allowed POST play.googleapis.com/log`)
}

func TestNPM(t *testing.T) {
	const reads = `
		pass GET registry.npmjs.org/@scope%2fname
		pass GET registry.yarnpkg.com/name/-/name-1.0.0.tgz
		pass POST registry.npmjs.org/-/npm/v1/security/advisories/bulk
		pass GET repo.yarnpkg.com/4.9.1/packages/yarnpkg-cli/bin/yarn.js
		pass GET tuf-repo-cdn.sigstore.dev/timestamp.json
		pass GET nodejs.org/download/release/v24.0.0/node-v24.0.0-headers.tar.gz
		request_not_allowed GET nodejs.org/_next/image?url=x
		request_not_allowed PUT registry.yarnpkg.com/name
		request_not_allowed POST registry.npmjs.org/-/npm/v1/tokens
		request_not_allowed PUT registry.npmjs.org/-/user/org.couchdb.user:someone`
	wantCalls(t, "npm: true", reads+`
		request_not_allowed PUT registry.npmjs.org/name | Authorization: Bearer npm_theirs | says option publish`)
	wantCalls(t, "npm: {token: true}", reads+`
		pass GET registry.npmjs.org/@scope%2fprivate | Authorization: Bearer $NPM_TOKEN
		pass GET registry.yarnpkg.com/name | Authorization: Bearer $NPM_TOKEN
		anon GET repo.yarnpkg.com/tags | Authorization: Bearer $NPM_TOKEN
		request_not_allowed PUT registry.npmjs.org/name | Authorization: Bearer $NPM_TOKEN`)
	wantCalls(t, "npm: {publish: true}", reads+`
		pass PUT registry.npmjs.org/@scope%2fname | Authorization: Bearer $NPM_TOKEN
		pass PUT registry.npmjs.org/-/package/@scope%2fname/dist-tags/next
		foreign_credential PUT registry.npmjs.org/name | Authorization: Bearer npm_theirs
		request_not_allowed PUT registry.npmjs.org/name/-rev/3 | says owners
		request_not_allowed DELETE registry.npmjs.org/name`)
}

func TestPyPI(t *testing.T) {
	wantCalls(t, "pypi: true", `
		pass GET pypi.org/simple/name/
		pass HEAD files.pythonhosted.org/packages/name.whl
		pass GET releases.astral.sh/github/python-build-standalone/releases/download/20260610/cpython-3.13.0%2B20260610.tar.gz
		request_not_allowed GET releases.astral.sh/github/theirs/x
		request_not_allowed POST pypi.org/legacy/
		host_not_allowed POST upload.pypi.org/legacy/`)
	wantCalls(t, "pypi: {token: true}", `
		pass POST upload.pypi.org/legacy/ | Authorization: basic(__token__:$PYPI_TOKEN)
		anon GET pypi.org/simple/ | Authorization: basic(__token__:$PYPI_TOKEN)
		foreign_credential POST upload.pypi.org/legacy/ | Authorization: basic(__token__:pypi-theirs)
		request_not_allowed POST upload.pypi.org/account/login/`)
}

func TestGo(t *testing.T) {
	wantCalls(t, "go: true", `
		pass GET proxy.golang.org/example.com/m/@v/v1.0.0.zip
		pass GET vuln.go.dev/index/modules.json.gz
		pass GET sum.golang.org/lookup/example.com/m@v1.0.0
		pass GET storage.googleapis.com/proxy-golang-org-prod/0a-example.com:m-v1.0.0.zip?Signature=x
		request_not_allowed PUT storage.googleapis.com/proxy-golang-org-prod/x
		request_not_allowed GET storage.googleapis.com/their-bucket/x
		request_not_allowed GET storage.googleapis.com/proxy-golang-org-prod/../their-bucket/x`)
}

func TestCargo(t *testing.T) {
	wantCalls(t, "cargo: true", `
		pass GET index.crates.io/se/rd/serde
		pass GET static.crates.io/crates/serde/1.0.0/download
		pass GET static.rust-lang.org/dist/channel-rust-stable.toml
		request_not_allowed PUT static.crates.io/x
		host_not_allowed PUT crates.io/api/v1/crates/new`)
	wantCalls(t, "cargo: {token: true}", `
		pass PUT crates.io/api/v1/crates/new | Authorization: $CARGO_REGISTRY_TOKEN
		foreign_credential PUT crates.io/api/v1/crates/new | Authorization: cioTheirs
		request_not_allowed PUT crates.io/api/v1/crates/name/owners | says owners
		request_not_allowed DELETE crates.io/api/v1/crates/name/1.0.0/yank`)
}

func TestApt(t *testing.T) {
	wantCalls(t, "apt: true", `
		pass GET http://deb.debian.org/debian/dists/bookworm/InRelease
		pass GET security.debian.org/debian-security/dists/bookworm-security/InRelease
		request_not_allowed POST http://deb.debian.org/`)
	wantCalls(t, "apt: {mirrors: [mirror.test]}", `
		pass GET http://mirror.test/dists/stable/InRelease
		host_not_allowed GET http://deb.debian.org/`)
}

func TestSlack(t *testing.T) {
	wantCalls(t, "slack: true", `
		pass POST slack.com/api/chat.postMessage | Authorization: Bearer $SLACK_BOT_TOKEN | form token=$SLACK_BOT_TOKEN&text=hi
		anon POST slack.com/api/chat.postMessage | form text=$SLACK_BOT_TOKEN
		foreign_credential POST slack.com/api/chat.postMessage | form token=xoxb-theirs
		foreign_credential GET slack.com/api/chat.postMessage?token=xoxb-theirs
		request_not_allowed POST slack.com/signin
		host_not_allowed POST hooks.slack.com/services/T/B/x
		host_not_allowed POST files.slack.com/upload/v1/x
		host_not_allowed GET wss-primary.slack.com/link/`)
	wantCalls(t, `slack: {files: true, socket_mode: true, methods: [apps.connections.open, "conversations.*"]}`, `
		pass POST slack.com/api/apps.connections.open | Authorization: Bearer $SLACK_APP_TOKEN | form token=$SLACK_APP_TOKEN
		pass POST www.slack.com/api/conversations.list | Authorization: Bearer $SLACK_BOT_TOKEN
		pass GET files.slack.com/files-pri/T-F/a.txt | Authorization: Bearer $SLACK_BOT_TOKEN
		anon POST files.slack.com/upload/v1/x | form GET /?a&token=theirs;token=x&token=$SLACK_BOT_TOKEN
		anon POST files.slack.com/api/../upload/v1/x | form token=$SLACK_BOT_TOKEN
		anon POST files.slack.com/upload/v1/x | form `+strings.Repeat("x", 9<<20)+`
		foreign_credential POST files.slack.com/upload/../API/files.upload | form token=xoxb-theirs
		foreign_credential POST files.slack.com/upload/v1/x | Authorization: Bearer xoxb-theirs
		pass GET wss-primary.slack.com/link/?ticket=x
		request_not_allowed POST slack.com/api/chat.postMessage | says option methods`)
}

func TestToolsWriteOnlyInTheHome(t *testing.T) {
	agent := parse(t, "plugins: {go: true, cargo: true, npm: {token: true}}").Agent
	for _, name := range []string{"GOPATH", "CARGO_HOME"} {
		if !strings.HasPrefix(agent.Env[name], contract.Home+"/") {
			t.Errorf("%s is %q", name, agent.Env[name])
		}
	}
	if got := agent.Files[".config/pnpm/auth.ini"].Content; got != "//registry.npmjs.org/:_authToken=${NPM_TOKEN}\n" {
		t.Errorf("pnpm reads %q", got)
	}
}

// An agent is offered its provider's search exactly when the gateway lets that through.
func TestAgentsSearchOnlyWhereTheyMay(t *testing.T) {
	for _, test := range []struct {
		egress       string
		option, want bool
	}{{"allow", false, true}, {"deny", false, false}, {"ask", false, false}, {"deny", true, true}} {
		plugins := fmt.Sprintf("codex: true, claude-code: true, openai: {search: %t}, anthropic: {search: %[1]t}", test.option)
		files := parse(t, fmt.Sprintf("agent: {command: [sh]}\nplugins: {%s}\negress: {default: %s}", plugins, test.egress)).Agent.Files
		codex, claude := files[".config/postern/codex.toml"].Content, files[".config/postern/claude.json"].Content
		if strings.Contains(codex, `web_search = "disabled"`) == test.want || strings.Contains(claude, "WebSearch") == test.want ||
			!strings.Contains(codex, "features.daemon_auto_start = false") {
			t.Errorf("%+v: Codex reads %q, and Claude Code %q", test, codex, claude)
		}
	}
}
