package e2e

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/host/engine"
	"github.com/postern-sandbox/postern/internal/host/image"
)

func TestGatewayRestart(t *testing.T) {
	t.Parallel()
	n := newInternet(t)
	s := newSandbox(t, n, settings{})
	for _, state := range []string{"with its images built", "that is up already"} {
		began := time.Now()
		s.up(t)
		t.Logf("`up` of a sandbox %s took %.1f s", state, time.Since(began).Seconds())
	}
	agent, gateway := s.container(t, "agent"), s.container(t, "gateway")
	agentStart := inspect[time.Time](t, string(agent), ".State.StartedAt")
	s.shell(t, `cp "$SSL_CERT_FILE" /tmp/first-bundle.pem`).want(t, 0)

	// The policy allows all of these, so the control is the agent while it has a gateway.
	open := []string{
		"get https://" + apiHost + "/",
		"get https://relayed.example.test/",
		"get http://" + n.at(80) + "/",
		"tcp " + n.at(BannerPort) + " ping",
		"dns udp " + n.at(53) + " a.example.test",
		"dns tcp " + gatewayAddr + ":53 a.example.test",
	}
	wantAll := func(t *testing.T, timeout string, status int) {
		t.Helper()
		facts := map[string]fact{}
		for _, args := range open {
			facts[args] = fact{fmt.Sprintf("PROBE_TIMEOUT=%s %s %s > /dev/null 2>&1; echo $?", timeout, probe, args), fmt.Sprint(status)}
		}
		place(s.exec).wantFacts(t, facts)
	}
	wantAll(t, "20s", 0)

	for _, tt := range []struct {
		name, verb  string
		takeAddress bool
	}{{"stopped", "stop", false}, {"killed, and back at another address", "kill", true}} {
		t.Run(tt.name, func(t *testing.T) {
			address := gateway.networks(t)[s.inside()].IPAddress
			docker(t, tt.verb, string(gateway)).want(t, 0)
			docker(t, "wait", string(gateway)).want(t, 0)
			before := len(n.received(t, ""))
			wantAll(t, "1s", probeFailed)
			if got := n.received(t, "")[before:]; len(got) > 0 {
				t.Errorf("with no gateway, the test host received %+v", got)
			}
			if tt.takeAddress {
				startBystander(t, s.inside()) // Docker hands out the lowest free address
			}

			// The agent notes the time itself, so that no command's start is counted.
			note := "/tmp/" + unique("online")
			s.shell(t, `for try in $(seq 900); do
				if curl -fs -m 1 --cacert /tmp/first-bundle.pem "$1"; then date -u +%FT%T.%NZ > "$2"; break; fi
				sleep 0.1; done > /dev/null 2>&1 &`, "https://"+apiHost, note).want(t, 0)
			docker(t, "start", string(gateway)).want(t, 0)
			var online time.Time
			eventually(t, func() (err error) {
				online, err = time.Parse(time.RFC3339Nano, strings.TrimSpace(agent.exec(t, "cat", note).Stdout))
				return err
			})
			// The aim is 3 s. The bound leaves room for a busy machine.
			took := online.Sub(inspect[time.Time](t, string(gateway), ".State.StartedAt"))
			t.Logf("online %.1f s after the gateway started; its address was %s and is %s",
				took.Seconds(), address, gateway.networks(t)[s.inside()].IPAddress)
			if took > 30*time.Second {
				t.Errorf("the agent took %s to come back", took)
			}
			n.wantKeyArrives(t, s.exec, apiHost, keyVar)
			wantAll(t, "20s", 0)
		})
	}
	if got := inspect[time.Time](t, string(agent), ".State.StartedAt"); !got.Equal(agentStart) {
		t.Errorf("the agent was restarted at %s", got)
	}

	t.Run("killed during a download that lags", func(t *testing.T) {
		file := unique("lagging")
		check(t, os.WriteFile(filepath.Join(n.files, file), nil, 0o644))
		check(t, os.Truncate(filepath.Join(n.files, file), 256<<20))
		// The reader takes one byte, and no more until the gateway is gone.
		progress := s.background(t, "exec", "--", "sh", "-c", `{ curl -s -H "Authorization: Bearer $API_KEY" "$0"; echo "curl ended with $?" >/tmp/ended; } |
			{ head -c 1 >/dev/null; sleep 2; echo lagging; until [ -e /tmp/killed ]; do sleep 0.1; done; cat >/dev/null; cat /tmp/ended; }`, "https://"+apiHost+FilesDir+file)
		expect(t, progress, "lagging")
		docker(t, "kill", string(gateway)).want(t, 0)
		docker(t, "wait", string(gateway)).want(t, 0)
		agent.exec(t, "touch", "/tmp/killed").want(t, 0)
		if ending := expect(t, progress, "curl ended"); strings.HasSuffix(ending, " 0") {
			t.Error(ending)
		}
		s.postern(t, "logs", "--secret", keyVar).want(t, 0, file+" [sent "+keyVar+"] unfinished")
		docker(t, "start", string(gateway)).want(t, 0)
		eventually(t, func() error { return s.exec(t, "curl", "-sS", "-m", "2", "https://"+apiHost).is(0, "hello from") })
	})

	t.Run("killed under load, as it reloads", func(t *testing.T) {
		s.background(t, "exec", "--", "sh", "-c", `for i in $(seq 2000); do curl -s -m 2 -H "Authorization: Bearer $API_KEY" https://`+apiHost+`/echo; done >/tmp/echoes`)
		for round := range 4 {
			s.background(t, "--yes", "reload")
			docker(t, "exec", string(gateway), "timeout", "5", "sh", "-c", `until grep -qa 'gateway.contro[l]' /proc/[0-9]*/cmdline; do :; done; sleep 0.0$0`, fmt.Sprint(round))
			docker(t, "restart", "--time", "0", string(gateway)).want(t, 0)
			eventually(t, func() error { return s.exec(t, "curl", "-sS", "-m", "2", "https://"+apiHost).is(0, "hello from") })
			n.wantKeyArrives(t, s.exec, apiHost, keyVar)
		}
		if echoes := s.exec(t, "cat", "/tmp/echoes").want(t, 0, "Bearer ****"); strings.Contains(echoes, n.key[8:]) {
			t.Error("the key came back")
		}
	})

	// The CA outlives the containers.
	s.shell(t, `cp /tmp/first-bundle.pem "$HOME"`).want(t, 0)
	s.postern(t, "down").want(t, 0)
	s.up(t).shell(t, `curl -fsS -m 30 --cacert "$HOME/first-bundle.pem" "$1"`, "https://"+apiHost).want(t, 0, "hello from")
}

func TestInitWithoutFenceOrGateway(t *testing.T) {
	t.Parallel()
	s := newSandbox(t, newInternet(t), settings{Agent: `share: true, command: [sh, -c, "touch started; exec sleep infinity"]`}).up(t)
	started, agent := filepath.Join(s.workspace, "started"), string(s.container(t, "agent"))
	eventually(t, func() error { return os.Remove(started) }) // with a gateway it does start

	docker(t, "update", "--restart", "no", agent).want(t, 0)
	docker(t, "stop", agent, string(s.container(t, "gateway"))).want(t, 0)

	// To a process that may not open a netfilter socket, the kernel seems to lack nftables.
	profile := filepath.Join(s.dir, "seccomp.json")
	write(t, profile, `{"defaultAction": "SCMP_ACT_ALLOW", "syscalls": [{"names": ["socket"], "action": "SCMP_ACT_ERRNO",
		"args": [{"index": 0, "value": 16, "op": "SCMP_CMP_EQ"}, {"index": 2, "value": 12, "op": "SCMP_CMP_EQ"}]}]}`)
	unfenced := []string{"run", "--rm", "--volumes-from", agent, "--network", s.inside(), "--cap-add", "NET_ADMIN", "--security-opt", "seccomp=" + profile}
	for _, variable := range inspect[[]string](t, agent, ".Config.Env") {
		unfenced = append(unfenced, "--env", variable)
	}
	docker(t, append(unfenced, "--entrypoint", contract.SharedBinary, image.AgentName(s.name), "init")...).want(t, 1, "firewall could not be loaded", "was not started")

	docker(t, "start", agent).want(t, 0)
	docker(t, "exec", agent, contract.SharedBinary, "enter", "touch", "started").want(t, 1, "not ready")
	eventually(t, func() error {
		return docker(t, "inspect", "--format", "{{.State.Status}} {{.State.ExitCode}}", agent).is(0, "exited 1\n")
	})
	container(agent).logs(t).want(t, 0, "the gateway could not be reached", "the workload was not started")
	if _, err := os.Stat(started); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("the workload ran: its file gives %v", err)
	}
}

// The second sandbox is also the test of `postern up` and `down` with Compose 5.
func TestSideBySide(t *testing.T) {
	t.Parallel()
	n := newInternet(t)
	other := *n // the same network, with a key of its own
	other.key = unique("sk-other")
	server := settings{Agent: "command: [" + probe + `, serve, ":3000", open]`}
	a, b := newSandbox(t, n, server), newSandbox(t, &other, server)
	b.env = append(b.env, engine.ComposeVar+"="+compose5(t))
	a.up(t)
	b.up(t)
	if got := inspect[map[string]string](t, string(b.container(t, "agent")), ".Config.Labels")[composeVersionLabel]; strings.HasPrefix(got, "1.") {
		t.Errorf("the second sandbox was made by Compose %s", got)
	}

	for name, pair := range map[string][2]*sandbox{"first to second": {a, b}, "second to first": {b, a}} {
		t.Run(name, func(t *testing.T) {
			from, to := pair[0], pair[1]
			from.net.wantKeyArrives(t, from.exec, apiHost, keyVar)
			besideLink := func(t testing.TB, args ...string) result {
				return from.exec(t, append([]string{"env", "PROBE_DEVICE=eth0"}, args...)...)
			}
			agent, gateway := to.container(t, "agent"), to.container(t, "gateway")
			wantUnreachable(t, agent.networks(t)[to.inside()].IPAddress.String()+":3000", startBystander(t, to.inside()), from.exec, besideLink)
			// This address counts as public, so the sender's own gateway does try it.
			wantUnreachable(t, gateway.networks(t)[n.network].IPAddress.String()+":9000", listenInside(t, gateway, 9000), from.exec)

			// Nor does one trust the other's CA.
			foreign := to.shell(t, `sed -n '/Added by Postern/,$p' "$1"`, contract.SharedBundle).want(t, 0, "BEGIN")
			from.shell(t, `echo "$1" >foreign.pem`, foreign).want(t, 0)
			from.exec(t, "curl", "-sS", "-m", "30", "--cacert", "foreign.pem", "--capath", "/dev/null", "https://"+apiHost).want(t, 60)
		})
	}

	var volumes []string
	for _, id := range b.containers(t) {
		volumes = append(volumes, strings.Fields(docker(t, "inspect", "--format", "{{range .Mounts}}{{.Name}} {{end}}", id).want(t, 0))...)
	}
	for kind, found := range b.belongings(t, volumes) {
		if len(found) == 0 {
			t.Errorf("the running sandbox seems to have no %s", kind)
		}
	}
	b.postern(t, "down", "--volumes", "--yes").want(t, 0)
	for kind, found := range b.belongings(t, volumes) {
		if len(found) > 0 {
			t.Errorf("%s left behind: %q", kind, found)
		}
	}
	n.wantKeyArrives(t, a.exec, apiHost, keyVar)
}

// belongings lists by kind all that bears the sandbox's name, and which of volumes exist.
func (s *sandbox) belongings(t *testing.T, volumes []string) map[string][]string {
	t.Helper()
	state, err := filepath.Glob(filepath.Join(s.dir, "state", "postern", "*"))
	check(t, err)
	// The repositories of folders that have none keep saved work.
	found := map[string][]string{"state": slices.DeleteFunc(state, func(name string) bool { return filepath.Base(name) == "_folders" })}
	for kind, list := range map[string]string{
		"containers": "ps --all --format {{.Names}}",
		"networks":   "network ls --format {{.Name}}",
		"volumes":    "volume ls --quiet",
		"images":     "images --format {{.Repository}}",
	} {
		found[kind] = slices.DeleteFunc(strings.Fields(docker(t, strings.Fields(list)...).want(t, 0)), func(name string) bool {
			return !strings.Contains(name, s.name) && !slices.Contains(volumes, name)
		})
	}
	return found
}
