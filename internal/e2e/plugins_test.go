package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/host/image"
)

// catalogue downloads nothing as its image is built, and adds no package to clientPackages.
const catalogue = `claude-code: {install: false}, codex: {install: false}, gemini: {install: false},
  github: {install: false}, gitlab: {push: ["agent/*"], install: false},
  node: {version: system}, npm: {token: true}, pypi: {token: true}, go: {install: false}, cargo: {token: true}, apt: true`

// TestBuiltInPlugins runs real clients with no setting but the plugins'. The
// services' names lead to the test host, as every name does.
func TestBuiltInPlugins(t *testing.T) {
	t.Parallel()
	cfg, err := config.Parse([]byte("{version: 1, agent: {command: [sh]}, plugins: {"+catalogue+"}}"), config.FileName)
	check(t, err)
	for _, name := range cfg.Agent.Packages {
		if !slices.Contains(clientPackages, name) {
			t.Fatalf("a plugin installs %s, which would make a second large image: add it to clientPackages", name)
		}
	}
	n := newInternet(t)
	goRoot := command{Args: []string{"go", "env", "GOROOT"}}.run(t).want(t, 0)
	s := newSandbox(t, n, withClients(settings{
		Plugins: catalogue, Egress: "default: deny", Agent: "command: [sleep, infinity]",
		Mounts: fmt.Sprintf("%q, %q", n.files+":"+siteDir, goRoot+":/opt/go:ro"),
	}))
	for _, name := range []string{
		"ANTHROPIC_API_KEY", "OPENAI_API_KEY", "GEMINI_API_KEY", "GITHUB_TOKEN", "GITLAB_TOKEN", "NPM_TOKEN", "PYPI_TOKEN", "CARGO_REGISTRY_TOKEN",
	} {
		s.env = append(s.env, name+"="+n.key)
	}
	site, err := os.ReadFile("testdata/plugins/site.sh")
	check(t, err)
	s.up(t).client(t, string(site), siteDir+CannedDir).want(t, 0)

	for name, test := range map[string]func(*testing.T){
		"git": s.testForges, "gh": s.testPullRequest, "npm": s.testNPMPlugin, "pypi": s.testPyPIPlugin, "go": s.testGoPlugin,
		"cargo": s.testCargoPlugin, "apt": s.testAptPlugin, "agents' files": s.testAgentFiles, "install steps": s.testInstallSteps,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t)
		})
	}
}

// wantKeyAt checks that a request for path came to host with the real key.
func (n *internet) wantKeyAt(t *testing.T, host, path string) {
	t.Helper()
	got := n.received(t, host+path)
	if !slices.ContainsFunc(got, func(r Record) bool { return Credential(r.Header) == n.key || r.Header.Get("Authorization") == n.key }) {
		t.Errorf("want the real key at %s%s, which received %+v", host, path, got)
	}
}

func (s *sandbox) testForges(t *testing.T) {
	const push = `git clone -q "$1" .; git commit -q --allow-empty -m "$*"; shift; git push origin "$@"`
	// Both hosts serve one repository, so to github.com a branch made through gitlab.com is someone else's.
	hub, lab := "git@github.com:"+GitPath[1:], "ssh://git@gitlab.com"+GitPath
	s.client(t, push, lab, "HEAD:refs/heads/agent/lab").want(t, 0, "[new branch]")
	s.client(t, push, lab, "HEAD:refs/heads/main").want(t, 1, "remote rejected", "the option push names the refs")
	s.client(t, push, "git@gitlab.com:"+GitPath[1:], "HEAD:refs/heads/agent/merge", "-o", "merge_request.auto_merge").want(t, 1, "no push options")
	s.client(t, push, hub, "HEAD:refs/heads/agent/hub").want(t, 0, "[new branch]")
	s.client(t, push, hub, "+HEAD:refs/heads/agent/hub").want(t, 0, "forced update")
	s.client(t, push, hub, "+HEAD:refs/heads/agent/lab").want(t, 1, "remote rejected", "did not create this one")
}

func (s *sandbox) testPullRequest(t *testing.T) {
	s.client(t, `gh pr create --repo git/repo --head agent/hub --title work --body work`).want(t, 0, "https://github.com/git/repo/pull/1")
	s.net.wantKeyAt(t, "api.github.com", "/graphql")
	s.client(t, `gh pr merge 1 --repo git/repo --merge`).want(t, 1, "mergePullRequest is refused")
	s.client(t, `gh api -X PUT repos/git/repo/pulls/1/merge`).want(t, 1, "refs change only by git push")
}

func (s *sandbox) testNPMPlugin(t *testing.T) {
	const project = `echo '{"name": "mine", "version": "1.0.0"}' >package.json; `
	s.client(t, project+`npm install @acme/private; node_modules/.bin/private`).want(t, 0, "stand-in private")
	s.net.wantKeyAt(t, "registry.npmjs.org", "/@acme%2fprivate")
	s.client(t, project+`npm publish`).want(t, 1, "403")
	if got := s.awaitEvent(t, "http", "registry.npmjs.org/mine"); got.Decision != "deny" || got.Rule != "plugin npm" {
		t.Errorf("the event of publishing is %+v", got)
	}
}

func (s *sandbox) testPyPIPlugin(t *testing.T) {
	s.client(t, `python3 -m venv venv; venv/bin/pip install demo; venv/bin/python -c 'import demo'`).want(t, 0, "imported demo")
	s.client(t, `twine upload --non-interactive "$1"/files.pythonhosted.org/*.whl`, siteDir+CannedDir).want(t, 0)
	s.net.wantKeyAt(t, "upload.pypi.org", "/legacy/")
}

func (s *sandbox) testGoPlugin(t *testing.T) {
	s.client(t, `GONOSUMDB=example.test /opt/go/bin/go mod download example.test/demo@v1.0.0
		cat ~/go/pkg/mod/example.test/demo@v1.0.0/demo.go`).want(t, 0, "package demo")
}

func (s *sandbox) testCargoPlugin(t *testing.T) {
	// The stand-in's index never lists the new version, and only an unstable setting ends the wait for it.
	s.client(t, `cargo init --lib --vcs none --name mine; cargo add demo@1; cargo fetch
		RUSTC_BOOTSTRAP=1 CARGO_PUBLISH_TIMEOUT=0 cargo publish -Z publish-timeout --no-verify`).want(t, 0, "Downloaded demo v1.0.0")
	s.net.wantKeyAt(t, "crates.io", "/api/v1/crates/new")
}

func (s *sandbox) testAptPlugin(t *testing.T) {
	// The image's own sources ask for Debian's signature.
	s.client(t, `echo 'deb [trusted=yes] http://deb.debian.org/debian ./' >sources.list
		set -- -o Dir::Etc::SourceList="$PWD/sources.list" -o Dir::Etc::SourceParts=/dev/null
		apt-get "$@" update --error-on=any; apt-cache "$@" search demo; apt-get "$@" download demo; dpkg -x demo_1_all.deb .`).want(t, 0, "demo - a stand-in")
}

func (s *sandbox) testAgentFiles(t *testing.T) {
	s.client(t, `cd; python3 -c 'import json, tomllib
print(json.load(open(".claude.json"))["hasCompletedOnboarding"], json.load(open(".gemini/settings.json"))["security"]["auth"]["selectedType"],
  tomllib.load(open(".codex/config.toml", "rb"))["projects"]["/workspace"]["trust_level"])
print(tomllib.load(open("/etc/codex/config.toml", "rb")), json.load(open("/etc/claude-code/managed-settings.d/postern.json")))'`).
		want(t, 0, "True gemini-api-key trusted", "'daemon_auto_start': False", "'web_search': 'disabled'", "'deny': ['WebSearch']")
	s.client(t, `curl -fsS -H "Authorization: Bearer $(node -p 'require(process.env.HOME + "/.codex/auth.json").OPENAI_API_KEY')" "$1"`,
		"https://api.openai.com/v1/responses").want(t, 0)
	s.net.wantKeyAt(t, "api.openai.com", "/v1/responses")
}

// A build would reach the real hosts, so the steps run as root in a container on the test's network.
func (s *sandbox) testInstallSteps(t *testing.T) {
	cfg, err := config.Parse([]byte(`{version: 1, agent: {command: [sh]},
  plugins: {claude-code: true, codex: {version: 0.1.0}, gemini: true, go: {version: 1.2.3}, github: {version: 1.2.3}}}`), config.FileName)
	check(t, err)
	builder := container(docker(t, "run", "--detach", "--network", s.net.network, "--dns", s.net.addr.String(),
		"--volume", filepath.Join(s.dir, "root.pem")+":/root.pem:ro", "--env", "NODE_EXTRA_CA_CERTS=/root.pem", "--env", "CURL_CA_BUNDLE=/root.pem",
		"--entrypoint", "sleep", image.AgentName(s.name), "infinity").want(t, 0))
	t.Cleanup(func() { docker(t, "rm", "--force", string(builder)).want(t, 0) })
	builder.exec(t, "rm", "/usr/bin/gh").want(t, 0)
	// The stand-in has only Node 24.
	node := cfg.Agent.Steps[0].Script
	builder.exec(t, "env", "VERSION=22", "sh", "-euc", node).want(t, 1, "Node 22 could not be installed")
	builder.exec(t, "env", "VERSION=current", "npm_config_offline=true", "sh", "-euc", node).want(t, 0, "the image keeps Node 18")
	for _, step := range cfg.Agent.Steps {
		builder.exec(t, "env", "VERSION="+step.Env["VERSION"], "sh", "-euc", step.Script).want(t, 0)
	}
	got := docker(t, "exec", "--user", "1234", string(builder), "sh", "-ec", "claude; codex; gemini; npm; go; gh").want(t, 0)
	want := []string{"claude on Node 24", "codex on Node 24", "gemini on Node 24", "npm 11", "go", "gh"}
	if got != "stand-in "+strings.Join(want, "\nstand-in ") {
		t.Errorf("the installed programs said\n%s", got)
	}
}
