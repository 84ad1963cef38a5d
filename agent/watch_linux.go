package agent

import (
	"errors"
	"fmt"
	"os"
	"path"
	"slices"
	"strconv"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/postern-sandbox/postern/internal/atomicfile"
	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/privilege"
)

// recheck is how often the guards are checked when the kernel has announced nothing.
const recheck = 250 * time.Millisecond

// watcher halts the agent when a guard that must hold comes off. To halt is to kill
// every other process and start none: an init that exited would only be restarted.
type watcher struct {
	guards []contract.Guard
	user   contract.User
	// events are the table of mounts, which signals an unmount, and an inotify
	// instance for renames, which take a mount along and signal nothing.
	events []unix.PollFd

	mu     sync.Mutex // held during a check
	halted bool
}

// start checks the guards once, and then for as long as the init runs. It must come
// before anything can enter the container.
func (w *watcher) start(user contract.User) error {
	if w.user = user; len(w.guards) == 0 {
		return nil
	}
	if err := os.Chown(contract.HaltDir, keeperUID, keeperUID); err != nil && slices.ContainsFunc(w.guards, isHidden) {
		return err
	}
	if err := w.subscribe(); err != nil {
		return fmt.Errorf("watch the mounts: %w", err)
	}
	off, err := guardsOff(w.guards)
	switch reason := haltReason(); {
	case err != nil:
		return err
	case reason != "":
		w.halt(reason, off)
	case len(off) > 0:
		w.halt(fmt.Sprintf("the agent was not started because %s is not mounted where it should be: the path leads through "+
			"a symbolic link, in the workspace or in the image. Remove the link or choose another target, and run `postern up`",
			strconv.Quote(off[0].Target)), nil)
	default:
		go w.follow()
	}
	return nil
}

func isHidden(g contract.Guard) bool { return g.Kind == contract.Hidden }

func (w *watcher) subscribe() error {
	table, err := unix.Open("/proc/self/mountinfo", unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	// Without inotify, whose instances are few, a rename is noticed at the next recheck.
	renames, _ := unix.InotifyInit1(unix.IN_CLOEXEC | unix.IN_NONBLOCK)
	w.events = []unix.PollFd{{Fd: int32(table), Events: unix.POLLPRI}, {Fd: int32(renames), Events: unix.POLLIN}}
	return privilege.WithFileOwner(w.user.UID, func() error {
		for _, g := range w.guards {
			if g.Kind == contract.Hidden || g.Kind == contract.Pinned {
				_, _ = unix.InotifyAddWatch(renames, path.Dir(g.Target), unix.IN_MOVED_FROM)
			}
		}
		return nil
	})
}

func (w *watcher) follow() {
	discard := make([]byte, 64<<10)
	for !w.check() {
		_, _ = unix.Poll(w.events, int(recheck.Milliseconds())) // whatever ends the wait, a check follows
		_, _ = unix.Read(int(w.events[1].Fd), discard)
	}
}

// check halts the agent if it must be, and reports whether it is halted.
func (w *watcher) check() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.halted || len(w.guards) == 0 {
		return w.halted
	}
	var off []contract.Guard
	var reason string
	err := privilege.WithFileOwner(w.user.UID, func() (err error) {
		off, err = guardsOff(w.guards)
		reason = danger(off)
		return err
	})
	if err != nil {
		reason = fmt.Sprintf("the agent was stopped because its mounts could not be checked (%v). Run `postern up`", err)
	}
	if reason != "" {
		w.halt(reason, off)
	}
	return w.halted
}

func (w *watcher) halt(reason string, off []contract.Guard) {
	w.halted = true
	killOthers()
	// With the workload's file gone, nothing enters even if no reason can be written.
	err := privilege.WithFileOwner(keeperUID, func() error {
		return errors.Join(atomicfile.Remove(path.Join(contract.RunDir, workloadName)),
			atomicfile.Write(contract.RunDir+haltName, []byte(reason), 0o644))
	})
	killOthers() // any that entered meanwhile
	err = errors.Join(err, privilege.WithFileOwner(w.user.UID, func() error { return moveLinksAside(off) }))
	if slices.ContainsFunc(w.guards, isHidden) {
		err = errors.Join(err, privilege.WithFileOwner(keeperUID, func() error {
			return atomicfile.Write(contract.HaltDir+haltName, []byte(reason), 0o644)
		}))
	}
	report(reason)
	if err != nil {
		report(err)
	}
}

// finish takes the status that the init is about to exit with. It leaves nothing
// running that could act between a last check and Docker's restart.
func (w *watcher) finish(s *supervisor, status int) int {
	killOthers()
	if !w.check() || s.stopping {
		return status
	}
	s.workload = 0
	return s.wait()
}

func killOthers() {
	if os.Getpid() == 1 { // to any other process, -1 is not just its container
		_ = syscall.Kill(-1, syscall.SIGKILL) // fails if there is none
	}
}
