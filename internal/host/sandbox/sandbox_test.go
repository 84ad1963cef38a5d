package sandbox

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/e2e/need"
	"github.com/postern-sandbox/postern/internal/host/compose"
	"github.com/postern-sandbox/postern/internal/host/engine"
	"github.com/postern-sandbox/postern/internal/host/plan"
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
	images, _, err := buildableImages(cfg, ".", nil)
	check(t, err)
	wanted, err := plan.New(cfg, plan.Options{Plain: true, Images: images})
	check(t, err)
	want, err := compose.Plain(wanted, nil) // with nothing of this machine in it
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

func TestStateLock(t *testing.T) {
	t.Setenv("XDG_STATE_HOME", t.TempDir())
	sandbox := &Sandbox{ID: plan.ID{Project: "locked"}, Host: Host{Progress: io.Discard}}
	impatient, cancel := context.WithCancel(t.Context())
	cancel()

	first, err := sandbox.lockSandbox(impatient)
	check(t, err)
	if info, err := os.Stat(first.dir); err != nil || info.Mode().Perm() != 0o700 {
		t.Errorf("the state folder: %v, %v; want mode 0700", info, err)
	}
	if _, err := sandbox.lockSandbox(impatient); !errors.Is(err, context.Canceled) {
		t.Errorf("a second lock gave %v, want it to wait", err)
	}
	first.unlock()
	second, err := sandbox.lockSandbox(impatient)
	check(t, err)
	second.unlock()
}

func TestThePolicyLockLastsUntilItsLastReaderHasLeft(t *testing.T) {
	t.Setenv("XDG_STATE_HOME", t.TempDir())
	s := &Sandbox{ID: plan.ID{Project: "locked"}, Host: Host{Progress: io.Discard}}
	impatient, cancel := context.WithCancel(t.Context())
	cancel()
	first, err := s.lockPolicy(impatient, syscall.LOCK_SH)
	check(t, err)
	second, err := s.sibling("a").lockPolicy(impatient, syscall.LOCK_SH)
	check(t, err)
	first.unlock()
	if _, err := s.lockPolicy(impatient, syscall.LOCK_EX); !errors.Is(err, context.Canceled) {
		t.Errorf("a writer got %v, want it to wait", err)
	}
	if second.unlock(); !isGone(second.dir) {
		t.Error("the lock's folder was left")
	}
}

func TestASecondReadingGoesOnWhereTheFirstBrokeOff(t *testing.T) {
	var got strings.Builder
	w := &resumingWriter{to: &got}
	fmt.Fprint(w, "one\ntw")
	w.skip = w.written
	fmt.Fprint(w, "one\n")
	fmt.Fprint(w, "two\n")
	if got.String() != "one\ntwo\n" {
		t.Errorf("got %q", got.String())
	}
}

func TestGitIdentityIgnoresTheRepository(t *testing.T) {
	need.Program(t, "git")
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
	if diff := cmp.Diff(plan.Identity{Name: "Ada Lovelace", Email: "ada@example.com"}, gitIdentity(t.Context(), cfg)); diff != "" {
		t.Errorf("(-want +got):\n%s", diff)
	}
}

func TestAdviceForAnUnseenFolder(t *testing.T) {
	cause := &engine.Error{Stderr: `invalid mount config for type "bind": bind source path does not exist: /home/ada/shop`}
	if err := withAdvice(cause); !errors.Is(err, cause) || !strings.Contains(err.Error(), "another machine") {
		t.Errorf("got %v", err)
	}
}

func TestRenderGuardsTheHomeFolder(t *testing.T) {
	home := t.TempDir()
	t.Setenv("HOME", home)
	check(t, os.Mkdir(filepath.Join(home, ".ssh"), 0o700))
	renderWith := func(flags string) (string, error) {
		cfg, err := config.Parse([]byte("version: 1\nagent: {mounts: ['~/.ssh:/keys:"+flags+"']}"), filepath.Join(t.TempDir(), config.FileName))
		check(t, err)
		var progress strings.Builder
		_, err = Plain{Config: cfg, Host: Host{Progress: &progress}}.YAML(t.Context())
		return progress.String(), err
	}
	if _, err := renderWith("ro"); err == nil || !strings.Contains(err.Error(), "your credentials") {
		t.Errorf("got %v, want a refusal", err)
	}
	if shown, err := renderWith("ro,unsafe"); err != nil || !strings.Contains(shown, "your credentials") {
		t.Errorf("got %q and %v, want a warning", shown, err)
	}
}
