package e2e

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/host/engine"
	"github.com/postern-sandbox/postern/internal/host/plan"
	"github.com/postern-sandbox/postern/internal/link"
)

// stockEntrypoint does what those of the official Redis and PostgreSQL images do.
const stockEntrypoint = `chown -R redis:redis /data && chmod 700 /data && ls /data && ` +
	`exec setpriv --reuid redis --regid redis --clear-groups --inh-caps=-all --bounding-set=-all "$@"`

// sidecars returns real Redis with no way out, in the image of the clients, and a
// sidecar with egress whose image has a user, a command, a volume and a health check of its own.
func (s *sandbox) sidecars(t *testing.T) (cache, fetcher string) {
	t.Helper()
	write(t, filepath.Join(s.dir, "fetcher", "Dockerfile"), fmt.Sprintf(
		"FROM %s\nRUN install -d -o nobody /store\nVOLUME /store\nUSER nobody\nHEALTHCHECK CMD false\nENTRYPOINT [%q]\nCMD [\"serve\", \":7000\", \"fetcher here\"]\n", toolsImage, probe))
	mount := fmt.Sprintf("mounts: [%q]", filepath.Join(binDir, "probe")+":"+probe+":ro")
	cache = fmt.Sprintf(`cache: {packages: [%s], entrypoint: [sh, -c, %q, sh], volumes: {data: /data}, ready: [redis-cli, ping], %s,
  command: [redis-server, --dir, /data, --protected-mode, "no", --save, "3600", "1"]}`, strings.Join(clientPackages, ", "), stockEntrypoint, mount)
	return cache, fmt.Sprintf("fetcher: {build: fetcher, egress: true, secrets: [%s], volumes: {data: /data}, read_only: true, %s}", keyVar, mount)
}

// enter is the place of a sidecar's workload.
func (c container) enter(t testing.TB, args ...string) result {
	t.Helper()
	return c.exec(t, append([]string{contract.SharedBinary, "sidecar", "enter", "--"}, args...)...)
}

func TestSidecars(t *testing.T) {
	t.Parallel()
	n := newInternet(t)
	s := newSandbox(t, n, settings{})
	cacheText, fetcherText := s.sidecars(t)
	s.configure(t, withClients(settings{
		Egress: "default: deny", Services: cacheText + ",\n  " + fetcherText,
		Secrets: fmt.Sprintf("%s: {hosts: [%s, %s]}, AGENTS: {hosts: [%[2]s], from: {env: %[1]s}}", keyVar, apiHost, gitHost),
	}))
	s.postern(t, "up").want(t, 0, "online")
	cache, fetcher, gateway := s.container(t, "cache"), s.container(t, "fetcher"), s.container(t, "gateway")
	stored := func(t *testing.T, from place) error {
		return from(t, "redis-cli", "-h", "cache", "get", "key").is(0, "kept")
	}

	// No waiting here: that was for `up` to do.
	s.exec(t, "redis-cli", "-h", "cache", "set", "key", "kept").want(t, 0, "OK")
	t.Run("by name", func(t *testing.T) {
		eventually(t, func() error { return s.exec(t, probe, "tcp", "fetcher:7000", "ping").is(0, "fetcher here") })
		cache.enter(t, probe, "tcp", "fetcher:7000", "ping").want(t, 0, "fetcher here")
		n.wantKeyArrives(t, s.exec, apiHost, keyVar)
	})
	t.Run("privileges", func(t *testing.T) {
		const status = `echo $(id -un) $HOME $(grep -E 'Cap(Eff|Bnd)|NoNewPrivs' /proc/self/status | cut -f2)`
		place(cache.enter).shell(t, status).want(t, 0, "root /root 00000000000005eb 00000000000005eb 1")
		place(fetcher.enter).shell(t, "touch /data/mine; "+status).want(t, 0, "nobody /nonexistent 0000000000000000 00000000000005eb 1")
		cache.enter(t, probe, "assign", "192.0.2.1/32").want(t, probeFailed, "not permitted")
		cache.enter(t, "cat", "/proc/1/environ").want(t, 1, "Permission denied")
	})
	t.Run("no way out", func(t *testing.T) {
		n.wantClosed(t, n.routes(), n.startControl(t), cache.enter)
		// The gateway would resolve this name.
		cache.enter(t, probe, "dns", "udp", "127.0.0.11:53", apiHost).want(t, probeFailed, "NXDOMAIN")
		within := listenInside(t, gateway, 9000)
		for _, end := range gateway.networks(t) {
			wantUnreachable(t, end.IPAddress.String()+":9000", within, cache.enter)
		}
		if got := cache.enter(t, "env").want(t, 0); strings.Contains(got, placeholder) {
			t.Errorf("a sidecar has a placeholder that it did not ask for:\n%s", got)
		}
	})
	t.Run("nothing enters a neighbour's link", func(t *testing.T) {
		tunnel := link.TunnelPort(contract.Link{})
		cache.enter(t, append(hasty, probe, "udp", fmt.Sprint("agent:", tunnel), "frame")...).want(t, probeFailed, "not permitted")
		cache.enter(t, append(hasty, probe, "udp", fmt.Sprint("agent:", tunnel-1), "frame")...).want(t, probeFailed, "refused")
	})
	t.Run("egress", func(t *testing.T) {
		n.wantKeyArrives(t, fetcher.enter, gitHost, keyVar)
		if got := s.awaitEvent(t, "http", gitHost); got.Peer != "fetcher" {
			t.Errorf("the log has %+v, want the peer fetcher", got)
		}
		fetcher.enter(t, "curl", "-sS", "-m", "30", "https://other.example.test/").want(t, 0, "host_not_allowed")
		s.wantNoKey(t, "docker inspect of the sidecar", docker(t, "inspect", string(fetcher)).want(t, 0, placeholder))
	})
	t.Run("only its own secrets", func(t *testing.T) {
		const call = `curl -sS -m 30 -H "Authorization: Bearer $1" https://` + apiHost + WhoAmIPath
		place(fetcher.enter).shell(t, call, "postern-placeholder-agents").want(t, 0, "secret_not_allowed", "services.fetcher.secrets")
		s.shell(t, call, "postern-placeholder-agents").want(t, 0, "you are ****")
		s.wantAudit(t, nil)
	})
	t.Run("restarts", func(t *testing.T) {
		docker(t, "stop", string(cache)).want(t, 0) // Redis saves only if the signal reaches it
		s.postern(t, "status").want(t, 0, "online", "cache    exited", "fetcher  running")
		docker(t, "restart", string(gateway), string(cache)).want(t, 0)
		eventually(t, func() error { return stored(t, s.exec) })
		fetcher.exec(t, contract.SharedBinary, "sidecar", "ready", "--wait", "1m").want(t, 0)
		n.wantKeyArrives(t, fetcher.enter, gitHost, keyVar)
	})
}

// Each step here replaces containers, and so they form one test.
func TestSidecarsComeAndGo(t *testing.T) {
	t.Parallel()
	n := newInternet(t)
	s := newSandbox(t, n, settings{})
	cacheText, fetcherText := s.sidecars(t)
	configure := func(services ...string) {
		s.configure(t, withClients(settings{Egress: "default: deny", Services: strings.Join(services, ",\n  ")}))
	}
	with := func(keys string) string { return strings.Replace(fetcherText, "{", "{"+keys+", ", 1) }
	configure(cacheText, with(`ready: [sh, -c, "echo still loading; false"], ready_timeout: 3s`))
	anonymous := s.leaveOldSidecar(t, "fetcher", "install -o nobody -m 600 /dev/null /store/first; chown nobody /store")
	s.postern(t, "up").want(t, 1, "fetcher was not ready", "still loading")
	place(s.container(t, "fetcher").enter).shell(t, "echo first >>/store/first; echo second >/store/second").want(t, 0)
	docker(t, "volume", "inspect", anonymous).want(t, 1)
	s.postern(t, "status").want(t, 0, "not ready")
	configure(cacheText, with("user: absent"))
	s.postern(t, "up").want(t, 1, "the fetcher exited", "services.fetcher.user")
	cache := s.container(t, "cache")
	eventually(t, func() error { return cache.enter(t, "redis-cli", "set", "key", "kept").is(0, "OK") })

	// Down finds what the file no longer lists.
	configure()
	s.leaveOldSidecar(t, "earlier", "echo third >/store/third")
	s.postern(t, "down").want(t, 0)
	kept := plan.ID{Project: s.name}.VolumeName(plan.ImageVolume("earlier", "/store"))
	docker(t, "run", "--rm", "--network", "none", "--volume", kept+":/store", toolsImage, "cat", "/store/third").want(t, 0, "third")
	if left := docker(t, "network", "ls", "--quiet", "--filter", "name="+s.project()).want(t, 0); left != "" || len(s.containers(t)) > 0 {
		t.Errorf("left behind: networks %q, containers %q", left, s.containers(t))
	}

	configure(cacheText, fetcherText)
	s.postern(t, "render", "-o", "rendered").want(t, 0)
	for name, program := range map[string]func(testing.TB) string{"1.29": compose1, "5": compose5} {
		t.Run("plain Compose "+name, func(t *testing.T) {
			compose := command{Args: []string{program(t), "up", "-d"}, Dir: filepath.Join(s.dir, "rendered"), Env: s.env}
			compose.run(t).want(t, 0)
			agent := s.container(t, "agent")
			agent.exec(t, contract.SharedBinary, "ready", "--wait", "1m").want(t, 0)
			agent.exec(t, "redis-cli", "-h", "cache", "get", "key").want(t, 0, "kept")
			n.wantKeyArrives(t, s.container(t, "fetcher").enter, gitHost, keyVar)
			s.container(t, "fetcher").enter(t, "cat", "/store/first", "/store/second").want(t, 0, "first\nsecond")
			compose.Args = []string{program(t), "down"}
			compose.run(t).want(t, 0)
		})
	}

	// Data that the named volume has already is not overwritten, and the other is not deleted.
	anonymous = s.leaveOldSidecar(t, "fetcher", "echo other >/store/first")
	s.postern(t, "down").want(t, 0, "has data already", anonymous)
	docker(t, "volume", "rm", anonymous).want(t, 0)

	s.postern(t, "down", "--volumes").want(t, 0)
	if left := docker(t, "volume", "ls", "--quiet", "--filter", "name="+s.project()).want(t, 0); left != "" {
		t.Errorf("left behind: %s", left)
	}
}

// leaveOldSidecar leaves a sidecar's container as earlier releases made it, with an anonymous
// volume at /store that script has filled. It returns that volume's name.
func (s *sandbox) leaveOldSidecar(t *testing.T, name, script string) string {
	t.Helper()
	id := unique("old")
	docker(t, "run", "--name", id, "--network", "none", "--volume", "/store", "--label", "postern.owner="+s.dir,
		"--label", engine.ProjectLabel+"="+s.project(), "--label", engine.ServiceLabel+"="+name, toolsImage, "sh", "-ec", script).want(t, 0)
	return inspect[[]struct{ Name string }](t, id, ".Mounts")[0].Name
}
