package stack

import (
	"context"
	"errors"
	"flag"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/host/engine"
	"github.com/postern-sandbox/postern/internal/host/image"
	"github.com/postern-sandbox/postern/internal/host/render"
)

var update = flag.Bool("update", false, "rewrite the root compose.yaml")

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestRootComposeFile(t *testing.T) {
	const file = "../../../compose.yaml"
	cfg, err := config.Load("../../../postern.yaml")
	check(t, err)
	opts, err := plainOptions(cfg, ".")
	check(t, err)
	opts.Portable = true
	want, err := Plain{Config: cfg, Progress: io.Discard}.render(t.Context(), opts)
	check(t, err)
	if *update {
		check(t, os.WriteFile(file, want, 0o644))
	}
	got, err := os.ReadFile(file)
	check(t, err)
	if diff := cmp.Diff(string(want), string(got)); diff != "" {
		t.Errorf("compose.yaml is out of step; run this test with -update (-want +got):\n%s", diff)
	}
}

func TestOnlyWhatChangedIsReplaced(t *testing.T) {
	dir := t.TempDir()
	planOf := func(text, gatewayID, agentID string, idle bool) plan {
		cfg, err := config.Parse([]byte("version: 1\n"+text), filepath.Join(dir, DefaultFile))
		check(t, err)
		opts := imageOptions(cfg)
		opts.Idle = idle
		p, err := newPlan(cfg, opts)
		check(t, err)
		p.setImages(image.Images{Gateway: gatewayID, Agent: agentID})
		return p
	}
	carriedOut := func(p plan, status string) (found engine.Inventory) {
		for _, name := range p.ServiceNames() {
			container := engine.Container{ID: name}
			container.State.Status = status
			container.Config.Labels = p.Services[name].Labels.Add(engine.ServiceLabel, name)
			found.Containers = append(found.Containers, container)
		}
		for _, name := range p.NetworkNames() {
			found.Networks = append(found.Networks, engine.Resource{ID: name, Labels: p.Networks[name].Labels})
		}
		return found
	}
	base := func() plan { return planOf("", "g", "a", false) }
	sidecars := func(text string) plan { return planOf("services: {"+text+"}", "g", "a", false) }
	check(t, os.WriteFile(filepath.Join(dir, ".env"), nil, 0o600))
	const guarded = "agent: {hide: [.env]}\nservices: {db: {image: a}, tools: {image: a, mounts: ['.:/src']}}"
	const command = "agent: {command: [work]}"
	for name, test := range map[string]struct {
		before, after plan
		status, want  string
	}{
		"nothing":           {base(), base(), "running", ""},
		"policy":            {base(), planOf("egress: {default: deny}", "g", "a", false), "running", ""},
		"variable":          {base(), planOf("agent: {env: {A: b}}", "g", "a", false), "running", "agent"},
		"packages":          {base(), planOf("agent: {packages: [jq]}", "g", "a", false), "running", "agent"},
		"ports":             {base(), planOf("agent: {ports: ['3000']}", "g", "a", false), "running", "agent gateway"},
		"mtu":               {base(), planOf("network: {mtu: 1400}", "g", "a", false), "running", "gateway outside"},
		"external":          {base(), planOf("network: {external: other}", "g", "a", false), "running", "gateway outside"},
		"agent's image":     {base(), planOf("", "g", "a2", false), "running", "agent"},
		"gateway's image":   {base(), planOf("", "g2", "a", false), "running", "agent gateway"},
		"idle":              {planOf(command, "g", "a", false), planOf(command, "g", "a", true), "running", "agent"},
		"idle, no workload": {base(), planOf("", "g", "a", true), "running", ""},
		"first sidecar":     {base(), sidecars("db: {image: a}"), "running", "agent"},
		"second sidecar":    {sidecars("db: {image: a}"), sidecars("db: {image: a}, cache: {image: b}"), "running", ""},
		"sidecar's base":    {sidecars("db: {image: a}"), sidecars("db: {image: b}"), "running", "db"},
		"egress":            {sidecars("db: {image: a, egress: true}"), sidecars("db: {image: a}"), "running", "db gateway link-db"},
		"last sidecar":      {sidecars("db: {image: a}"), base(), "running", "agent db services"},
		"guarded sidecar":   {planOf(guarded, "g", "a", false), planOf(guarded, "g", "a2", false), "running", "agent tools"},
		"half made":         {base(), base(), "created", "agent gateway"},
	} {
		outdated := test.after.outdated(carriedOut(test.before, test.status))
		var got []string
		for _, container := range outdated.Containers {
			got = append(got, container.ID)
		}
		for _, network := range outdated.Networks {
			got = append(got, network.ID)
		}
		if diff := cmp.Diff(test.want, strings.Join(got, " ")); diff != "" {
			t.Errorf("%s (-want +got):\n%s", name, diff)
		}
	}
}

func TestStateLock(t *testing.T) {
	t.Setenv("XDG_STATE_HOME", t.TempDir())
	sandbox := &Sandbox{cfg: &config.Config{Name: "locked"}, progress: io.Discard}
	impatient, cancel := context.WithCancel(t.Context())
	cancel()

	first, err := sandbox.lockState(impatient)
	check(t, err)
	if info, err := os.Stat(first.dir); err != nil || info.Mode().Perm() != 0o700 {
		t.Errorf("the state folder: %v, %v; want mode 0700", info, err)
	}
	if _, err := sandbox.lockState(impatient); !errors.Is(err, context.Canceled) {
		t.Errorf("a second lock gave %v, want it to wait", err)
	}
	first.unlock()
	second, err := sandbox.lockState(impatient)
	check(t, err)
	second.unlock()
}

func TestGitIdentityIgnoresTheRepository(t *testing.T) {
	if _, err := exec.LookPath("git"); err != nil {
		t.Skip(err)
	}
	cfg := &config.Config{Agent: config.Agent{Workspace: t.TempDir()}}
	t.Setenv("GIT_CONFIG_GLOBAL", filepath.Join(t.TempDir(), "gitconfig"))
	for _, args := range [][]string{
		{"init"},
		{"config", "--global", "user.name", "Ada Lovelace"},
		{"config", "--global", "user.email", "ada@example.com"},
		{"config", "user.name", "Written by the agent"},
	} {
		check(t, exec.Command("git", append([]string{"-C", cfg.Agent.Workspace}, args...)...).Run())
	}
	if diff := cmp.Diff(render.Identity{Name: "Ada Lovelace", Email: "ada@example.com"}, gitIdentity(t.Context(), cfg)); diff != "" {
		t.Errorf("(-want +got):\n%s", diff)
	}
}

func TestAdviceForAnUnseenFolder(t *testing.T) {
	cause := &engine.Error{Stderr: `invalid mount config for type "bind": bind source path does not exist: /home/ada/shop`}
	if err := withAdvice(cause); !errors.Is(err, cause) || !strings.Contains(err.Error(), "another machine") {
		t.Errorf("got %v", err)
	}
}

func TestQuotedLogCannotSteerTheTerminal(t *testing.T) {
	if diff := cmp.Diff("]0;title\nnext\tcolumn", printable([]byte("\x1b]0;title\a\r\nnext\tcolumn\u009b\n"))); diff != "" {
		t.Errorf("(-want +got):\n%s", diff)
	}
}

func TestRenderGuardsTheHomeFolder(t *testing.T) {
	home := t.TempDir()
	t.Setenv("HOME", home)
	check(t, os.Mkdir(filepath.Join(home, ".ssh"), 0o700))
	renderWith := func(flags string) (string, error) {
		cfg, err := config.Parse([]byte("version: 1\nagent: {mounts: ['~/.ssh:/keys:"+flags+"']}"), filepath.Join(t.TempDir(), DefaultFile))
		check(t, err)
		var progress strings.Builder
		_, err = Plain{Config: cfg, Progress: &progress}.YAML(t.Context())
		return progress.String(), err
	}
	if _, err := renderWith("ro"); err == nil || !strings.Contains(err.Error(), "your credentials") {
		t.Errorf("got %v, want a refusal", err)
	}
	if shown, err := renderWith("ro,unsafe"); err != nil || !strings.Contains(shown, "your credentials") {
		t.Errorf("got %q and %v, want a warning", shown, err)
	}
}
