package demo

import (
	"bufio"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/postern-sandbox/postern/internal/e2e/need"
	"github.com/postern-sandbox/postern/internal/host/engine"
	"github.com/postern-sandbox/postern/internal/host/engine/enginetest"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

type result struct {
	status         int
	stdout, stderr string
}

// runDemo runs `postern demo` for a user whose own configuration is broken, and
// checks that it leaves no file. At a line of progress that starts with interruptAt,
// if that is set, it sends what Ctrl-C would.
func runDemo(t *testing.T, interruptAt string, env ...string) result {
	t.Helper()
	binary := need.Postern(t)
	cmd := exec.Command(binary, "demo")
	cmd.Dir = t.TempDir()
	check(t, os.WriteFile(filepath.Join(cmd.Dir, "postern.yaml"), []byte("not: [valid"), 0o600))
	untouched := t.TempDir()
	cmd.Env = append(cmd.Environ(), "TMPDIR="+untouched, "XDG_STATE_HOME="+untouched, keyVariable+"=the-users-own")
	cmd.Env = append(cmd.Env, env...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	var stdout, stderr strings.Builder
	cmd.Stdout = &stdout
	progress, err := cmd.StderrPipe()
	check(t, err)
	check(t, cmd.Start())
	for lines := bufio.NewScanner(progress); lines.Scan(); {
		fmt.Fprintln(&stderr, lines.Text())
		if interruptAt != "" && strings.HasPrefix(lines.Text(), interruptAt) {
			check(t, syscall.Kill(-cmd.Process.Pid, syscall.SIGINT))
		}
	}
	if err := cmd.Wait(); !errors.As(err, new(*exec.ExitError)) {
		check(t, err)
	}
	if strings.Contains(stdout.String(), "\x1b") {
		t.Error("the output is coloured in a pipe")
	}
	if left, err := os.ReadDir(untouched); err != nil || len(left) > 0 {
		t.Errorf("files are left: %v, %v", left, err)
	}
	return result{cmd.ProcessState.ExitCode(), stdout.String(), stderr.String()}
}

func (r result) want(t *testing.T, status int, phrases ...string) result {
	t.Helper()
	output := r.stderr + r.stdout
	if r.status != status {
		t.Errorf("got status %d, want %d:\n%s", r.status, status, output)
	}
	for _, phrase := range phrases {
		if !strings.Contains(output, phrase) {
			t.Errorf("the output lacks %q:\n%s", phrase, output)
		}
	}
	return r
}

func (r result) leavesNothing(t *testing.T, docker *engine.Engine) {
	t.Helper()
	name := regexp.MustCompile(`demo-[a-z2-7]{8}`).FindString(r.stderr)
	if name == "" {
		t.Fatalf("the progress names no sandbox:\n%s", r.stderr)
	}
	for _, list := range [][]string{{"ps", "--all"}, {"network", "ls"}, {"volume", "ls"}, {"image", "ls", "--format", "{{.Repository}}"}} {
		output, err := engine.Run(t.Context(), docker.Command(t.Context(), list...))
		check(t, err)
		if strings.Contains(output, name) {
			t.Errorf("docker %v still shows %s:\n%s", list, name, output)
		}
	}
}

// wrapper writes a shell script of the given name, and returns its path.
func wrapper(t *testing.T, name, script string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	check(t, os.WriteFile(path, []byte("#!/bin/sh\n"+script), 0o700))
	return path
}

func TestWithoutAnEngine(t *testing.T) {
	runDemo(t, "", "PATH="+t.TempDir()).
		want(t, 0, "because the docker command is not installed", "The proxy confines nothing", "All 4 steps passed")
}

func TestFailsWhenTheAPIGetsAnotherKey(t *testing.T) {
	binary := need.Postern(t)
	t.Setenv("PATH", t.TempDir())
	t.Setenv("POSTERN", binary)
	var out, progress strings.Builder
	executable := wrapper(t, "postern", keyVariable+`=not-the-demos-key exec "$POSTERN" "$@"`)
	err := Run(t.Context(), Options{Executable: executable, Out: &out, Progress: &progress})
	if err == nil || !strings.Contains(err.Error(), "step 1 failed: the API did not receive the real key") {
		t.Errorf("got %v:\n%s", err, out.String())
	}
}

// The cases run side by side, which shows that demos do not collide.
func TestInContainers(t *testing.T) {
	docker := enginetest.Require(t)
	t.Run("passes", func(t *testing.T) {
		t.Parallel()
		runDemo(t, "").want(t, 0, "All 7 steps passed").leavesNothing(t, docker)
	})
	for _, moment := range []string{"Starting the stand-in", "Running curl"} {
		t.Run("interrupted at "+moment, func(t *testing.T) {
			t.Parallel()
			runDemo(t, moment).want(t, 1, "postern: interrupted").leavesNothing(t, docker)
		})
	}
}
