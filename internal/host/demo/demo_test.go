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
	"sync"
	"syscall"
	"testing"
	"unicode/utf8"

	"github.com/postern-sandbox/postern/internal/host/engine"
	"github.com/postern-sandbox/postern/internal/host/engine/enginetest"
)

var binaryDir string

func TestMain(m *testing.M) {
	m.Run()
	_ = os.RemoveAll(binaryDir)
}

var buildBinary = sync.OnceValues(func() (path string, err error) {
	if binaryDir, err = os.MkdirTemp("", "postern-test-"); err != nil {
		return "", err
	}
	path = filepath.Join(binaryDir, "postern")
	if output, err := exec.Command("go", "build", "-buildvcs=false", "-o", path, "../../..").CombinedOutput(); err != nil {
		return "", fmt.Errorf("%w\n%s", err, output)
	}
	return path, nil
})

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
	binary, err := buildBinary()
	check(t, err)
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

func (r result) fitsOneScreen(t *testing.T) result {
	t.Helper()
	if rows := strings.Count(r.stdout, "\n"); rows > 40 {
		t.Errorf("the screen has %d rows", rows)
	}
	for row := range strings.SplitSeq(r.stdout, "\n") {
		if utf8.RuneCountInString(row) > screenWidth || strings.Contains(row, "\x1b") {
			t.Errorf("too wide, or coloured in a pipe: %q", row)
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
		output, err := docker.Output(t.Context(), list...)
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
		want(t, 0, "because the docker command is not installed", "The proxy confines nothing", "5 of 6 steps passed").
		fitsOneScreen(t)
}

func TestFailsWhenTheAPIGetsAnotherKey(t *testing.T) {
	binary, err := buildBinary()
	check(t, err)
	t.Setenv("PATH", t.TempDir())
	t.Setenv("POSTERN", binary)
	var out, progress strings.Builder
	executable := wrapper(t, "postern", keyVariable+`=not-the-demos-key exec "$POSTERN" "$@"`)
	err = Run(t.Context(), Options{Executable: executable, Out: &out, Progress: &progress})
	if err == nil || !strings.Contains(err.Error(), "step 2: the API did not receive the real key") {
		t.Errorf("got %v:\n%s", err, out.String())
	}
}

// The cases run side by side, which shows that demos do not collide.
func TestInContainers(t *testing.T) {
	docker := enginetest.Require(t)
	t.Run("passes", func(t *testing.T) {
		t.Parallel()
		runDemo(t, "").want(t, 0, "6 of 6 steps passed").fitsOneScreen(t).leavesNothing(t, docker)
	})
	t.Run("fails on wrong evidence", func(t *testing.T) {
		t.Parallel()
		real, err := exec.LookPath("docker")
		check(t, err)
		losesLogs := wrapper(t, "docker", `[ "$1" = logs ] || exec "$REAL_DOCKER" "$@"`)
		runDemo(t, "", "REAL_DOCKER="+real, "PATH="+filepath.Dir(losesLogs)+":"+os.Getenv("PATH")).
			want(t, 1, "✗ 6.", "1 of 6 steps failed").leavesNothing(t, docker)
	})
	for _, moment := range []string{"Starting the stand-in", "Creating the containers", "Running curl"} {
		t.Run("interrupted at "+moment, func(t *testing.T) {
			t.Parallel()
			runDemo(t, moment).want(t, 1, "postern: interrupted").leavesNothing(t, docker)
		})
	}
}
