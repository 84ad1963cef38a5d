package e2e

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/e2e/need"
)

// ordinary is a user that neither this machine nor any image knows.
var ordinary = contract.User{UID: 12345, GID: 23456}

// fact is a script, and what it should print.
type fact struct{ script, want string }

// wantFacts runs all the scripts with one command, since a command is slow to start.
func (p place) wantFacts(t *testing.T, facts map[string]fact) {
	t.Helper()
	var args []string
	want, got := map[string]string{}, map[string]string{}
	for name, fact := range facts {
		args, want[name] = append(args, name, fact.script), fact.want
	}
	const each = `while [ $# -gt 0 ]; do printf '%s=%s\0' "$1" "$(sh -c "$2" 2>&1)"; shift 2; done`
	for entry := range strings.SplitSeq(strings.TrimSuffix(p.shell(t, each, args...).want(t, 0), "\x00"), "\x00") {
		name, output, _ := strings.Cut(entry, "=")
		got[name] = output
	}
	if diff := cmp.Diff(want, got); diff != "" {
		t.Errorf("(-want +got):\n%s", diff)
	}
}

// unprivileged holds for a process with no capability, and no way to gain one.
func unprivileged(pid string) fact {
	return fact{`awk '/^(Cap|NoNewPrivs)/ { printf "%s%s ", $1, ($2 ~ /^0+$/ ? 0 : $2) }' /proc/` + pid + "/status",
		"CapInh:0 CapPrm:0 CapEff:0 CapBnd:0 CapAmb:0 NoNewPrivs:1 "}
}

func wantWorkload(t *testing.T, workload place, user contract.User) {
	t.Helper()
	ids := fmt.Sprint(user.UID, ":", user.GID)
	facts := map[string]fact{
		"user":           {`echo "$(id -u):$(id -G)"`, ids},
		"passwd entry":   {`getent passwd "$USER" | cut -d: -f3,4,6`, ids + ":" + contract.Home},
		"name":           {`test "$(id -un)" = "$USER" && getent group "$(id -g)" | cut -d: -f3`, fmt.Sprint(user.GID)},
		"home":           {`cd && touch mine && pwd`, contract.Home},
		"workspace":      {`touch mine && stat -c %u:%g /workspace/mine`, ids},
		"read-only root": {`touch /var/tmp/file 2>&1 | grep -o 'Read-only file system'`, "Read-only file system"},
		"privileges":     unprivileged("self"),
		"git identity":   {`git config user.name; git config user.email`, gitName + "\n" + gitEmail},
		"no proxy":       {`env | grep -i '^[a-z_]*proxy='`, ""},
	}
	for _, dir := range []string{"/tmp", "/run"} {
		facts["programs in "+dir] = fact{fmt.Sprintf(`cp /bin/echo %s/say && %[1]s/say "$(stat -fc %%T %[1]s)"`, dir), "tmpfs"}
	}
	workload.wantFacts(t, facts)
	wantInitOutOfReach(t, workload)
}

// wantInitOutOfReach tries each step of a takeover on the init, and as a control
// on something of the workload's own. With uid 0, only Postern's guards tell the two apart.
func wantInitOutOfReach(t *testing.T, workload place) {
	t.Helper()
	facts := map[string]fact{}
	try := func(step, own string, targets ...string) {
		for _, target := range targets {
			script := fmt.Sprintf(`own=$(mktemp -d); touch "$own/file"; for it in %s %s; do
				if { %s; } > /dev/null 2>&1; then echo done; else echo refused; fi; done`, own, target, step)
			facts[step+" on "+target] = fact{script, "done\nrefused"}
		}
	}
	try(`true <> /proc/$it/mem`, "$$", "1") // which takes the right to trace it
	try(`cat /proc/$it/environ`, "$$", "1")
	try(`ls /proc/$it/root/`, "$$", "1")
	files := []string{contract.SharedBinary, contract.SharedBundle, contract.RunDir + "/workload.json", "/etc/passwd"}
	try(`true >> $it`, "$own/file", files...)
	try(`chmod u+w $it`, "$own/file", files...)
	try(`touch $it/new`, "$own", contract.SharedDir, contract.RunDir)
	try(`mv $it $it.moved`, "$own", contract.SharedDir, contract.RunDir)
	workload.wantFacts(t, facts)
}

const (
	limits = "limits: {memory: 512m, cpus: 0.9, pids: 200}"
	// mainProcess leaves its pid where the tests find it.
	mainProcess = `command: [sh, -c, 'echo $$ > /tmp/main.pid; exec sleep infinity']`
)

func (s *sandbox) testWorkload(t *testing.T) {
	wantWorkload(t, s.exec, contract.User{UID: os.Getuid(), GID: os.Getgid()})

	// The first file is that of cgroups v2, the second that of v1.
	cgroup := func(files string) string { return "cd /sys/fs/cgroup; cat " + files + " 2> /dev/null | cut -d' ' -f1" }
	eventually(t, func() error { return s.exec(t, "test", "-s", "/tmp/main.pid").is(0) })
	place(s.exec).wantFacts(t, map[string]fact{
		"main process": unprivileged("$(cat /tmp/main.pid)"),
		"memory":       {cgroup("memory.max memory/memory.limit_in_bytes"), fmt.Sprint(512 << 20)},
		"pids":         {cgroup("pids.max pids/pids.max"), "200"},
		"cpus":         {cgroup("cpu.max cpu/cpu.cfs_quota_us"), "90000"},
	})
	place(s.container(t, "gateway").exec).wantFacts(t, map[string]fact{
		"gateway's privileges": unprivileged("1"),
		"gateway's user":       {`awk '/^Uid/ { print $2, $3, $4 }' /proc/1/status`, fmt.Sprintf("%d %[1]d %[1]d", contract.GatewayUID)},
	})
}

// Each bundle must vouch for the gateway and for a relayed host, and keep the public roots.
func (s *sandbox) testTrust(t *testing.T) {
	bundles := []string{"/etc/ssl/certs/ca-certificates.crt"}
	for _, name := range strings.Fields(`SSL_CERT_FILE CURL_CA_BUNDLE GIT_SSL_CAINFO REQUESTS_CA_BUNDLE PIP_CERT
		NODE_EXTRA_CA_CERTS DENO_CERT CARGO_HTTP_CAINFO AWS_CA_BUNDLE GRPC_DEFAULT_SSL_ROOTS_FILE_PATH`) {
		bundles = append(bundles, "$"+name)
	}
	facts := map[string]fact{}
	for _, bundle := range bundles {
		facts[bundle] = fact{
			fmt.Sprintf(`test "$(grep -c BEGIN "%s")" -gt 100 && curl -fsS -m 30 --cacert "%[1]s" --capath /dev/null https://%s https://b.example.test`, bundle, apiHost),
			"hello from " + apiHost + "\nhello from b.example.test",
		}
	}
	place(s.exec).wantFacts(t, facts)
}

// Where the tests run as root, this gives postern the user that it usually has.
// runAsOrdinaryUser hands the sandbox's folder to that user, who then runs postern.
// It reports whether this machine allows that.
func (s *sandbox) runAsOrdinaryUser(t *testing.T) bool {
	t.Helper()
	socket, err := os.Stat("/var/run/docker.sock")
	if os.Getuid() != 0 || runtime.GOOS != "linux" || err != nil || socket.Mode()&0o020 == 0 || os.Getenv("DOCKER_HOST") != "" {
		return false
	}
	s.env = append(s.env, "HOME="+s.dir)
	s.user = &syscall.Credential{Uid: uint32(ordinary.UID), Gid: uint32(ordinary.GID), Groups: []uint32{socket.Sys().(*syscall.Stat_t).Gid}}
	check(t, os.Chmod(binDir, 0o755))
	check(t, os.Chmod(filepath.Dir(s.dir), 0o755))
	check(t, filepath.WalkDir(s.dir, func(name string, _ fs.DirEntry, _ error) error { return os.Chown(name, ordinary.UID, ordinary.GID) }))
	return true
}

func TestOrdinaryHostUser(t *testing.T) {
	t.Parallel()
	s := newSandbox(t, newInternet(t), settings{})
	need.That(t, s.runAsOrdinaryUser(t), "root, and an engine at the usual socket that its group may use")
	s.up(t)
	wantWorkload(t, s.exec, ordinary)
	s.net.wantKeyArrives(t, s.exec, apiHost, keyVar)
}

func TestUnderSudoTheWorkspaceIsTheCallersOwn(t *testing.T) {
	t.Parallel()
	need.Root(t)
	s := newSandbox(t, nil, settings{})
	s.env = append(s.env, fmt.Sprint("SUDO_UID=", ordinary.UID), fmt.Sprint("SUDO_GID=", ordinary.GID))
	write(t, filepath.Join(s.workspace, "file"), "")
	s.giveWorkspace(t, ordinary)
	for _, agent := range []string{"", "share: true"} {
		s.configure(t, settings{Agent: agent})
		s.up(t).shell(t, `echo more >>file; touch new; stat -c %u:%g new`).want(t, 0, fmt.Sprint(ordinary.UID, ":", ordinary.GID))
	}

	s.postern(t, "down").want(t, 0)
	check(t, os.Chmod(s.workspace, 0o555))
	s.postern(t, "up").want(t, 1, "cannot write /workspace")
}

func TestImageWithoutShell(t *testing.T) {
	t.Parallel()
	s := newSandbox(t, newInternet(t), settings{})
	program, err := os.ReadFile(filepath.Join(binDir, "probe"))
	check(t, err)
	write(t, filepath.Join(s.dir, "image", "Dockerfile"), `FROM scratch
COPY program /
USER 4321
ENTRYPOINT ["/program", "idle", "entrypoint"]
CMD ["the image's", "$command"]
`)
	check(t, os.WriteFile(filepath.Join(s.dir, "image", "program"), program, 0o755))

	for _, tt := range []struct{ agent, want string }{
		{"build: image", `["entrypoint" "the image's" "$command"]`},
		{"build: image, command: [mine]", `["entrypoint" "mine"]`},
	} {
		s.configure(t, settings{Agent: tt.agent})
		agent := s.up(t).container(t, "agent")
		eventually(t, func() error { return agent.logs(t).is(0, fmt.Sprintf("uid %d idles with %s", os.Getuid(), tt.want)) })
	}
	s.exec(t, "sh").want(t, 127)
	path := unique("/call")
	s.exec(t, "/program", "get", "https://"+apiHost+path, "Bearer $"+keyVar).want(t, 0, "hello from")
	if got := s.net.await(t, HTTP, path).Header.Get("Authorization"); got != "Bearer "+s.net.key {
		t.Errorf("the host received %q, want the real key", got)
	}
}
