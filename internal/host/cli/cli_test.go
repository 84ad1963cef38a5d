package cli

import (
	"encoding/json"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/spf13/cobra"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/e2e/need"
	"github.com/postern-sandbox/postern/internal/host/secretsource"
	"github.com/postern-sandbox/postern/internal/plugin"
)

const testConfig = `version: 1
name: shop
secrets:
  SHOP_KEY: {hosts: [api.shop.example]}
egress: {default: deny}
`

// checkout is the source tree, found before any test changes the folder.
var checkout, _ = filepath.Abs("../../..")

type result struct {
	Status         int
	Stdout, Stderr string
}

// want fails unless the status is as given and the output holds every fragment.
func (r result) want(t *testing.T, status int, fragments ...string) result {
	t.Helper()
	ok := r.Status == status
	for _, fragment := range fragments {
		ok = ok && strings.Contains(r.Stdout+r.Stderr, fragment)
	}
	if !ok {
		t.Fatalf("want status %d and %q; got status %d\nstdout: %s\nstderr: %s", status, fragments, r.Status, r.Stdout, r.Stderr)
	}
	return r
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func write(t *testing.T, name, text string) {
	t.Helper()
	check(t, os.WriteFile(name, []byte(text), 0o644))
}

func read(t *testing.T, name string) string {
	t.Helper()
	text, err := os.ReadFile(name)
	check(t, err)
	return string(text)
}

// enterProject moves to a new folder with testConfig, on a machine with no docker and no secret.
func enterProject(t *testing.T) {
	t.Helper()
	t.Chdir(t.TempDir())
	for _, name := range []string{"XDG_STATE_HOME", "XDG_CONFIG_HOME", "DOCKER_CONFIG", "PATH"} {
		t.Setenv(name, t.TempDir())
	}
	for _, name := range plugin.BuiltIn() {
		p, err := plugin.Load(name, "")
		check(t, err)
		for _, variable := range p.Detect.Env {
			t.Setenv(variable, "")
		}
	}
	t.Setenv("DOCKER_HOST", "unix://"+filepath.Join(os.Getenv("PATH"), "absent"))
	write(t, "postern.yaml", testConfig)
}

// postern runs the command tree in this process.
func postern(t *testing.T, stdin string, args ...string) result {
	t.Helper()
	var stdout, stderr strings.Builder
	a := &app{source: os.DirFS(checkout), stdin: strings.NewReader(stdin), stdout: &stdout, stderr: &stderr}
	return result{a.main(t.Context(), args), stdout.String(), stderr.String()}
}

func TestExitStatuses(t *testing.T) {
	enterProject(t)
	write(t, "typo.yaml", "version: 1\nagnet: {}\n")
	for _, test := range []struct {
		args   string
		status int
		want   string
	}{
		{"", 0, "Use a sandbox:"},
		{"version", 0, "postern "},
		{"version --json", 0, `"platform"`},
		{"schema", 0, `"title": "postern.yaml"`},
		{"schema plugin", 0, `"title": "plugin.yaml"`},
		{"schema compose", 2, "invalid argument"},
		{"completion bash", 0, "__start_postern"},
		{"__complete secret set S", 0, "SHOP_KEY"},
		{"stats", 2, "status"},
		{"up --nope", 2, "postern up --help"},
		{"up now", 2, "postern up --help"},
		{"secret", 2, "set"},
		{"secret get", 2, "unknown command"},
		{"proxy", 2, "listen"},
		{"proxy --listen 3128 --state s", 2, "HOST:PORT"},
		{"proxy --listen 127.0.0.1:0 --state s", 2, "SHOP_KEY"},
		{"render -c typo.yaml", 2, "typo.yaml:2"},
		{"-c absent.yaml render", 2, "absent.yaml"},
		{"down -c typo.yaml", 2, "typo.yaml:2"},
		{"status", 1, "docker command is not installed"},
		{"check https://api.shop.example/v1", 0, "SHOP_KEY"},
		{"check POST https://api.shop.example/v1 --json", 0, `"allowed": true`},
		{"check other.example:443", 1, "other.example"},
		{"check", 2, "expected a URL"},
		{"check http://", 2, "postern check --help"},
	} {
		t.Run(test.args, func(t *testing.T) { postern(t, "", strings.Fields(test.args)...).want(t, test.status, test.want) })
	}
}

func TestEveryCommandHasAnExample(t *testing.T) {
	var visit func(*cobra.Command)
	visit = func(command *cobra.Command) {
		if command.Short == "" || !strings.Contains(command.Example, command.CommandPath()) {
			t.Errorf("%s lacks a summary, or an example of itself", command.CommandPath())
		}
		for _, child := range command.Commands() {
			visit(child)
		}
	}
	visit((&app{stdout: io.Discard}).newRoot())
}

func TestInitProposesPlugins(t *testing.T) {
	enterProject(t)
	postern(t, "", "init", "--yes", "claude").want(t, 2, "no built-in plugin")
	postern(t, "", "init", "--yes", "codex", "gemini").want(t, 2, "both agents")
	postern(t, "", "init", "--yes", "./mine").want(t, 2, "is a folder")
	if read(t, "postern.yaml") != testConfig {
		t.Fatal("bad usage replaced the file")
	}
	postern(t, "", "init", "--yes", "codex").want(t, 0, "postern secret set OPENAI_API_KEY\n  postern run")

	write(t, "go.mod", "")
	t.Setenv("SLACK_BOT_TOKEN", realKey)
	postern(t, realKey, "secret", "set", "ANTHROPIC_API_KEY").want(t, 0)
	got := postern(t, "", "init", "--yes").want(t, 0, "found ANTHROPIC_API_KEY", "found go.mod", "found SLACK_BOT_TOKEN; off")
	if all := got.Stderr + read(t, "postern.yaml"); strings.Contains(all, realKey) || strings.Contains(got.Stderr, "secret set") {
		t.Errorf("got %s", all)
	}
	for host, status := range map[string]int{"api.anthropic.com": 0, "proxy.golang.org": 0, "slack.com": 1, "example.com": 1} {
		postern(t, "", "check", host).want(t, status)
	}
}

func TestInit(t *testing.T) {
	enterProject(t)
	postern(t, "y\n", "init").want(t, 1, "--yes")
	if read(t, "postern.yaml") != testConfig {
		t.Fatal("the file was replaced without consent")
	}
	postern(t, "", "init", "--yes").want(t, 0)
	postern(t, "", "render").want(t, 0, "services:")

	postern(t, "", "init", "-c", "other.yaml").want(t, 0)
	switchedOn := regexp.MustCompile(`(?m)^( *)# `).ReplaceAllString(read(t, "other.yaml"), "$1")
	cfg, err := config.Parse([]byte(switchedOn), "other.yaml")
	check(t, err)
	if len(cfg.Plugins) == 0 || cfg.Secrets["STRIPE_KEY"].Hosts == nil || len(cfg.Egress.OwnRules()) != 1 {
		t.Errorf("the commented-out keys gave %+v", cfg)
	}
}

func TestSecretSet(t *testing.T) {
	enterProject(t)
	const value = "sk-the-real-value"
	for _, got := range []result{
		postern(t, "", "secret", "set", "SHOP_KEY", value).want(t, 2, "only the name"),
		postern(t, "", "secret", "set", "SHOP_KEY="+value).want(t, 2, "only the name"),
		postern(t, value, "secret", "set", "not a name").want(t, 2),
		postern(t, "\n", "secret", "set", "SHOP_KEY").want(t, 2),
		postern(t, strings.Repeat(value, maxSecretInput/8), "secret", "set", "SHOP_KEY").want(t, 2, "longer"),
		postern(t, value+"\n", "secret", "set", "SHOP_KEY").want(t, 0, "secrets.env"),
	} {
		if strings.Contains(got.Stdout+got.Stderr, value) {
			t.Errorf("the value was shown: %+v", got)
		}
	}
	cfg, err := config.Load("")
	check(t, err)
	got, err := secretsource.Resolve(t.Context(), cfg)
	check(t, err)
	if diff := cmp.Diff(map[string]string{"SHOP_KEY": value}, got); diff != "" {
		t.Errorf("(-want +got):\n%s", diff)
	}
}

func TestRenderToFolder(t *testing.T) {
	enterProject(t)
	out := filepath.Join(t.TempDir(), "new")
	file, env := filepath.Join(out, "compose.yaml"), filepath.Join(out, ".env")
	postern(t, "", "render", "-o", out, "--yes").want(t, 0, "It takes SHOP_KEY")
	got := []string{read(t, file), read(t, env), read(t, filepath.Join(out, "context", "go.mod"))}
	want := []string{postern(t, "", "render").Stdout, "COMPOSE_PROJECT_NAME=postern-shop\n", read(t, filepath.Join(checkout, "go.mod"))}
	if diff := cmp.Diff(want, got); diff != "" {
		t.Errorf("(-want +got):\n%s", diff)
	}

	write(t, env, "SHOP_KEY=mine\n")
	postern(t, "", "render", "-o", out).want(t, 0, "COMPOSE_PROJECT_NAME=postern-shop")
	write(t, file, "services: {mine: {}}\n")
	postern(t, "", "render", "-o", out).want(t, 1, "did not write it")
	if got := read(t, env) + read(t, file); got != "SHOP_KEY=mine\nservices: {mine: {}}\n" {
		t.Errorf("the user's files became:\n%s", got)
	}
	postern(t, "", "render", "-o", out, "--yes").want(t, 0)
	if !exists(filepath.Join(out, "workspace")) {
		t.Error("the project has no workspace")
	}
	write(t, "postern.yaml", testConfig+"agent: {share: true}")
	postern(t, "", "render", "-o", "inside", "--yes").want(t, 0, "the agent can reach")
}

func TestRenderProtectsPosternsOwnFiles(t *testing.T) {
	for variable, want := range map[string]string{
		"XDG_STATE_HOME":  "Postern's state",
		"XDG_CONFIG_HOME": "stored secrets",
		"XDG_RUNTIME_DIR": "socket",
	} {
		t.Run(variable, func(t *testing.T) {
			enterProject(t)
			inside, err := filepath.Abs("inside")
			check(t, err)
			t.Setenv(variable, inside)
			write(t, "postern.yaml", testConfig+"agent: {share: true}")
			postern(t, "", "render").want(t, 2, "agent.workspace", want)
		})
	}
}

func TestRenderBlanksDockersProxies(t *testing.T) {
	enterProject(t)
	if got := postern(t, "", "render").want(t, 0); strings.Contains(got.Stdout, "_PROXY") {
		t.Errorf("a proxy variable is set:\n%s", got.Stdout)
	}
	write(t, filepath.Join(os.Getenv("DOCKER_CONFIG"), "config.json"), `{"proxies": {"default": {"httpsProxy": "http://me:pw@proxy.example"}}}`)
	postern(t, "", "render").want(t, 0, `HTTPS_PROXY: ""`, `https_proxy: ""`)
}

// The engine's address here is never contacted: `up` must stop before that.
func TestUpExplainsItself(t *testing.T) {
	docker := need.Program(t, "docker")
	enterProject(t)
	t.Setenv("PATH", filepath.Dir(docker))
	t.Setenv("DOCKER_CONTEXT", "")
	t.Setenv("DOCKER_HOST", "unix://"+filepath.Join(t.TempDir(), "absent"))
	postern(t, "", "up", "--yes").want(t, 2, "SHOP_KEY", "postern secret set")

	t.Setenv("SHOP_KEY", "sk-the-real-value")
	postern(t, "", "up").want(t, 1, "does not answer", "start Docker")

	// An ssh address needs the ssh command, which this PATH lacks.
	tools := t.TempDir()
	check(t, os.Symlink(docker, filepath.Join(tools, "docker")))
	t.Setenv("PATH", tools)
	t.Setenv("DOCKER_HOST", "ssh://engine.invalid")
	postern(t, "", "up").want(t, 1, "another machine", "ssh://engine.invalid")

	t.Setenv("DOCKER_HOST", "")
	check(t, exec.Command(docker, "context", "create", "far", "--docker", "host=ssh://context.invalid").Run())
	t.Setenv("DOCKER_CONTEXT", "far")
	postern(t, "", "up").want(t, 1, "another machine", "ssh://context.invalid")
}

func decode[T any](t *testing.T, text string) (value T) {
	t.Helper()
	check(t, json.Unmarshal([]byte(text), &value))
	return value
}
