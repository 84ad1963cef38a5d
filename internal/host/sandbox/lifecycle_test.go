package sandbox

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/fstest"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/moby/moby/api/types/network"
	"github.com/moby/moby/api/types/system"
	"golang.org/x/sync/errgroup"

	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/host/configedit"
	"github.com/postern-sandbox/postern/internal/host/consent"
	"github.com/postern-sandbox/postern/internal/host/engine"
	"github.com/postern-sandbox/postern/internal/host/plan"
	"github.com/postern-sandbox/postern/internal/host/sandbox/sandboxtest"
	"github.com/postern-sandbox/postern/internal/pattern"
)

func init() { exitInterval = time.Millisecond }

// sources stands in for the source tree, as the engine has every image.
var sources = fstest.MapFS{"images/postern/main.go": {Data: []byte("package main")}}

// project is a folder, which is the current one, and a stand-in engine.
type project struct {
	*sandboxtest.Engine
	t          *testing.T
	dir, state string
	// agrees is the user's answer to every question.
	agrees bool

	mu    sync.Mutex
	shown strings.Builder
}

func newProject(t *testing.T) *project {
	p := &project{Engine: sandboxtest.Start(t), t: t, dir: filepath.Join(t.TempDir(), "shop"), state: t.TempDir()}
	t.Setenv("XDG_STATE_HOME", p.state)
	t.Setenv("XDG_CONFIG_HOME", t.TempDir())
	check(t, os.Mkdir(p.dir, 0o755))
	t.Chdir(p.dir)
	p.configure("", "")
	return p
}

func (p *project) configure(agent, rest string) {
	text := "version: 1\nname: shop\nagent: {share: true, " + agent + "}\n" + rest + "\n"
	check(p.t, os.WriteFile(filepath.Join(p.dir, "postern.yaml"), []byte(text), 0o644))
}

func (p *project) Write(text []byte) (int, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.shown.Write(text)
}

func (p *project) host() Host {
	return Host{Sources: sources, Progress: p, Confirm: func(_ context.Context, question string) error {
		if p.agrees {
			return nil
		}
		return errors.New(question)
	}}
}

func (p *project) launcher(task string) *Launcher {
	l, err := NewLauncher(Selector{Task: task}, p.host(), func(context.Context, *consent.Review) error { return nil })
	check(p.t, err)
	return l
}

func (p *project) up(task string) error { return p.launcher(task).Up(p.t.Context(), StartWorkload) }

func (p *project) find(selector Selector) *Sandbox {
	s, err := Find(selector, p.host())
	check(p.t, err)
	return s
}

func (p *project) status(task string) Status {
	status, err := p.find(Selector{Task: task}).Status(p.t.Context())
	check(p.t, err)
	return status
}

func (p *project) deny(host string) error {
	target, err := pattern.ParseTarget(host)
	if err == nil {
		_, err = EditRules(p.t.Context(), Selector{}, p.host(), func(raw []byte, file string) (*configedit.Result, error) {
			return configedit.Deny(raw, file, []pattern.Target{target})
		})
	}
	return err
}

func (p *project) wantDenied(sandbox string, hosts ...string) {
	p.t.Helper()
	rules := fmt.Sprint(p.Container(sandbox, plan.Gateway).Setup.Config.Egress.Rules)
	for _, host := range hosts {
		if !strings.Contains(rules, host) {
			p.t.Errorf("the gateway of %s does not deny %s: %s", sandbox, host, rules)
		}
	}
}

// objects returns the names of the containers and networks, by their IDs.
func (p *project) objects() map[string]string {
	names := map[string]string{}
	for _, c := range p.Containers {
		names[c.ID] = c.Config.Labels[engine.ServiceLabel]
	}
	for _, n := range p.Networks {
		names[n.ID] = n.Labels[engine.NetworkLabel]
	}
	return names
}

// removedSince names, sorted, the objects of before that are gone.
func (p *project) removedSince(before map[string]string) string {
	var names []string
	for id, name := range before {
		if p.objects()[id] == "" {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return strings.Join(names, " ")
}

func wantError(t *testing.T, err error, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if err == nil || !strings.Contains(err.Error(), part) {
			t.Errorf("got %v, want an error with %q", err, part)
		}
	}
}

func TestOnlyWhatChangedIsReplaced(t *testing.T) {
	const db, egress = "services: {db: {command: [a]}}", "services: {db: {command: [a], egress: true}}"
	for name, test := range map[string]struct{ before, agent, after, want string }{
		"a comment":      {"", "", "# a comment", ""},
		"policy":         {"", "", "egress: {default: deny}", ""},
		"variable":       {"", "env: {A: b}", "", "agent"},
		"packages":       {"", "packages: [jq]", "", "agent"},
		"ports":          {"", "ports: ['3000']", "", "agent gateway"},
		"mtu":            {"", "", "network: {mtu: 1400}", "gateway outside"},
		"external":       {"", "", "network: {external: other}", "gateway outside"},
		"first sidecar":  {"", "", db, "agent"},
		"second sidecar": {db, "", "services: {db: {command: [a]}, cache: {command: [b]}}", ""},
		"egress":         {egress, "", db, "db gateway link-db"},
		"last sidecar":   {db, "", "", "agent db services"},
	} {
		t.Run(name, func(t *testing.T) {
			p := newProject(t)
			p.configure("", test.before)
			check(t, p.up(""))
			before := p.objects()
			p.configure(test.agent, test.after)
			planned, err := p.launcher("").DryRun(t.Context())
			check(t, err)
			if p.removedSince(before) != "" || strings.Contains(planned, "replace the agent") != strings.Contains(test.want, "agent") {
				t.Errorf("the dry run removed %q, and said:\n%s", p.removedSince(before), planned)
			}
			check(t, p.up(""))
			if diff := cmp.Diff(test.want, p.removedSince(before)); diff != "" {
				t.Errorf("(-want +got):\n%s", diff)
			}
		})
	}
}

func TestADryRunLeavesNoTrace(t *testing.T) {
	p := newProject(t)
	p.configure("", "secrets: {KEY: {hosts: [a.example], from: {command: [touch, ran]}}}")
	planned, err := p.launcher("").DryRun(t.Context())
	check(t, err)
	state, err := os.ReadDir(p.state)
	check(t, err)
	if len(state)+len(p.Volumes)+len(p.objects()) > 0 || !isGone("ran") || !strings.Contains(planned, "secrets.KEY") || !strings.Contains(planned, "start the agent") {
		t.Errorf("it left %v and %v, and said:\n%s", state, p.Volumes, planned)
	}
}

func TestANewImageReplacesItsContainer(t *testing.T) {
	p := newProject(t)
	check(t, p.up(""))
	before := p.objects()
	p.Container("shop", plan.Agent).Config.Labels[imagesLabel] = "older"
	check(t, p.up(""))
	if got := p.removedSince(before); got != "agent" {
		t.Errorf("replaced: %q", got)
	}
}

func TestALiveSessionIsNotEndedUnasked(t *testing.T) {
	p := newProject(t)
	check(t, p.up(""))
	before := p.objects()
	p.Container("shop", plan.Agent).Agent.Sessions = 1
	p.configure("ports: ['3000']", "")
	wantError(t, p.up(""), "live session")
	wantError(t, p.find(Selector{}).Down(t.Context(), DownOptions{Volumes: true, AfterRun: true}), "live session")
	if got := p.removedSince(before); got != "" {
		t.Errorf("removed: %q", got)
	}
	p.agrees = true
	check(t, p.up(""))
	if got := p.removedSince(before); got != "agent gateway" {
		t.Errorf("replaced: %q", got)
	}
}

func TestWhenTheCommandStarts(t *testing.T) {
	ended := func(c *sandboxtest.Container) { c.Agent.ExitStatus = new(3) }
	exited := func(c *sandboxtest.Container) { c.State.Status = "exited" }
	for name, test := range map[string]struct {
		first, second Workload
		meanwhile     func(*sandboxtest.Container)
		change, want  string
	}{
		"up after run":                   {HoldWorkload, StartWorkload, nil, "", "started"},
		"run after up":                   {StartWorkload, HoldWorkload, nil, "", "idle"},
		"run CMD after run":              {HoldWorkload, KeepWorkload, nil, "", "kept"},
		"run CMD after up":               {StartWorkload, KeepWorkload, nil, "", "kept"},
		"up after its end":               {StartWorkload, StartWorkload, ended, "", "kept"},
		"run after its end":              {StartWorkload, HoldWorkload, ended, "", "kept"},
		"run CMD, changed, after an end": {StartWorkload, KeepWorkload, ended, "env: {A: b}", "idle"},
		"run CMD after a reboot":         {StartWorkload, KeepWorkload, exited, "", "idle"},
		"up, changed, after its end":     {StartWorkload, StartWorkload, ended, "env: {A: b}", "started"},
	} {
		t.Run(name, func(t *testing.T) {
			p := newProject(t)
			p.configure("command: [work]", "")
			check(t, p.launcher("").Up(t.Context(), test.first))
			first := p.Container("shop", plan.Agent)
			if test.meanwhile != nil {
				test.meanwhile(first)
			}
			p.configure("command: [work], "+test.change, "")
			err := p.launcher("").Up(t.Context(), test.second)
			if asked := err != nil && strings.Contains(err.Error(), "still running in the background"); asked != (name == "run after up") || !asked && err != nil {
				t.Fatalf("got %v", err)
			}
			if err != nil {
				p.agrees = true
				check(t, p.launcher("").Up(t.Context(), test.second))
			}
			got := "started"
			if now := p.Container("shop", plan.Agent); now == first {
				got = "kept"
			} else if strings.Contains(strings.Join(now.Config.Env, " "), `"idle":true`) {
				got = "idle"
			}
			if got != test.want {
				t.Errorf("the agent is %s, want %s", got, test.want)
			}
		})
	}
}

func TestUpFailsClosed(t *testing.T) {
	for want, tamper := range map[string]func(*sandboxtest.Container){
		"is on the network bridge": func(c *sandboxtest.Container) { c.NetworkSettings.Networks["bridge"] = &network.EndpointSettings{} },
		"is privileged":            func(c *sandboxtest.Container) { c.HostConfig.Privileged = true },
		"no route":                 func(c *sandboxtest.Container) { c.NotReady = "no route" },
	} {
		t.Run(want, func(t *testing.T) {
			p := newProject(t)
			p.Created = tamper
			wantError(t, p.up(""), want)
			if got := p.Container("shop", plan.Agent).State.Status; got == "running" {
				t.Error("the agent runs")
			}
		})
	}
}

func TestASourceThatBecomesALinkDuringUpIsNotMounted(t *testing.T) {
	p := newProject(t)
	data := filepath.Join(t.TempDir(), "data")
	check(t, os.Mkdir(data, 0o755))
	check(t, p.up(""))
	p.configure("mounts: ['"+data+":/data']", "")
	p.Before = func(route string) {
		if strings.HasSuffix(route, "/stop") {
			check(t, errors.Join(os.RemoveAll(data), os.Symlink(p.state, data)))
		}
	}
	wantError(t, p.up(""), "became a link")
}

func TestUpNamesTheLimitsThatDoNotHold(t *testing.T) {
	p := newProject(t)
	p.Info.PidsLimit = false
	check(t, p.up(""))
	if !strings.Contains(p.shown.String(), "does not enforce the limits on processes,") {
		t.Error(p.shown.String())
	}
}

// The deny comes at each of the requests that `up` makes, except while `up` holds the policy lock.
func TestADenyDuringUpHolds(t *testing.T) {
	for _, moment := range []string{"GET /info", "GET /images/", "POST /volumes/create", "POST /networks/create", "/start", "/exec"} {
		t.Run(moment, func(t *testing.T) {
			p := newProject(t)
			p.configure("", "egress: {default: ask}")
			var denied atomic.Bool
			p.Before = func(route string) {
				if strings.Contains(route, moment) && denied.CompareAndSwap(false, true) {
					if err := p.deny("late.example"); err != nil {
						t.Error(err)
					}
				}
			}
			check(t, p.up("a"))
			p.wantDenied("shop--a", "late.example")
		})
	}
}

func TestChangesOfPolicyAtOnceAllHoldInEveryTask(t *testing.T) {
	p := newProject(t)
	check(t, errors.Join(p.up(""), p.up("a")))
	var group errgroup.Group
	var hosts []string
	for i := range 5 {
		hosts = append(hosts, fmt.Sprintf("host%d.example", i))
		host, reloader, starter := hosts[i], p.launcher(""), p.launcher(fmt.Sprint("new", i%2))
		group.Go(func() error { return p.deny(host) })
		group.Go(func() error { return starter.Up(t.Context(), StartWorkload) })
		group.Go(func() error {
			_, err := reloader.Reload(t.Context())
			return err
		})
	}
	check(t, group.Wait())
	for _, task := range []string{"", "a", "new0", "new1"} {
		p.wantDenied(plan.ID{Project: "shop", Task: task}.Name(), hosts...)
		if p.status(task).RulesDiffer {
			t.Errorf("the rules of the task %q differ", task)
		}
	}
	p.configure("", "")
	if !p.status("a").RulesDiffer {
		t.Error("the file has lost its rules, and status does not say so")
	}
}

func TestADenyFailsIfTheEngineIsDownWithASandboxInIt(t *testing.T) {
	p := newProject(t)
	check(t, p.up(""))
	t.Setenv("DOCKER_HOST", "unix://"+filepath.Join(p.state, "absent"))
	wantError(t, p.deny("a.example"), "is saved", "postern reload", "does not answer")
}

func TestPauseReachesEveryTaskOrOne(t *testing.T) {
	p := newProject(t)
	check(t, errors.Join(p.up("a"), p.up("b")))
	check(t, p.find(Selector{}).Pause(t.Context(), true, true))
	check(t, p.find(Selector{Task: "b"}).Pause(t.Context(), false, false))
	if a, b := p.status("a").Paused, p.status("b").Paused; !a || b {
		t.Errorf("paused: a %t, b %t; want only a", a, b)
	}
}

func TestAPauseReachesATaskThatStartsLater(t *testing.T) {
	p := newProject(t)
	pause := func(task string, paused bool) {
		check(t, p.find(Selector{Task: task}).Pause(t.Context(), paused, task == ""))
	}
	remove := func(task string, opts DownOptions) {
		opts.Volumes = true
		check(t, p.find(Selector{Task: task}).Down(t.Context(), opts))
	}
	wantAfterUp := func(when, task string, want bool) {
		t.Helper()
		check(t, p.up(task))
		if got := p.status(task).Paused; got != want {
			t.Errorf("%s: paused = %t", when, got)
		}
	}
	check(t, p.up("a"))
	pause("a", true)
	wantAfterUp("after the pause of another task", "b", false)
	pause("", true)
	remove("a", DownOptions{AfterRun: true})
	remove("b", DownOptions{AfterRun: true})
	wantAfterUp("after `run --rm` has removed the last task", "c", true)
	pause("c", false)
	wantAfterUp("after its own resume", "c", false)
	remove("c", DownOptions{})
	wantAfterUp("after the project's removal", "d", false)
	pause("", true)
	pause("", false)
	wantAfterUp("after a resume", "e", false)
}

func TestAPauseDuringUpHolds(t *testing.T) {
	for _, moment := range []string{"GET /info", "POST /networks/create", "/start", "/exec"} {
		t.Run(moment, func(t *testing.T) {
			p := newProject(t)
			check(t, p.up(""))
			var paused atomic.Bool
			p.Before = func(route string) {
				if strings.Contains(route, moment) && paused.CompareAndSwap(false, true) {
					if err := p.find(Selector{}).Pause(t.Context(), true, true); err != nil {
						t.Error(err)
					}
				}
			}
			check(t, p.up("a"))
			if !p.status("a").Paused {
				t.Error("the new task is not paused")
			}
		})
	}
}

func TestANamedTaskKeepsItsPorts(t *testing.T) {
	p := newProject(t)
	p.configure("ports: ['3000']", "")
	address := func(after func()) string {
		after()
		check(t, p.up("a"))
		return strings.Join(strings.Split(p.Container("shop--a", plan.Gateway).Ports[0], ":")[:2], ":")
	}
	down := func() { check(t, p.find(Selector{Task: "a"}).Down(t.Context(), DownOptions{})) }
	first := address(func() {})
	if strings.HasSuffix(first, ":0") || strings.HasSuffix(first, ":3000") || address(down) != first {
		t.Fatalf("the task had %s, and then %s", first, address(down))
	}
	listener, err := net.Listen("tcp", first) // as the engine does for a gateway that runs
	check(t, err)
	defer func() { _ = listener.Close() }()
	before := p.objects()
	if needUp, err := p.launcher("").Reload(t.Context()); len(needUp) > 0 || err != nil || address(func() {}) != first || p.removedSince(before) != "" {
		t.Errorf("with nothing changed, reload said %q, %v, and up replaced %q", needUp, err, p.removedSince(before))
	}
	if address(down) == first {
		t.Error("the task kept a port that another program has taken")
	}
}

func TestMoreConnectionsRaiseTheGatewaysMemoryInPlace(t *testing.T) {
	p := newProject(t)
	check(t, p.up(""))
	gateway := p.Container("shop", plan.Gateway)
	reload := func() error {
		needUp, err := p.launcher("").Reload(t.Context())
		if len(needUp) > 0 {
			t.Error(needUp)
		}
		return err
	}
	for _, step := range []struct {
		connections, want int
		command           func() error
	}{{9000, 9000, reload}, {100, 9000, reload}, {9900, 9900, func() error { return p.up("") }}} {
		p.configure("", fmt.Sprintf("egress: {limits: {connections: %d}}", step.connections))
		check(t, step.command())
		if want := (gatewayconf.Limits{Connections: step.want}).GatewayMemory(); gateway.HostConfig.Memory != want || p.Container("shop", plan.Gateway) != gateway {
			t.Errorf("with %d connections the gateway has %d bytes, want %d in the same container", step.connections, gateway.HostConfig.Memory, want)
		}
	}
}

func TestADryRunNamesTheImagesToBuild(t *testing.T) {
	p := newProject(t)
	check(t, p.up(""))
	for lacking, want := range map[string][]string{
		"none":                  {"build no image", "keep the agent"},
		"postern-cache:agent":   {"would:\n  build the agent's image\n  keep the gateway\n  replace the agent"},
		"postern-cache:gateway": {"would:\n  build the gateway's image\n  replace the gateway\n  replace the agent"},
	} {
		p.LacksImage = func(name string) bool { return strings.HasPrefix(name, lacking) }
		p.Before = func(route string) {
			if strings.HasPrefix(route, "POST /images") {
				t.Errorf("a dry run asked for %s", route)
			}
		}
		planned, err := p.launcher("").DryRun(t.Context())
		check(t, err)
		wantError(t, errors.New(planned), want...)
	}
}

func TestATaskWaitsForTheLoginOfTheLastRelease(t *testing.T) {
	p := newProject(t)
	check(t, p.up(""))
	check(t, os.WriteFile(filepath.Join(p.state, "postern", "shop", sourceFile), []byte(filepath.Join(p.dir, "postern.yaml")), 0o600))
	check(t, p.up("without-login"))
	p.configure("", "secrets: {KEY: {hosts: [a.example], oauth: {server: 'https://a.example/mcp'}}}")
	wantError(t, p.up("a"), "the login of KEY", "without --task")
	p.Created = func(c *sandboxtest.Container) { c.HostConfig.Privileged = true }
	wantError(t, p.up(""), "is privileged")
	p.Created = nil
	wantError(t, p.up("a"), "the login of KEY")
	check(t, p.find(Selector{}).Down(t.Context(), DownOptions{}))
	check(t, errors.Join(p.up(""), p.up("a")))
}

func TestTheLastTaskTakesTheProjectAlong(t *testing.T) {
	p := newProject(t)
	check(t, errors.Join(p.up(""), p.up("a")))
	cfg := p.launcher("").cfg
	check(t, p.find(Selector{}).Down(t.Context(), DownOptions{Volumes: true}))
	if !consent.Used(cfg) || !slices.ContainsFunc(p.Volumes, isLogins) || p.status("a").State != Online {
		t.Errorf("the other task has lost its consent or its logins: %v", p.Volumes)
	}
	check(t, p.find(Selector{Task: "a"}).Down(t.Context(), DownOptions{Volumes: true}))
	state, err := os.ReadDir(filepath.Join(p.state, "postern"))
	check(t, err)
	if len(state)+len(p.Volumes)+len(p.objects()) > 0 {
		t.Errorf("left behind: %v %v %v", state, p.Volumes, p.objects())
	}
}

func TestWhichSandboxesAreDone(t *testing.T) {
	p := newProject(t)
	for _, task := range []string{"", "idle", "session", "server", "down"} {
		check(t, p.up(task))
	}
	p.Container("shop--session", plan.Agent).Agent.Sessions = 1
	p.Container("shop--server", plan.Agent).Agent.Processes = 1
	check(t, p.find(Selector{Task: "down"}).Down(t.Context(), DownOptions{}))
	p.configure("command: [work]", "")
	check(t, errors.Join(p.up("working"), p.up("ended")))
	p.Container("shop--ended", plan.Agent).Agent.ExitStatus = new(0)
	done := func() (tasks []string) {
		all, err := List(t.Context(), p.host())
		check(t, err)
		for _, s := range all {
			if s.Done {
				tasks = append(tasks, s.Task)
			}
		}
		return tasks
	}
	if diff := cmp.Diff([]string{"down", "ended", "idle"}, done()); diff != "" {
		t.Errorf("(-want +got):\n%s", diff)
	}
	for _, task := range []string{"session", "server", "working"} {
		if err := p.find(Selector{Task: task}).Down(t.Context(), DownOptions{UnlessBusy: true}); !errors.Is(err, ErrInUse) {
			t.Errorf("the task %s was not spared: %v", task, err)
		}
	}
	t.Setenv("XDG_STATE_HOME", t.TempDir())
	if got := done(); got != nil {
		t.Errorf("another user's tasks %q would be removed", got)
	}
}

func TestThirtyTasksGetSubnetsOfTheirOwn(t *testing.T) {
	p := newProject(t)
	// With 64 subnets in all, some of the 60 networks are certain to collide at first.
	pool := netip.MustParsePrefix("198.18.0.0/21")
	p.Info.DefaultAddressPools = []system.NetworkAddressPool{{Base: pool, Size: 24}}
	var group errgroup.Group
	for i := range 30 {
		l := p.launcher(fmt.Sprint("t", i))
		group.Go(func() error { return l.Up(t.Context(), StartWorkload) })
	}
	check(t, group.Wait())
	if len(p.Networks) != 60 || slices.ContainsFunc(p.Networks, func(n network.Inspect) bool { return !pool.Overlaps(n.IPAM.Config[0].Subnet) }) {
		t.Errorf("the networks are %v", p.Networks)
	}
}

func TestASandboxIsFoundByWhatItRegistered(t *testing.T) {
	p := newProject(t)
	const unnamed = "version: 1\nagent: {share: true}\n"
	check(t, os.WriteFile("postern.yaml", []byte(unnamed), 0o644))
	check(t, p.up(""))
	name := p.status("").Name
	wantFound := func(when string) {
		t.Helper()
		if got := p.status(""); got.Name != name || got.State != Online {
			t.Fatalf("%s: found %+v", when, got)
		}
	}
	for _, text := range []string{"version: [", unnamed + "name: other"} {
		check(t, os.WriteFile("postern.yaml", []byte(text), 0o644))
		wantFound(text)
	}
	check(t, os.Remove("postern.yaml"))
	wantFound("without its file")
	check(t, syscall.Mkfifo("postern.yaml", 0o644))
	wantFound("with a FIFO")
	wantError(t, p.up(""), "not a regular file")
	wantError(t, p.deny("a.example"), "not a regular file")
	check(t, errors.Join(os.Remove("postern.yaml"), os.WriteFile("postern.yaml", []byte(unnamed), 0o644), os.Mkdir("sub", 0o755)))

	t.Chdir("sub")
	wantFound("in a subfolder")
	check(t, p.deny("a.example"))
	if p.wantDenied(name, "a.example"); !isGone("postern.yaml") {
		t.Error("a stray postern.yaml was written")
	}

	moved := p.dir + "-moved"
	check(t, os.Rename(p.dir, moved))
	t.Chdir(moved)
	if folderID(moved) != "" {
		wantFound("after a rename")
		check(t, errors.Join(p.up(""), p.up("a")))
		wantFound("after a rename and up")
		check(t, os.RemoveAll(moved))
		wantFound("in a deleted folder")
	}

	t.Chdir(t.TempDir())
	if notes := fmt.Sprint(p.status("").Notes); !strings.Contains(notes, "postern down --sandbox "+name+"`") {
		t.Errorf("elsewhere, status notes %s", notes)
	}
	check(t, p.find(Selector{Name: name}).Down(t.Context(), DownOptions{}))
	if p.Container(name, plan.Gateway) != nil {
		t.Error("its gateway remains")
	}
}

func TestAnotherFolderCannotUseTheName(t *testing.T) {
	p := newProject(t)
	check(t, p.up("a"))
	p.dir = t.TempDir()
	t.Chdir(p.dir)
	p.configure("", "")
	for _, task := range []string{"", "a", "b"} {
		wantError(t, p.up(task), "belongs to the folder")
	}
	wantError(t, p.deny("a.example"), "belongs to the folder")
	wantError(t, p.find(Selector{Task: "a"}).Down(t.Context(), DownOptions{}), "belongs to the folder")
}

func TestTheStateOfTheLastReleaseIsTakenOver(t *testing.T) {
	p := newProject(t)
	check(t, p.up(""))
	state := filepath.Join(p.state, "postern", "shop")
	check(t, errors.Join(os.Remove(filepath.Join(state, registrationFile)), os.Mkdir(filepath.Join(state, "anchors"), 0o700)))
	for name, text := range map[string]string{"source": filepath.Join(p.dir, "postern.yaml"), "scan.cache": "", "git-baseline.json": "{}", "anchors/1": ""} {
		check(t, os.WriteFile(filepath.Join(state, name), []byte(text), 0o600))
	}
	p.configure("typo: 1", "")
	if got := p.status(""); got.State != Online || !strings.Contains(fmt.Sprint(got.Notes), "An earlier version") {
		t.Errorf("found %+v", got)
	}
	p.configure("", "")
	check(t, p.up(""))
	left, err := filepath.Glob(filepath.Join(state, "*"))
	check(t, err)
	if diff := cmp.Diff([]string{state + "/compose.yaml", state + "/sandbox.json"}, left); diff != "" {
		t.Errorf("(-want +got):\n%s", diff)
	}
}
