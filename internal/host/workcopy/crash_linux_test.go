package workcopy

import (
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"sort"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"golang.org/x/sys/unix"

	"github.com/postern-sandbox/postern/internal/e2e/need"
)

// crashWorld has work of every kind waiting, and can be put back to that state.
type crashWorld struct {
	*world
	old, applied map[string]string
}

func newCrashWorld(t *testing.T, w *world) crashWorld {
	w.you(repo + `mkdir many; for i in $(seq 50); do echo $i >many/$i; done; git add -A; git commit -qm many; echo staged >>b; git add b`)
	w.create()
	w.agent(`for i in $(seq 30); do echo agent >>many/$i; done; git rm -q many/4?; git commit -qam agent; git branch side
		mkdir -p new/deep; for i in $(seq 30); do head -c 9000 /dev/urandom >new/deep/$i; done; rm -r src; echo file >src`)
	c := crashWorld{world: w, old: w.yours()}
	shell(t, w.dir, `cp -a folder folder.old`)
	w.apply()
	c.applied = w.yours()
	return c
}

func (c crashWorld) reset() {
	shell(c.t, c.dir, `find folder -mindepth 1 -delete; cp -a folder.old/. folder`)
}

// settle runs the next command, and returns which of the two states it leaves.
func (c crashWorld) settle(moment string) string {
	c.t.Helper()
	check(c.t, c.Recover(c.t.Context()))
	now, state, wantChanges := c.yours(), "old", true
	if !cmp.Equal(now, c.old) {
		state, wantChanges = "new", false
		same(c.t, "your folder after "+moment, now, c.applied)
	}
	same(c.t, "whether work waits after "+moment, c.changes() != "none", wantChanges)
	same(c.t, "what is left after "+moment, c.you(`find . -name '*.lock' -o -name '.postern*' -o -name journal`), "")
	return state
}

// applyUntil runs an apply in a process of its own, and kills it with all its children once file has existed for delay.
func (c crashWorld) applyUntil(file string, delay time.Duration) {
	cmd := exec.Command(os.Args[0])
	cmd.Env, cmd.SysProcAttr = append(os.Environ(), applyVar+"="+c.dir), &syscall.SysProcAttr{Setpgid: true}
	check(c.t, cmd.Start())
	ended := make(chan bool, 1)
	go func() { ended <- cmd.Wait() == nil }()
	for len(ended) == 0 {
		if _, err := os.Lstat(filepath.Join(c.dir, file)); err == nil {
			time.Sleep(delay)
			_ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL)
			break
		}
		time.Sleep(200 * time.Microsecond)
	}
	<-ended
	c.agent(`rm -f .git/index.lock`) // a real server is out of the kill's reach
}

func TestAKilledApplyLeavesTheOldStateOrTheNew(t *testing.T) {
	t.Parallel()
	c := newCrashWorld(t, newWorld(t, ""))
	random, states := rand.New(rand.NewPCG(1, 2)), map[string]int{}
	for _, file := range []string{
		"folder/.git/postern/scratch-box", "folder/.git/refs/postern/box/agent.lock", "state/copy.moving", "folder/.postern-staging/0/many", "folder/.postern-staging/reserve",
		"folder/.git/postern/journal", "folder/new", "folder/.postern-staging/git-began", "folder/.git/index.lock", "folder/.git/refs/heads/main.lock", "folder/.git/refs/heads/side",
	} {
		for _, delay := range []time.Duration{0, time.Duration(random.IntN(20_000)) * time.Microsecond} {
			c.reset()
			c.applyUntil(file, delay)
			states[c.settle(fmt.Sprint("a kill ", delay, " after ", file))]++
		}
	}
	if states["old"] == 0 || states["new"] == 0 {
		t.Errorf("the kills left %v", states)
	}
}

func TestWhatYouChangeAfterAKillIsKept(t *testing.T) {
	t.Parallel()
	w := copied(t, repo)
	w.agent(`echo agent >>a; git rm -q b; git commit -qam agent; echo agent >new`)
	// A ref that cannot be written stops the last step, and leaves the journal as a kill does.
	_, err := w.Apply(t.Context(), ApplyOptions{Confirm: func(Review) error {
		w.you(`mkdir -p .git/refs/postern/box/undo/1/in-the-way; git rev-parse HEAD >.git/refs/postern/box/undo/1/in-the-way/x`)
		return nil
	}})
	wantError(t, err, "half done")
	// As if the files had not been reached either.
	w.you(`rm -r .git/refs/postern/box/undo; mkdir -p .postern-staging/0; mv a new .postern-staging/0; echo yours | tee a b new >/dev/null`)
	check(t, w.Recover(t.Context()))
	same(t, "your folder", w.you(`tail -qn 1 a new a.postern-kept new.postern-kept b; git log -1 --format=%s`), "agent\nagent\nyours\nyours\nyours\nagent")
	wantText(t, w.said.String(), "a.postern-kept")
}

func TestAFullDiskLeavesTheOldStateOrTheNew(t *testing.T) {
	if testing.Short() {
		t.Skip("mounts a file system")
	}
	if os.Getenv("WORKCOPY_TEST_NAMESPACE") == "" {
		t.Parallel()
		cmd := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$", "-test.v")
		cmd.Env = append(os.Environ(), "WORKCOPY_TEST_NAMESPACE=1")
		cmd.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}
		if os.Getuid() != 0 {
			cmd.SysProcAttr.Cloneflags = syscall.CLONE_NEWUSER
			cmd.SysProcAttr.UidMappings = []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}}
			cmd.SysProcAttr.GidMappings = []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}}
		}
		output, err := cmd.CombinedOutput()
		need.That(t, cmd.Process != nil, "a mount namespace")
		if err != nil || !strings.Contains(string(output), "--- PASS") {
			t.Fatalf("%v\n%s", err, output)
		}
		return
	}
	w := newWorld(t, "")
	check(t, unix.Mount("tmpfs", w.Folder, "tmpfs", 0, "size=16m"))
	t.Cleanup(func() { check(t, unix.Unmount(w.Folder, unix.MNT_DETACH)) })
	c := newCrashWorld(t, w)
	fits := func(free int) bool {
		c.reset()
		c.you(fmt.Sprintf(`! cat /dev/zero >.git/filler 2>/dev/null; truncate -s -%d .git/filler`, free))
		// An apply that has begun must need no more space than it has.
		if err := c.tryApply(); err != nil {
			same(t, fmt.Sprintf("your folder after an apply with %d bytes failed with %v", free, err), c.yours(), c.old)
		}
		c.you(`rm .git/filler`)
		return c.settle(fmt.Sprint("an apply with ", free, " bytes")) == "new"
	}
	for _, free := range []int{0, 8 << 10, 64 << 10, 200 << 10, 320 << 10} {
		if fits(free) {
			t.Fatalf("the apply fits in %d bytes", free)
		}
	}
	// The search ends at the last block that the apply needs.
	const block, most = 4 << 10, 1 << 10
	if blocks := sort.Search(most, func(blocks int) bool { return fits(blocks * block) }); blocks == most {
		t.Error("no apply succeeds")
	}
}
