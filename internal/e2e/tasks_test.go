package e2e

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/host/engine"
)

// task returns the sandbox of another task of the project.
func (s *sandbox) task(t testing.TB, name string) *sandbox {
	other := *s
	other.name, other.flags = s.name+"--"+name, []string{"--task", name}
	t.Cleanup(func() { other.postern(t, "down", "--volumes", "--force").want(t, 0) })
	return &other
}

// listed is a line of `postern ls`.
type listed struct {
	Name, Task, State string
	Sessions          int
	Paused, Done      bool
	Forwards          []struct{ Host string }
	Unapplied         *struct{ Files []string }
}

// list returns the project's sandboxes by their tasks.
func (s *sandbox) list(t testing.TB) map[string]listed {
	t.Helper()
	var all []listed
	check(t, json.Unmarshal([]byte(s.postern(t, "ls", "--json").want(t, 0)), &all))
	own := map[string]listed{}
	for _, line := range all {
		if strings.HasPrefix(line.Name, s.name) {
			own[line.Task] = line
		}
	}
	return own
}

func freePort(t testing.TB) int {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	defer func() { _ = listener.Close() }()
	return listener.Addr().(*net.TCPAddr).Port
}

// atOnce runs each function in a goroutine of its own. They must not end the test.
func atOnce(t testing.TB, functions ...func() error) {
	t.Helper()
	var group sync.WaitGroup
	for _, do := range functions {
		group.Go(func() {
			if err := do(); err != nil {
				t.Error(err)
			}
		})
	}
	group.Wait()
}

func upAtOnce(t testing.TB, all ...*sandbox) {
	t.Helper()
	var ups []func() error
	for _, s := range all {
		ups = append(ups, func() error { return s.postern(t, "up").is(0, "online") })
	}
	if atOnce(t, ups...); t.Failed() {
		t.FailNow()
	}
}

func TestTasksShareOnePolicy(t *testing.T) {
	t.Parallel()
	s := newSandbox(t, newInternet(t), settings{})
	a := s.task(t, "a")
	upAtOnce(t, s, a)
	// refused returns an error unless every task refuses host.
	refused := func(t *testing.T, host, code string) error {
		return errors.Join(s.fetch(t, "https://"+host).is(0, code), a.fetch(t, "https://"+host).is(0, code))
	}

	t.Run("a deny beside a reload holds", func(t *testing.T) {
		host := unique("host") + ".test"
		check(t, refused(t, host, "hello from"))
		atOnce(t, func() error { return s.postern(t, "reload").is(0) }, func() error { return s.postern(t, "deny", host).is(0) })
		check(t, refused(t, host, "host_not_allowed"))
	})
	t.Run("a deny holds in a gateway that was stopped", func(t *testing.T) {
		host, gateway := unique("host")+".test", string(a.container(t, "gateway"))
		docker(t, "stop", gateway).want(t, 0)
		s.postern(t, "deny", host).want(t, 0)
		followed := a.background(t, "logs", "--task", "a", "-f", "--host", host)
		docker(t, "start", gateway).want(t, 0)
		eventually(t, func() error { return a.fetch(t, "https://other.test").is(0, "hello from") })
		check(t, refused(t, host, "host_not_allowed"))
		expect(t, followed, host)
		if status := a.postern(t, "status").want(t, 0); strings.Contains(status, "differ") {
			t.Error(status)
		}
	})
	t.Run("status and audit show rules that differ", func(t *testing.T) {
		s.configure(t, settings{Egress: "rules: [{deny: [" + unique("host") + ".test]}]"})
		a.postern(t, "status").want(t, 0, "rules differ")
		a.wantAudit(t, map[string][]string{"policy": {"rules differ"}})
		s.postern(t, "reload").want(t, 0)
		a.wantAudit(t, nil)
	})
	t.Run("pause", func(t *testing.T) {
		s.postern(t, "pause").want(t, 0)
		check(t, refused(t, apiHost, `"paused"`))
		a.postern(t, "resume").want(t, 0)
		a.fetch(t, "https://"+apiHost).want(t, 0, "hello from")
		s.fetch(t, "https://"+apiHost).want(t, 0, `"paused"`)
		s.postern(t, "resume").want(t, 0)
	})
	t.Run("logins are shared, and the rest is not", func(t *testing.T) {
		const user = "65532"
		touch := "touch " + contract.LoginsDir + "/shared " + contract.StateDir + "/own"
		docker(t, "exec", "--user", user, string(s.container(t, "gateway")), "sh", "-c", touch).want(t, 0)
		docker(t, "exec", "--user", user, string(a.container(t, "gateway")), "sh", "-c",
			"test -e "+contract.LoginsDir+"/shared && ! test -e "+contract.StateDir+"/own").want(t, 0)
		s.shell(t, `touch own ~/own`).want(t, 0)
		a.shell(t, `! test -e own && ! test -e ~/own`).want(t, 0)
	})
}

func TestTasksComeAndGo(t *testing.T) {
	t.Parallel()
	port := freePort(t)
	s := newSandbox(t, nil, settings{Agent: fmt.Sprintf(`ports: ["%d:3000"]`, port)})
	s.env = append(s.env, engine.ComposeVar+"="+compose5(t))
	command{Args: []string{"git", "init", "--quiet", s.workspace}}.run(t).want(t, 0)
	busy, idle := s.task(t, "busy"), s.task(t, "idle")
	upAtOnce(t, s, busy, idle)
	saved := func() string {
		return command{Args: []string{"git", "log", "--glob=refs/postern", "--name-only", "--format="}, Dir: s.workspace}.run(t).want(t, 0)
	}

	for _, task := range []*sandbox{s, busy} {
		task.shell(t, `"$1" serve :3000 "$2" >/dev/null 2>&1 &`, probe, task.name).want(t, 0)
	}
	idle.shell(t, `echo work >unapplied`).want(t, 0)
	all := s.list(t)
	if got := all["default"].Forwards[0].Host; got != fmt.Sprint("127.0.0.1:", port) {
		t.Errorf("the default task has the port %s", got)
	}
	for _, line := range []listed{all["default"], all["busy"]} {
		eventually(t, func() error { return converse(line.Forwards[0].Host, line.Name) })
	}
	if got := all["idle"].Unapplied; got == nil || len(got.Files) != 1 {
		t.Errorf("the task has the unapplied changes %+v, want one file", got)
	}
	neighbour := busy.container(t, "agent")
	wantUnreachable(t, neighbour.networks(t)[busy.inside()].IPAddress.String()+":3000", neighbour.exec, s.exec, s.container(t, "gateway").withProbe(t))

	s.postern(t, "prune").want(t, 0, "saved")
	if all := s.list(t); len(all) != 2 || all["busy"].State != "online" {
		t.Errorf("after prune there are %+v", all)
	}

	for _, sig := range []syscall.Signal{syscall.SIGTERM, syscall.SIGKILL, syscall.SIGPIPE} {
		once := s.task(t, fmt.Sprint("signal-", int(sig)))
		run := exec.Command(filepath.Join(binDir, "postern"), "run", "--rm", once.flags[0], once.flags[1], "--", "sh", "-c", `trap "" PIPE; touch "$0"; for i in $(seq 3000); do echo ready; sleep 0.1; done`, once.name)
		run.Dir, run.Env = s.dir, append(os.Environ(), s.env...)
		output, err := run.StdoutPipe()
		check(t, err)
		check(t, run.Start())
		expect(t, bufio.NewReader(output), "ready")
		if sig == syscall.SIGPIPE { // which this command outlives
			check(t, output.Close())
		} else {
			check(t, run.Process.Signal(sig))
		}
		_ = run.Wait()
		eventually(t, func() error {
			if left := once.belongings(t, nil); len(left["volumes"])+len(left["networks"])+len(left["containers"]) > 0 {
				return fmt.Errorf("after %s there remain %q", sig, left)
			}
			return nil
		})
		if files := saved(); !strings.Contains(files, once.name) || !strings.Contains(files, "unapplied") {
			t.Errorf("the saved work has the files %q", files)
		}
	}

	s.postern(t, "down", "--volumes").want(t, 0)
	docker(t, "volume", "inspect", s.project()+"_logins").want(t, 0)
	busy.postern(t, "down", "--volumes").want(t, 0)
	for kind, found := range s.belongings(t, nil) {
		if len(found) > 0 {
			t.Errorf("%s left behind: %q", kind, found)
		}
	}
}

// withProbe returns a place in the network namespace of c.
func (c container) withProbe(t *testing.T) place { return startBystander(t, "container:"+string(c)) }

func TestASandboxIsAlwaysFound(t *testing.T) {
	t.Parallel()
	s := newSandbox(t, nil, settings{})
	s.env = append(s.env, engine.ComposeVar+"="+compose5(t))
	// Without a name of its own, a sandbox is named after its folder.
	const text = "version: 1\negress: {default: none}\ndns: {upstreams: ['127.0.0.1:53']}\n"
	first, second := filepath.Join(s.workspace, s.name), filepath.Join(s.workspace, "renamed")
	write(t, filepath.Join(first, "postern.yaml"), text)
	write(t, filepath.Join(first, "sub", "file"), "")
	in := func(dir string, args ...string) result {
		return command{Args: append([]string{filepath.Join(binDir, "postern")}, args...), Dir: dir, Env: s.env}.run(t)
	}
	in(filepath.Join(first, "sub"), "--yes", "run", "--", "sh", "-c", "test -e sub/file && echo kept >~/note").want(t, 0)
	name := s.list(t)["default"].Name
	t.Cleanup(func() { in(s.dir, "down", "--volumes", "--force", "--sandbox", name).want(t, 0) })

	session := (&sandbox{dir: first, env: s.env}).background(t, "exec", "--", "sh", "-c", "echo ready; until test -e /tmp/go; do sleep 0.1; done; echo survived; exec sleep 300")
	expect(t, session, "ready")
	write(t, filepath.Join(first, "postern.yaml"), text+"# a comment\n")
	in(first, "up").want(t, 0, "online")
	write(t, filepath.Join(first, "postern.yaml"), text+"agent: {limits: {pids: 999}}\n")
	in(first, "up", "--dry-run").want(t, 0, "ask, and then replace the agent", "keep the gateway")
	in(first, "run", "--", "true").want(t, 1, "live session", "--yes")
	in(first, "exec", "--", "touch", "/tmp/go").want(t, 0)
	expect(t, session, "survived")

	write(t, filepath.Join(first, "postern.yaml"), text+"agnet: {}\n")
	for _, args := range []string{"pause", "status", "logs", "exec true", "resume"} {
		in(first, strings.Fields(args)...).want(t, 0)
	}
	write(t, filepath.Join(first, "postern.yaml"), text)

	check(t, os.Rename(first, second))
	in(second, "status").want(t, 0, name+" is online")
	in(second, "--yes", "up").want(t, 0, name+" is online")
	in(second, "exec", "--", "sh", "-c", "cat ~/note").want(t, 0, "kept")

	check(t, os.RemoveAll(second))
	in(s.workspace, "down").want(t, 0, "postern down --sandbox "+name)
	in(s.workspace, "down", "--sandbox", name).want(t, 0, name+" is stopped")
}

func TestMountsShowThePrivateCopy(t *testing.T) {
	t.Parallel()
	for name, program := range map[string]func(testing.TB) string{"1.29": compose1, "5": compose5} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newSandbox(t, nil, settings{})
			s.env = append(s.env, engine.ComposeVar+"="+program(t))
			configure := func(part string) {
				s.configure(t, settings{Services: `tools: {command: [sleep, infinity], mounts: ["workspace/` + part + `:/part", "workspace/one:/one:ro"]}`})
			}
			for _, name := range []string{"seed/file", "one", "beside", "../outside/hosts"} {
				write(t, filepath.Join(s.workspace, name), "yours")
			}
			configure("absent")
			s.postern(t, "up").want(t, 1, "absent, which is not in the private copy")
			configure("seed")
			tools := s.up(t).container(t, "tools")
			s.shell(t, `test ! -e absent; echo "the agent's" >seed/file`).want(t, 0)
			place(tools.enter).shell(t, `cat /part/file /one; touch /part/new; ! test -e /part/../beside`).want(t, 0, "the agent's\nyours")
			s.exec(t, "test", "-e", "seed/new").want(t, 0)
			if _, err := os.Stat(filepath.Join(s.workspace, "seed", "new")); err == nil {
				t.Error("the sidecar wrote the user's folder")
			}

			// The engine follows a source anew at each start.
			s.shell(t, `mv seed moved; ln -s "$1" seed`, filepath.Join(s.dir, "outside")).want(t, 0)
			docker(t, "update", "--restart", "no", string(tools)).want(t, 0)
			docker(t, "restart", "--time", "0", string(tools)).want(t, 0)
			eventually(t, func() error { return tools.logs(t).is(0, "is not the configured part of the private copy") })
			docker(t, "wait", string(tools)).want(t, 0, "1")
		})
	}
}

// previousVar names a binary of the last release, for TestTakesOverASandboxOfTheLastRelease.
const previousVar = "POSTERN_TEST_PREVIOUS"

// This skips under CI too, because a checkout holds no such binary: run it before a release.
// TestTheStateOfTheLastReleaseIsTakenOver and the stored samples cover the upgrade in every run.
func TestTakesOverASandboxOfTheLastRelease(t *testing.T) {
	if os.Getenv(previousVar) == "" {
		t.Skip("set " + previousVar + " to run it")
	}
	s := newSandbox(t, newInternet(t), settings{Agent: "hide: [.env]"})
	write(t, filepath.Join(s.workspace, ".env"), "PORT=3000")
	command{Args: []string{"git", "init", "--quiet", s.workspace}}.run(t).want(t, 0)
	previous := place(func(t testing.TB, args ...string) result {
		return command{Args: append([]string{os.Getenv(previousVar), "--yes", "run", "--"}, args...), Dir: s.dir, Env: s.env}.run(t)
	})
	previous.shell(t, `cp "$SSL_CERT_FILE" ~/bundle.pem; touch work; curl -fsS https://$1/before`, apiHost).want(t, 0)
	// This version's commands reach the sandbox as it is.
	for _, args := range []string{"status", "deny denied.test", "pause", "resume", "exec true"} {
		s.postern(t, strings.Fields(args)...).want(t, 0)
	}
	s.postern(t, "logs").want(t, 0, "/before")

	command{Args: []string{filepath.Join(binDir, "postern"), "up"}, Dir: s.dir, Env: s.env}.run(t).want(t, 0, "Replacing the agent") // its consent holds
	s.shell(t, `test -e work; curl -fsS --cacert ~/bundle.pem https://$1/`, apiHost).want(t, 0, "hello from")
	s.postern(t, "logs").want(t, 0, "/before")
	s.wantAudit(t, nil)
	for _, stale := range []string{"source", "scan.cache", "anchors", "git-baseline.json"} {
		if _, err := os.Stat(filepath.Join(s.dir, "state", "postern", s.name, stale)); err == nil {
			t.Errorf("%s was left", stale)
		}
	}
}
