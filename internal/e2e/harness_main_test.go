package e2e

import (
	"context"
	"crypto/rand"
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/postern-sandbox/postern/internal/e2e/need"
	"github.com/postern-sandbox/postern/internal/host/engine/enginetest"
	"github.com/postern-sandbox/postern/internal/host/image"
)

const (
	checkout = "../.."
	// These only keep a broken test from hanging. A command may build images from cold.
	commandPatience = 20 * time.Minute
	pollPatience    = 90 * time.Second
)

var (
	// binDir holds postern for this machine, and the suite's programs for containers.
	binDir string
	// toolsName names the images that the suite itself runs containers from.
	toolsName = unique("e2e-tools")
	// toolsImage is the default agent's image: the base, with curl and git for certain.
	toolsImage = image.AgentName(toolsName)
	prepared   bool
)

func TestMain(m *testing.M) {
	need.Parallel()
	var err error
	if binDir, err = os.MkdirTemp("", "postern-e2e-"); err != nil {
		log.Fatal(err)
	}
	m.Run()
	if prepared {
		for _, name := range []string{toolsName, clientsName} {
			_ = exec.Command("docker", "image", "rm", image.AgentName(name), image.GatewayName(name)).Run() // they may not have been built
		}
	}
	_ = os.RemoveAll(binDir)
}

// prepare builds the programs and the images, for the first test that does not skip.
var prepare = sync.OnceValue(func() error {
	prepared = true
	var group errgroup.Group
	group.Go(func() error { return need.ContainerPrograms(binDir, "testhost", "probe", "grpcclient", "acpagent") })
	group.Go(func() error { return buildImages(toolsName, "") })
	if err := group.Wait(); err != nil {
		return err
	}
	// On a new machine this takes minutes, so it starts now and not when its tests get their turn.
	if flag.Lookup("test.run").Value.String()+flag.Lookup("test.skip").Value.String() == "" {
		go func() { _ = buildClients() }() // those tests report its error
	}
	return nil
})

// buildImages runs `postern build` for a project with this name and these settings of the agent.
func buildImages(name, agent string) error {
	file := filepath.Join(binDir, name+".yaml")
	if err := os.WriteFile(file, fmt.Appendf(nil, "{version: 1, name: %s, agent: {%s}}", name, agent), 0o644); err != nil {
		return err
	}
	cmd := exec.Command(filepath.Join(binDir, "postern"), "--yes", "build", "-c", file)
	cmd.Env = append(os.Environ(), privateHomes(binDir)...)
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w\n%s", cmd, err, output)
	}
	return nil
}

var placePostern sync.Once

// copyProgram puts a program in dir, where other users and containers can run it.
func copyProgram(program, dir string) error {
	return exec.Command("cp", program, dir).Run() // a file that this process had open for writing could be busy in a child
}

// require skips or fails a test that cannot have containers.
func require(t testing.TB) {
	t.Helper()
	enginetest.Require(t)
	postern := need.Postern(t)
	placePostern.Do(func() { check(t, copyProgram(postern, binDir)) })
	check(t, prepare())
}

// privateHomes returns the variables that keep postern from the user's state,
// secrets and git identity. Go's settings would move along, so they are pinned.
func privateHomes(dir string) []string {
	env := []string{
		"XDG_STATE_HOME=" + filepath.Join(dir, "state"),
		"XDG_CONFIG_HOME=" + filepath.Join(dir, "config"),
		"GIT_CONFIG_GLOBAL=" + filepath.Join(dir, "gitconfig"),
	}
	if home, err := os.UserConfigDir(); err == nil && os.Getenv("GOENV") == "" {
		env = append(env, "GOENV="+filepath.Join(home, "go", "env"))
	}
	return env
}

// unique returns a word that is fit for a host name, and occurs nowhere else.
func unique(prefix string) string { return prefix + "-" + strings.ToLower(rand.Text()[:10]) }

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func write(t testing.TB, name, text string) {
	t.Helper()
	check(t, os.MkdirAll(filepath.Dir(name), 0o755))
	check(t, os.WriteFile(name, []byte(text), 0o644))
}

// eventually calls try until it succeeds, and fails the test with its last error.
func eventually(t testing.TB, try func() error) {
	t.Helper()
	for deadline := time.Now().Add(pollPatience); ; time.Sleep(100 * time.Millisecond) {
		err := try()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("after %s: %v", pollPatience, err)
		}
	}
}

// command is a program to run on this machine.
type command struct {
	Args       []string
	Env        []string // in addition to the test's own
	Dir, Stdin string
	User       *syscall.Credential // nil for the test's own
}

// result is how a command ended.
type result struct {
	Args           []string
	Status         int
	Stdout, Stderr string
}

func (c command) run(t testing.TB) result {
	t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), commandPatience) // t's own has ended by the clean-up
	defer cancel()
	var stdout, stderr strings.Builder
	cmd := exec.CommandContext(ctx, c.Args[0], c.Args[1:]...)
	cmd.Dir, cmd.SysProcAttr = c.Dir, &syscall.SysProcAttr{Credential: c.User}
	cmd.Env = append(cmd.Environ(), c.Env...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(c.Stdin), &stdout, &stderr
	if err := cmd.Run(); !errors.As(err, new(*exec.ExitError)) {
		check(t, err)
	}
	return result{c.Args, cmd.ProcessState.ExitCode(), stdout.String(), stderr.String()}
}

func (r result) String() string {
	return fmt.Sprintf("%q ended with status %d\nstdout: %.4000s\nstderr: %.4000s", r.Args, r.Status, r.Stdout, r.Stderr)
}

// is returns an error unless the command ended with status and printed all of texts.
func (r result) is(status int, texts ...string) error {
	if r.Status != status {
		return fmt.Errorf("want status %d, but %s", status, r)
	}
	for _, text := range texts {
		if !strings.Contains(r.Stdout+r.Stderr, text) {
			return fmt.Errorf("want %q in the output, but %s", text, r)
		}
	}
	return nil
}

// want ends the test unless r.is(status, texts...), and returns the standard
// output without the space around it.
func (r result) want(t testing.TB, status int, texts ...string) string {
	t.Helper()
	check(t, r.is(status, texts...))
	return strings.TrimSpace(r.Stdout)
}
