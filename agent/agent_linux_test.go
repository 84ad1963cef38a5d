package agent

import (
	"errors"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/postern-sandbox/postern/agent/internal/rootfs"
	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/e2e/need"
)

func TestMainCommand(t *testing.T) {
	tests := []struct{ entrypoint, cmd, command, want []string }{
		{},
		{cmd: []string{"bash"}, want: []string{"bash"}},
		{entrypoint: []string{"tini", "--"}, cmd: []string{"node"}, want: []string{"tini", "--", "node"}},
		{entrypoint: []string{"tini"}, cmd: []string{"node"}, command: []string{"claude"}, want: []string{"tini", "claude"}},
		{entrypoint: []string{""}, cmd: []string{"node"}, want: []string{"node"}},
	}
	for _, tt := range tests {
		got := mainCommand(rootfs.Process{Entrypoint: tt.entrypoint, Cmd: tt.cmd}, tt.command)
		if diff := cmp.Diff(tt.want, got, cmpopts.EquateEmpty()); diff != "" {
			t.Errorf("%+v: %s", tt, diff)
		}
	}
}

func TestEnviron(t *testing.T) {
	got := workload{Name: "node"}.environ([]string{
		"PATH=/bin", "HOME=/root", "POSTERN_AGENT={}", "POSTERN_GIT_NAME=Z", "POSTERN_GIT_EMAIL=z", "POSTERN_DEMO_KEY=placeholder",
	})
	want := []string{"PATH=/bin", "POSTERN_DEMO_KEY=placeholder", "HOME=/home/agent", "USER=node", "LOGNAME=node"}
	if diff := cmp.Diff(want, got); diff != "" {
		t.Error(diff)
	}
}

func TestWorkloadUser(t *testing.T) {
	if got, err := workloadUser(nil, t.TempDir()); err != nil || got.UID != os.Getuid() {
		t.Errorf("from the workspace: %+v, %v", got, err)
	}
	given := contract.User{UID: 501, GID: 20}
	if got, err := workloadUser(&given, "absent"); err != nil || got != given {
		t.Errorf("configured: %+v, %v", got, err)
	}
	if _, err := workloadUser(&contract.User{UID: keeperUID}, ""); err == nil {
		t.Error("the workload may be the owner of the init's files")
	}
}

func TestExecuteFailures(t *testing.T) {
	dir := t.TempDir()
	must(t, os.WriteFile(filepath.Join(dir, "data"), nil, 0o644))
	for command, want := range map[string]int{
		"postern-no-such-command": 127, dir + "/absent": 127, dir + "/data": 126, dir: 126,
	} {
		var exit exitError
		if err := execute([]string{command}, nil); !errors.As(err, &exit) || exit.status != want {
			t.Errorf("execute(%s) = %v, want status %d", command, err, want)
		}
	}
}

func TestSupervisorStatus(t *testing.T) {
	for script, want := range map[string]int{
		"exit 7":        7,
		"kill -KILL $$": 137,
		// The signal goes to the supervisor, which must pass it on.
		"trap 'exit 42' USR1; kill -USR1 $PPID; for i in $(seq 300); do sleep 0.1; done": 42,
	} {
		s := newSupervisor()
		must(t, s.start("/bin/sh", "sh", "-c", script))
		if got := s.wait(); got != want {
			t.Errorf("%s: status %d, want %d", script, got, want)
		}
		signal.Stop(s.signals)
		signal.Stop(s.children)
	}
}

func TestPidDir(t *testing.T) {
	d := pidDir(filepath.Join(t.TempDir(), "pids"))
	cmd := exec.Command("true")
	must(t, cmd.Start())
	must(t, d.record("ended", cmd.Process.Pid))
	must(t, cmd.Wait())
	must(t, os.WriteFile(filepath.Join(string(d), "reused"), []byte("1 99999999999\n"), 0o644))
	for _, id := range []string{"ended", "reused"} {
		if pid, err := d.find(id); pid != 0 || err != nil {
			t.Errorf("find(%s) = %d, %v", id, pid, err)
		}
	}

	must(t, d.record("live", os.Getpid()))
	if pid, err := d.find("live"); pid != os.Getpid() {
		t.Errorf("find(live) = %d, %v", pid, err)
	}
	if left, err := os.ReadDir(string(d)); len(left) != 1 {
		t.Errorf("left: %v, %v", left, err)
	}
	for _, id := range []string{"", "..", "../passwd"} {
		if d.record(id, os.Getpid()) == nil {
			t.Errorf("recorded the id %q", id)
		}
	}
}

func TestClaimHome(t *testing.T) {
	need.Root(t)
	base := t.TempDir()
	t.Chdir(base)
	user := contract.User{UID: 4242, GID: 4242}
	mounts := map[string]bool{base + "/home": true}
	mount := func(dir string) {
		must(t, os.MkdirAll(dir+"/inside", 0o755))
		mounts[filepath.Join(base, dir)] = true
	}
	mount("home/.cache/first")
	must(t, os.Mkdir("workspace", 0o755))
	must(t, os.Symlink("../workspace", "home/link"))
	must(t, claimHome(base+"/home", user, mounts))
	mount("home/.config/later")
	mount("home/.config/later/inside/nested")
	must(t, claimHome(base+"/home", user, mounts))

	for path, want := range map[string]bool{
		"home": true, "home/link": true, "home/.cache": true, "home/.config": true,
		"workspace": false, "home/.cache/first": false, "home/.cache/first/inside": false,
		"home/.config/later": false, "home/.config/later/inside": false,
	} {
		info, err := os.Lstat(path)
		must(t, err)
		if got := owner(info) == user; got != want {
			t.Errorf("%s claimed: %v, want %v", path, got, want)
		}
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
