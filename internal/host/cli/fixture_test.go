package cli

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/postern-sandbox/postern/internal/e2e/need"
	"github.com/postern-sandbox/postern/internal/host/engine"
	"github.com/postern-sandbox/postern/internal/host/engine/enginetest"
	"github.com/postern-sandbox/postern/internal/host/sandbox"
)

// patience only keeps a broken test from hanging; it allows for a cold image build.
const patience = 20 * time.Minute

func TestMain(m *testing.M) {
	need.Parallel()
	// Under nohup or in the background these are ignored, and children inherit that
	// unless this process handles them.
	for _, sig := range []os.Signal{syscall.SIGHUP, syscall.SIGINT} {
		if signal.Ignored(sig) {
			signal.Notify(make(chan os.Signal, 1), sig)
		}
	}
	m.Run()
}

const realKey = "sk-real-0123456789abcdef"

// project is a folder with a sandbox whose outside is an empty internal network.
type project struct {
	docker            *engine.Engine
	binary, dir, name string
	state             string
	network, resolver string
	// env is given to every command.
	env []string
}

// newProject makes the test parallel.
func newProject(t *testing.T, agent string) *project {
	t.Helper()
	t.Parallel()
	p := &project{docker: enginetest.Require(t), dir: t.TempDir(), state: t.TempDir(), name: "cli-" + strings.ToLower(rand.Text()[:8])}
	p.binary = need.Postern(t)
	var err error

	p.network = p.name + "-outside"
	for first := 224; first >= 0; first -= 32 { // other tests may hold some
		subnet := fmt.Sprintf("198.51.100.%d/27", first)
		_, err = engine.Run(t.Context(), p.docker.Command(t.Context(), enginetest.IsolatedNetwork(p.network, subnet)...))
		if err == nil {
			p.resolver = fmt.Sprintf("198.51.100.%d:53", first+30)
			break
		}
	}
	check(t, err)
	t.Cleanup(func() {
		if got := p.run(t, "", "down", "--volumes", "--yes"); got.Status != 0 {
			t.Errorf("cleaning up: %s", got.Stderr)
		}
		p.engine(t, "network", "rm", p.network)
	})
	p.configure(t, agent, "")
	return p
}

func (p *project) configure(t *testing.T, agent, more string) {
	t.Helper()
	write(t, filepath.Join(p.dir, "postern.yaml"), fmt.Sprintf(`version: 1
name: %s
agent: {%s}
secrets: {SHOP_KEY: {hosts: [api.shop.example]}}
dns: {upstreams: [%q]}
network: {external: %s}
%s`, p.name, agent, p.resolver, p.network, more))
}

// command accepts whatever the configuration grants. `down` asks other questions.
func (p *project) command(t *testing.T, args ...string) *exec.Cmd {
	t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), patience) // t's own has ended by the clean-up
	t.Cleanup(cancel)
	if args[0] != "down" {
		args = append([]string{"--yes"}, args...)
	}
	cmd := exec.CommandContext(ctx, p.binary, args...)
	cmd.Dir = p.dir
	cmd.Env = append(cmd.Environ(), "XDG_STATE_HOME="+p.state, "SHOP_KEY="+realKey, "TERM=test-term")
	cmd.Env = append(cmd.Env, p.env...)
	return cmd
}

func (p *project) run(t *testing.T, stdin string, args ...string) result {
	t.Helper()
	var stdout, stderr strings.Builder
	cmd := p.command(t, args...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(stdin), &stdout, &stderr
	return result{exitCode(t, cmd.Run()), stdout.String(), stderr.String()}
}

// shell runs a script in the agent.
func (p *project) shell(t *testing.T, script string) result {
	t.Helper()
	return p.run(t, "", "exec", "--", "sh", "-c", script)
}

func (p *project) status(t *testing.T) sandbox.Status {
	t.Helper()
	return decode[sandbox.Status](t, p.run(t, "", "status", "--json").want(t, 0).Stdout)
}

func (p *project) engine(t *testing.T, args ...string) string {
	t.Helper()
	output, err := engine.Run(context.Background(), p.docker.Command(context.Background(), args...))
	check(t, err)
	return output
}

func exitCode(t *testing.T, err error) int {
	t.Helper()
	var exit *exec.ExitError
	if errors.As(err, &exit) {
		return exit.ExitCode()
	}
	check(t, err)
	return 0
}
