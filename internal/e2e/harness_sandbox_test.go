package e2e

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/postern-sandbox/postern/internal/host/engine"
)

// What every sandbox has, unless its settings say otherwise.
const (
	keyVar      = "API_KEY"
	placeholder = "postern-placeholder-api-key"
	// apiHost and gitHost are bound to the key. Any other name is relayed.
	apiHost, gitHost = "api.example.test", "git.example.test"
	gitName          = `Ada "$HOME" O'Neil`
	gitEmail         = "ada@example.test"
	// gatewayAddr is the gateway's end of the link.
	gatewayAddr = "100.127.0.1"
)

// settings are parts of a postern.yaml, each the inside of a YAML flow
// collection, such as `default: deny, rules: [{allow: [a.test]}]`.
type settings struct {
	Agent, Mounts, Secrets, Egress, Plugins, Services string
}

// sandbox is a folder with a postern.yaml, a workspace and private XDG homes.
type sandbox struct {
	name, dir, workspace string
	// net is the outside. Without one the outside is Docker's, and no traffic is allowed.
	net *internet
	// env is given to every command on the host. Later entries win.
	env []string
	// flags name the task to every command.
	flags []string
	// user, if set, is who runs postern.
	user *syscall.Credential
}

// newSandbox returns one that is not up yet, and is removed when the test ends.
func newSandbox(t testing.TB, net *internet, with settings) *sandbox {
	t.Helper()
	require(t)
	if strings.HasPrefix(with.Agent, clientsSetting) {
		check(t, buildClients())
	}
	s := &sandbox{name: unique("e2e"), dir: t.TempDir(), net: net}
	s.workspace, s.env = filepath.Join(s.dir, "workspace"), privateHomes(s.dir)
	check(t, os.Mkdir(s.workspace, 0o755))
	write(t, filepath.Join(s.dir, "gitconfig"), fmt.Sprintf("[user]\nname = %q\nemail = %q\n", gitName, gitEmail))
	if net != nil {
		s.env = append(s.env, keyVar+"="+net.key)
		write(t, filepath.Join(s.dir, "root.pem"), net.root)
	}
	s.configure(t, with)
	t.Cleanup(func() {
		if t.Failed() {
			for _, id := range s.containers(t) {
				logs := docker(t, "logs", "--tail", "15", id)
				t.Logf("the log of %.12s:\n%s%s", id, logs.Stdout, logs.Stderr)
			}
		}
		s.postern(t, "down", "--volumes", "--yes").want(t, 0)
	})
	return s
}

// configure writes postern.yaml.
func (s *sandbox) configure(t testing.TB, with settings) {
	t.Helper()
	text := fmt.Sprintf("version: 1\nname: %s\nlog: {level: debug}\nagent: {workspace: workspace, mounts: [%q, %s], %s}\n",
		s.name, filepath.Join(binDir, "probe")+":"+probe+":ro", with.Mounts, with.Agent)
	if with.Plugins != "" {
		text += "plugins: {" + with.Plugins + "}\n"
	}
	text += "services: {" + with.Services + "}\n"
	if s.net == nil {
		text += "egress: {default: none}\ndns: {upstreams: ['127.0.0.1:53']}\n"
	} else {
		secrets := cmp.Or(with.Secrets, fmt.Sprintf("%s: {hosts: [%s, %s]}", keyVar, apiHost, gitHost))
		text += fmt.Sprintf("secrets: {%s}\negress: {%s}\ndns: {upstreams: [%q]}\ntls: {extra_roots: [root.pem]}\nnetwork: {external: %s}\n",
			secrets, with.Egress, s.net.at(53), s.net.network)
	}
	write(t, filepath.Join(s.dir, "postern.yaml"), text)
}

// postern runs the binary in the sandbox's folder, and accepts whatever it asks.
func (s *sandbox) postern(t testing.TB, args ...string) result {
	t.Helper()
	line := slices.Concat([]string{filepath.Join(binDir, "postern"), "--yes", args[0]}, s.flags, args[1:])
	return command{Args: line, Dir: s.dir, Env: s.env, User: s.user}.run(t)
}

func (s *sandbox) up(t testing.TB) *sandbox {
	t.Helper()
	s.postern(t, "up").want(t, 0, "online")
	return s
}

// exec is the place of the workload.
func (s *sandbox) exec(t testing.TB, args ...string) result {
	t.Helper()
	return s.postern(t, append([]string{"exec", "--"}, args...)...)
}

func (s *sandbox) shell(t testing.TB, script string, args ...string) result {
	t.Helper()
	return place(s.exec).shell(t, script, args...)
}

func (s *sandbox) project() string { return "postern-" + s.name }

func (s *sandbox) containers(t testing.TB, filters ...string) []string {
	t.Helper()
	args := []string{"ps", "--all", "--quiet", "--no-trunc", "--filter", "label=" + engine.ProjectLabel + "=" + s.project()}
	return strings.Fields(docker(t, append(args, filters...)...).want(t, 0))
}

// container returns that of a service.
func (s *sandbox) container(t testing.TB, service string) container {
	t.Helper()
	ids := s.containers(t, "--filter", "label="+engine.ServiceLabel+"="+service)
	if len(ids) != 1 {
		t.Fatalf("the containers of the %s are %q, want one", service, ids)
	}
	return container(ids[0])
}

// event is a line of the gateway's log.
type event struct {
	Msg, Peer, Kind, Decision, Host, Method, Path, Rule, Code string
	Port, Status                                              int
	Secrets                                                   []string
}

// awaitEvent returns the first event of a kind whose host or path holds text.
func (s *sandbox) awaitEvent(t testing.TB, kind, text string) (found event) {
	t.Helper()
	gateway := s.container(t, "gateway")
	eventually(t, func() error {
		events := jsonLines[event](t, gateway.logs(t).Stdout)
		i := slices.IndexFunc(events, func(e event) bool { return e.Kind == kind && strings.Contains(e.Host+e.Path, text) })
		if i < 0 {
			return fmt.Errorf("the gateway logged no %s event with %q", kind, text)
		}
		found = events[i]
		return nil
	})
	return found
}

// wantKeyArrives checks the main job: curl, in from, sends the placeholder in
// $variable to host over verified TLS, and the real key arrives.
func (n *internet) wantKeyArrives(t testing.TB, from place, host, variable string) {
	t.Helper()
	path := unique("/call")
	from.shell(t, `curl -fsS -m 30 -H "Authorization: Bearer $(printenv "$2")" "$1"`, "https://"+host+path, variable).want(t, 0, "hello from "+host)
	if got := n.await(t, HTTP, path).Header.Get("Authorization"); got != "Bearer "+n.key {
		t.Errorf("%s received %q, want the real key", host, got)
	}
}
