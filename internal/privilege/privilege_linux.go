package privilege

import (
	"errors"
	"fmt"
	"runtime"
	"syscall"

	"golang.org/x/sys/unix"
)

// The securebits of capabilities(7). Together they make uid 0 an ordinary user.
const (
	noRoot = 1 << iota
	noRootLocked
	noSetuidFixup
	noSetuidFixupLocked
	_ // keep_caps stays off
	keepCapsLocked
	noAmbientRaise
	noAmbientRaiseLocked

	securebits = noRoot | noRootLocked | noSetuidFixup | noSetuidFixupLocked |
		keepCapsLocked | noAmbientRaise | noAmbientRaiseLocked
)

// Shield stops other processes, even those of the same user, from tracing this
// one or reading its memory and environment. It lasts until the next exec.
func Shield() error {
	if err := unix.Prctl(unix.PR_SET_DUMPABLE, 0, 0, 0, 0); err != nil {
		return fmt.Errorf("make the process undumpable: %w", err)
	}
	return nil
}

// Become changes the user and the group of the whole process.
func Become(uid, gid int) error { return become(uid, gid, nil) }

func become(uid, gid int, groups []int) error {
	if err := syscall.Setgroups(append([]int{gid}, groups...)); err != nil {
		return fmt.Errorf("set groups: %w", err)
	}
	if err := syscall.Setgid(gid); err != nil {
		return fmt.Errorf("become group %d: %w", gid, err)
	}
	if err := syscall.Setuid(uid); err != nil {
		return fmt.Errorf("become user %d: %w", uid, err)
	}
	return Shield() // a change of user resets it
}

// Drop becomes uid and gid with every capability set empty, the bounding set
// included, and with no_new_privs, even when uid is 0.
//
// Capabilities belong to a thread, so Drop locks the calling goroutine to its
// thread for good. That goroutine must go on to exec, which ends the other
// threads, or to exit.
func Drop(uid, gid int) error {
	runtime.LockOSThread()
	if err := unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0); err != nil {
		return fmt.Errorf("set no_new_privs: %w", err)
	}
	if err := unix.Prctl(unix.PR_SET_SECUREBITS, securebits, 0, 0, 0); err != nil {
		return fmt.Errorf("lock the securebits, which needs root with SETPCAP: %w", err)
	}
	if err := boundTo(0); err != nil {
		return err
	}
	if err := Become(uid, gid); err != nil {
		return err
	}
	return holdOnly(0)
}

// Confine is Drop for a workload that may be meant to start as root. It leaves
// the capabilities in keep, all below 32, in the bounding set, and to uid 0.
func Confine(uid, gid int, groups []int, keep []uint) error {
	runtime.LockOSThread()
	var set uint32
	for _, capability := range keep {
		set |= 1 << capability
	}
	if err := errors.Join(unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0), boundTo(set)); err != nil {
		return fmt.Errorf("confine the workload, which needs root with SETPCAP: %w", err)
	}
	if err := become(uid, gid, groups); err != nil {
		return err
	}
	if uid != 0 {
		set = 0
	}
	return holdOnly(set)
}

// boundTo takes every capability that is not in set out of the bounding set.
func boundTo(set uint32) error {
	for capability := uintptr(0); ; capability++ {
		if set>>capability&1 == 1 {
			continue
		}
		err := unix.Prctl(unix.PR_CAPBSET_DROP, capability, 0, 0, 0)
		if errors.Is(err, unix.EINVAL) && capability > 0 {
			return nil // past the last one that this kernel knows
		}
		if err != nil {
			return fmt.Errorf("empty the bounding set: %w", err)
		}
	}
}

// holdOnly also empties the inheritable set, and with it the ambient one.
func holdOnly(set uint32) error {
	held := [2]unix.CapUserData{{Effective: set, Permitted: set}}
	if err := unix.Capset(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &held[0]); err != nil {
		return fmt.Errorf("give up capabilities: %w", err)
	}
	return nil
}

// WithFileOwner runs do with uid's access to files, and as the owner of those it
// creates. It lets root without DAC_OVERRIDE write a folder that is closed to uid 0.
// Goroutines that do starts are not covered.
func WithFileOwner(uid int, do func() error) error {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	before, ok := setFileOwner(uid)
	if !ok {
		return fmt.Errorf("act as user %d, which needs root with SETUID: %w", uid, unix.EPERM)
	}
	defer func() {
		setFileOwner(before) // always allowed: it is the effective user
		_ = Shield()         // cannot fail, having just succeeded
	}()
	if err := Shield(); err != nil {
		return err
	}
	return do()
}

// AsFileUser is WithFileOwner with a group too.
func AsFileUser(uid, gid int, do func() error) error {
	return WithFileOwner(uid, func() error {
		before, _ := unix.SetfsgidRetGid(gid)
		defer func() { _ = unix.Setfsgid(before) }()
		return do()
	})
}

// setFileOwner wraps setfsuid(2), which reports failure only by what it returns next time.
func setFileOwner(uid int) (before int, ok bool) {
	before, _ = unix.SetfsuidRetUid(uid)
	now, _ := unix.SetfsuidRetUid(-1)
	return before, now == uid
}
