package compose

import (
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/compose-spec/compose-go/v2/loader"
	"github.com/compose-spec/compose-go/v2/types"
	"github.com/google/go-cmp/cmp"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/e2e/need"
	"github.com/postern-sandbox/postern/internal/host/engine"
	"github.com/postern-sandbox/postern/internal/host/engine/enginetest"
	"github.com/postern-sandbox/postern/internal/host/plan"
)

var update = flag.Bool("update", false, "rewrite the golden files")

func must[T any](value T, err error) func(*testing.T) T {
	return func(t *testing.T) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return value
	}
}

// parse reads text as the postern.yaml of a new folder that has the folders work and data.
func parse(t *testing.T, text string) *config.Config {
	t.Helper()
	dir := must(filepath.EvalSymlinks(t.TempDir()))(t)
	if err := errors.Join(os.Mkdir(dir+"/work", 0o755), os.Mkdir(dir+"/data", 0o755)); err != nil {
		t.Fatal(err)
	}
	return must(config.Parse([]byte(text), filepath.Join(dir, "postern.yaml")))(t)
}

func images() map[string]plan.Image {
	all := map[string]plan.Image{}
	for _, name := range []string{plan.Gateway, plan.Agent, plan.Dind, "db", "tools"} {
		all[name] = plan.Image{Name: name + "-image"}
	}
	return all
}

func managed() plan.Options {
	return plan.Options{Images: images(), User: &contract.User{UID: 501, GID: 20}, Git: plan.Identity{Name: "Ada $HOME", Email: "ada@example.com"}}
}

func task() plan.Options {
	return plan.Options{Images: images(), Task: "fix", HostPorts: map[uint16]uint16{3000: 40001, 8080: 40002}}
}

func plain() plan.Options {
	opts := plan.Options{Images: images(), Plain: true}
	opts.Images[plan.Agent] = plan.Image{Name: "agent-image", Build: &plan.Build{Context: ".", Target: "agent"}}
	return opts
}

func renderYAML(t *testing.T, cfg *config.Config, opts plan.Options) []byte {
	t.Helper()
	s := must(plan.New(cfg, opts))(t)
	if opts.Plain {
		return must(Plain(s, map[string]string{"postern.owner": cfg.Dir}))(t)
	}
	return must(Managed{Sandbox: s}.file(nil).encode())(t)
}

// load reads a Compose file with Compose's own loader, in the environment env.
func load(t *testing.T, text []byte, env types.Mapping) *types.Project {
	t.Helper()
	details := types.ConfigDetails{ConfigFiles: []types.ConfigFile{{Filename: FileName, Content: text}}, Environment: env}
	return must(loader.LoadWithContext(t.Context(), details, func(o *loader.Options) {
		o.SetProjectName("test", true)
		o.ResolvePaths = false
	}))(t)
}

func loaded(t *testing.T, cfg *config.Config, opts plan.Options, env types.Mapping) *types.Project {
	t.Helper()
	return load(t, renderYAML(t, cfg, opts), env)
}

func TestGolden(t *testing.T) {
	for _, test := range []struct {
		input, mode string
		opts        plan.Options
	}{
		{"minimal", "managed", managed()},
		{"external", "managed", managed()},
		{"full", "managed", managed()},
		{"full", "task", task()},
		{"full", "plain", plain()},
		{"claude-code", "managed", managed()},
		{"codex-github", "managed", managed()},
		{"gemini-gitlab", "plain", plain()},
		{"sidecars", "managed", managed()},
		{"sidecars", "plain", plain()},
		{"docker", "managed", managed()},
		{"docker", "plain", plain()},
	} {
		t.Run(test.input+"."+test.mode, func(t *testing.T) {
			t.Setenv("STRIPE_KEY", "real-value")
			input := must(os.ReadFile("testdata/" + test.input + ".yaml"))(t)
			cfg := parse(t, string(input))
			got := strings.ReplaceAll(string(renderYAML(t, cfg, test.opts)), cfg.Dir, "/project")
			if strings.Contains(got, "real-value") {
				t.Error("the secret's value was rendered")
			}
			load(t, []byte(got), nil)
			golden := "testdata/" + test.input + "." + test.mode + ".golden"
			if *update {
				if err := os.WriteFile(golden, []byte(got), 0o644); err != nil {
					t.Fatal(err)
				}
			}
			if diff := cmp.Diff(string(must(os.ReadFile(golden))(t)), got); diff != "" {
				t.Errorf("run with -update if this is intended (-want +got):\n%s", diff)
			}
		})
	}
}

func TestComposeAccepts(t *testing.T) {
	docker := enginetest.Require(t)
	files := append(must(filepath.Glob("testdata/*.golden"))(t), "../../../compose.yaml")
	for name, program := range map[string]func(testing.TB) string{"1.29": need.Compose1, "5": need.Compose5} {
		t.Run(name, func(t *testing.T) {
			t.Setenv(engine.ComposeVar, program(t))
			compose := must(docker.Compose(t.Context()))(t)
			for _, file := range files {
				if _, err := engine.Run(t.Context(), compose.Command(t.Context(), "test", must(filepath.Abs(file))(t), "config", "--quiet")); err != nil {
					t.Errorf("%s: %v", file, err)
				}
			}
		})
	}
}

func TestTextStaysText(t *testing.T) {
	for _, text := range []string{
		"$KEY", "${KEY}", "${KEY:?}", "$$KEY", "$", "", " lead", "a\nprivileged: true\n", "a: b", "# c", "*a", "<<", "!!int 1",
		"null", "1e3", "0o7", "2001-01-01", `"'\`, "\t\x1b\u0085\u2028", "héllo ✓",
	} {
		cfg := parse(t, "version: 1")
		cfg.Agent.Env = map[string]string{"TEXT": text}
		cfg.Agent.Command = []string{text}
		env := loaded(t, cfg, plain(), types.Mapping{"KEY": "leaked"}).Services[plan.Agent].Environment
		var spec contract.AgentSpec
		if err := json.Unmarshal([]byte(*env[contract.AgentSpecVar]), &spec); err != nil {
			t.Fatal(err)
		}
		if diff := cmp.Diff([]string{text, text}, []string{*env["TEXT"], spec.Command[0]}); diff != "" {
			t.Errorf("(-want +got):\n%s", diff)
		}
	}
}

func TestSecretsReachOnlyThePlainGateway(t *testing.T) {
	cfg := parse(t, "version: 1\nsecrets: {KEY: {hosts: [a.example]}, GIT_AUTHOR_NAME: {hosts: [a.example]}}")
	for _, test := range []struct {
		opts plan.Options
		want map[string]bool
	}{
		{managed(), map[string]bool{}},
		{plain(), map[string]bool{"gateway POSTERN_SECRET_KEY": true, "gateway POSTERN_SECRET_GIT_AUTHOR_NAME": true}},
	} {
		got := map[string]bool{}
		for name, service := range loaded(t, cfg, test.opts, types.Mapping{"KEY": "real", "GIT_AUTHOR_NAME": "real"}).Services {
			for variable, value := range service.Environment {
				if *value == "real" {
					got[name+" "+variable] = true
				}
			}
		}
		if diff := cmp.Diff(test.want, got); diff != "" {
			t.Errorf("plain=%t (-want +got):\n%s", test.opts.Plain, diff)
		}
	}
}

func TestLargeConfigurationIsChunked(t *testing.T) {
	cfg := parse(t, "version: 1")
	for i := range 2000 {
		cfg.Egress.Rules = append(cfg.Egress.Rules, config.Rule{Allow: []string{fmt.Sprintf("%s$%d", strings.Repeat("例", 30), i)}})
	}
	env := loaded(t, cfg, plain(), nil).Services[plan.Gateway].Environment
	var joined strings.Builder
	for i := 0; env[contract.ConfigVarPrefix+strconv.Itoa(i)] != nil; i++ {
		chunk := *env[contract.ConfigVarPrefix+strconv.Itoa(i)]
		if len(chunk) > 100<<10 {
			t.Errorf("chunk %d has %d bytes", i, len(chunk))
		}
		joined.WriteString(chunk)
	}
	if want := must(json.Marshal(must(cfg.Gateway())(t)))(t); joined.String() != string(want) {
		t.Errorf("the chunks join to %d bytes that differ from the configuration's %d", joined.Len(), len(want))
	}
}
