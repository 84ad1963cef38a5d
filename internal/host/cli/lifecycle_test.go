package cli

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/host/engine"
	"github.com/postern-sandbox/postern/internal/host/image"
	"github.com/postern-sandbox/postern/internal/host/plan"
	"github.com/postern-sandbox/postern/internal/host/sandbox"
)

// starts tells each container's current run from every other: the gateway's, then the agent's.
func (p *project) starts(t *testing.T) (starts [2]string) {
	t.Helper()
	for i, service := range p.status(t).Services {
		starts[i] = p.engine(t, "inspect", "--format", "{{.Id}} {{.State.StartedAt}}", service.Container)
	}
	return starts
}

func (p *project) wantState(t *testing.T, want string) {
	t.Helper()
	if got := p.status(t); got.State != want {
		t.Fatalf("the sandbox is %+v, want %s", got, want)
	}
}

// storesSecret reports whether the gateway's volume holds the real key.
func (p *project) storesSecret(t *testing.T) bool {
	t.Helper()
	return p.engine(t, "run", "--rm", "--network", "none", "--entrypoint", "sh",
		"--volume", (plan.ID{Project: p.name}).ComposeProject()+"_"+plan.StateVolume+":"+contract.StateDir, image.GatewayName(p.name),
		"-c", `grep -rl "$0" "$1"; test $? -lt 2`, realKey, contract.StateDir) != ""
}

func TestUpAndReload(t *testing.T) {
	p := newProject(t, "")
	p.wantState(t, sandbox.Stopped)
	p.run(t, "", "exec", "true").want(t, 1, "postern up")
	p.run(t, "", "reload").want(t, 1, "postern up")

	// One `up` is interrupted as it creates, and then two run at once.
	interrupted := p.command(t, "up")
	progress, err := interrupted.StderrPipe()
	check(t, err)
	p.run(t, "", "build").want(t, 0, "up to date")
	check(t, interrupted.Start())
	expect(t, progress, "Creating")
	check(t, interrupted.Process.Signal(os.Interrupt))
	wantExit(t, interrupted, 1)
	rival := p.command(t, "up")
	check(t, rival.Start())
	if got := p.run(t, "", "up").want(t, 0, "online"); got.Stdout != "" {
		t.Errorf("standard output holds %q", got.Stdout)
	}
	wantExit(t, rival, 0)
	p.wantState(t, sandbox.Online)
	first := p.starts(t)

	p.configure(t, "", "egress: {limits: {connections: 8192}}")
	p.run(t, "", "reload").want(t, 0)
	memory := p.engine(t, "exec", p.status(t).Services[0].Container, "sh", "-c", "cd /sys/fs/cgroup; cat memory.max || cat memory/memory.limit_in_bytes")
	if want := fmt.Sprint(gatewayconf.Limits{Connections: 8192}.GatewayMemory()); memory != want {
		t.Errorf("the gateway's memory limit is %s, want %s", memory, want)
	}
	p.configure(t, "", "egress: {default: deny}")
	p.run(t, "", "up").want(t, 0)
	p.run(t, "", "run", "--", "true").want(t, 0)
	if got := p.run(t, "", "reload").want(t, 0); strings.Contains(got.Stderr, "postern up") {
		t.Errorf("with nothing changed, reload said: %s", got.Stderr)
	}
	const request = "curl -sS --max-time 30 http://other.example/"
	p.shell(t, request).want(t, 0, "host_not_allowed")
	p.configure(t, "", "egress: {default: maybe}")
	p.run(t, "", "reload").want(t, 2, "egress.default")
	p.configure(t, "", "")
	file := filepath.Join(p.dir, "postern.yaml")
	write(t, file, strings.Replace(read(t, file), "network: {", "network: {link_block: 100.100.0.0/16, ", 1))
	p.run(t, "", "reload").want(t, 2, "network.link_block", "postern up")
	p.configure(t, "env: {NEW: value}", "egress: {default: deny}")
	p.shell(t, request).want(t, 0, "host_not_allowed")
	p.run(t, "", "reload").want(t, 0, "postern up", "replace the agent")
	if diff := cmp.Diff(first, p.starts(t)); diff != "" {
		t.Errorf("something restarted (-before +after):\n%s", diff)
	}

	p.run(t, "", "run", "printenv", "NEW").want(t, 0, "value")
	if second := p.starts(t); second[0] != first[0] || second[1] == first[1] {
		t.Errorf("want only the agent replaced; had %q, have %q", first, second)
	}

	p.engine(t, "stop", p.status(t).Services[0].Container)
	p.run(t, "", "status").want(t, 0, "offline: the gateway is not running")
	p.run(t, "", "up").want(t, 0)
	p.wantState(t, sandbox.Online)
}

func TestRunStartsTheAgentOnce(t *testing.T) {
	p := newProject(t, `command: [sh, -c, "echo ran >> runs; echo the output; exit 5"]`)
	if got := p.run(t, "", "run").want(t, 5); got.Stdout != "the output\n" {
		t.Errorf("standard output holds %q", got.Stdout)
	}
	before := p.starts(t)
	if got := p.run(t, "", "run", "--", "cat", "runs").want(t, 0); got.Stdout != "ran\n" || p.starts(t) != before {
		t.Errorf("the agent's runs: %q; want one, in the same containers", got.Stdout)
	}

	p.configure(t, `interactive: true, command: [sh, -c, "echo ran >> runs"]`, "")
	p.run(t, "", "up").want(t, 0, "start it with `postern run`")
	p.run(t, "", "run").want(t, 0)
	if got := p.shell(t, "cat runs").Stdout; got != "ran\nran\n" {
		t.Errorf("the agent's runs: %q; want one more, by run alone", got)
	}

	p.configure(t, "command: [no-such-agent]", "")
	p.run(t, "", "up").want(t, 1, "ended with status 127", "no-such-agent")
}

func TestACommandThatHasEndedIsNotRunAgain(t *testing.T) {
	const command = `command: [sh, -c, "echo ran >> ~/runs; until test -e /tmp/go; do sleep 0.1; done; rm /tmp/go; exit 5"]`
	p := newProject(t, command)
	p.run(t, "", "up").want(t, 0)
	p.run(t, "", "run", "--rm", "--", "true").want(t, 0, "was not removed", "background command")
	p.run(t, "", "status").want(t, 0, "command is running")
	p.shell(t, "touch /tmp/go").want(t, 0)
	p.shell(t, awaitFile(contract.RunDir+"/exit-status")).want(t, 0)
	p.run(t, "", "status").want(t, 0, "online", "has ended with status 5")
	p.run(t, "", "up").want(t, 0, "has ended with status 5")
	p.configure(t, command+", env: {NEW: value}", "")
	if got := p.run(t, "", "run", "--", "sh", "-c", "cat ~/runs").want(t, 0, "Replacing the agent"); got.Stdout != "ran\n" {
		t.Errorf("the agent's runs: %q, want one", got.Stdout)
	}

	p.configure(t, command+", restart: true", "")
	p.run(t, "", "up").want(t, 0)
	p.shell(t, "touch /tmp/go") // which may end with the container
	for deadline := time.Now().Add(time.Minute); p.shell(t, "cat ~/runs").Stdout != "ran\nran\nran\n"; {
		if time.Now().After(deadline) {
			t.Fatal("the service was not started again")
		}
	}
}

func TestDown(t *testing.T) {
	p := newProject(t, "")
	for name, prepare := range map[string]func(gateway string){
		"running": func(string) {},
		"stopped": func(gateway string) { p.engine(t, "stop", gateway) },
		"removed": func(gateway string) { p.engine(t, "rm", "--force", gateway) },
	} {
		p.run(t, "", "run", "sh", "-c", "echo "+name+" >> ~/kept").want(t, 0)
		prepare(p.status(t).Services[0].Container)
		if !p.storesSecret(t) {
			t.Fatalf("%s: the gateway stored no secret", name)
		}
		p.run(t, "", "down").want(t, 0)
		if p.storesSecret(t) {
			t.Errorf("%s: the secret outlived `down`", name)
		}
		p.wantState(t, sandbox.Stopped)
	}

	twin := *p
	twin.dir, twin.state = t.TempDir(), t.TempDir() // what it accepts is not p's to remove
	twin.configure(t, "", "")
	for _, args := range []string{"up", "exec true", "status", "down --volumes --yes"} {
		twin.run(t, "", strings.Fields(args)...).want(t, 1, "belongs to the folder")
	}
	p.run(t, "", "run", "sh", "-c", "cat ~/kept").want(t, 0, "running", "stopped", "removed")

	write(t, filepath.Join(p.dir, "postern.yaml"), "version: [")
	p.run(t, "", "down", "--volumes").want(t, 0, "last started from")
	p.configure(t, "", "")
	found, err := p.docker.Inventory(t.Context(), (plan.ID{Project: p.name}).ComposeProject())
	check(t, err)
	if len(found.Containers)+len(found.Networks)+len(found.Volumes) > 0 {
		t.Errorf("left behind: %+v", found)
	}
	state, err := filepath.Glob(filepath.Join(p.state, "postern", "*"))
	check(t, err)
	if images := p.engine(t, "images", "--quiet", "*"+p.name+"*"); images != "" || len(state) > 0 {
		t.Errorf("left behind: images %q, state %q", images, state)
	}

	twin.run(t, "", "up").want(t, 0)
	check(t, os.RemoveAll(twin.dir))
	p.run(t, "", "down", "--volumes").want(t, 1, "is gone", "--yes")
	p.run(t, "", "down", "--volumes", "--yes").want(t, 0, "removed")
}

func TestPlainCompose(t *testing.T) {
	p := newProject(t, `command: [sh, -c, "until test -e go; do sleep 0.1; done; exit 5"]`)
	out := t.TempDir()
	p.run(t, "", "render", "-o", out).want(t, 0)
	p.run(t, "", "build").want(t, 0)
	compose, err := p.docker.Compose(t.Context())
	check(t, err)
	up := compose.Command(t.Context(), (plan.ID{Project: p.name}).ComposeProject(), filepath.Join(out, "compose.yaml"), "up", "--detach")
	up.Env = append(up.Env, "SHOP_KEY="+realKey)
	_, err = engine.Run(t.Context(), up)
	check(t, err)

	agent := p.status(t).Services[1].Container
	p.engine(t, "exec", agent, contract.SharedBinary, "ready", "--wait", "1m")
	if strings.Contains(p.engine(t, "inspect", agent), realKey) {
		t.Error("the agent's container holds the secret")
	}
	p.shell(t, "echo $SHOP_KEY").want(t, 0, "placeholder")
	write(t, filepath.Join(out, "workspace", "go"), "")
	p.engine(t, "wait", agent)
	p.run(t, "", "status").want(t, 0, "has ended with status 5", "agent    exited")

	// Postern takes the project over, and the secret leaves the gateway's environment.
	p.run(t, "", "up").want(t, 0, "Replacing the gateway")
	if strings.Contains(p.engine(t, "inspect", p.status(t).Services[0].Container), realKey) {
		t.Error("the gateway's container holds the secret")
	}
}
