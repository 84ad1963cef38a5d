package setid

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"strings"

	"golang.org/x/sys/unix"
)

// act makes the call as the caller, and returns a descriptor of the file, or -1.
func (who *caller) act(c call) (fd int, err error) {
	proc, err := os.OpenRoot("/proc")
	if err != nil {
		return -1, err
	}
	defer func() { _ = proc.Close() }()
	fd = -1
	onSpareThread(func() { fd, err = who.actOnThisThread(c, proc) })
	return fd, err
}

func (who *caller) actOnThisThread(c call, proc *os.Root) (int, error) {
	descriptors, err := proc.Open("thread-self/fd")
	if err != nil {
		return -1, err
	}
	defer func() { _ = descriptors.Close() }()
	// Read the mounts before the chroot, which would hide those outside it.
	if err := errors.Join(unix.Unshare(unix.CLONE_FS), unix.Setns(int(who.namespace.Fd()), unix.CLONE_NEWNS)); err != nil {
		return -1, err
	}
	mounts, err := proc.ReadFile("thread-self/mountinfo")
	if err == nil {
		err = errors.Join(unix.Fchdir(int(who.root.Fd())), unix.Chroot("."), unix.Fchdir(int(descriptors.Fd())), who.become())
	}
	if err != nil {
		return -1, err
	}
	fd, err := who.open(c)
	if errors.Is(err, unix.EEXIST) && c.opens && c.flags&unix.O_EXCL == 0 {
		return who.openExisting(c)
	}
	if err != nil {
		return -1, err
	}
	forbidden, mode, err := forbiddenBits(fd, string(mounts))
	name := fmt.Sprint(fd)
	switch {
	case err != nil:
	case c.attribute != nil:
		err = who.setAttribute(name, c.attribute.flags, forbidden, mode)
	case c.opens:
		err = unix.Chmod(name, c.mode&^uint32(who.umask)&^forbidden)
	default:
		err = unix.Chmod(name, c.mode&^forbidden)
	}
	return fd, err
}

// setAttribute clears the bits afterwards too, since the agent may set them meanwhile.
func (who *caller) setAttribute(name string, flags int, forbidden, mode uint32) error {
	if mode&forbidden != 0 {
		if err := unix.Chmod(name, mode&^forbidden); err != nil {
			return err
		}
	}
	var file unix.Stat_t
	err := errors.Join(unix.Setxattr(name, who.name, who.value, flags), unix.Stat(name, &file))
	if err == nil && file.Mode&forbidden != 0 {
		err = unix.Chmod(name, file.Mode&^forbidden)
	}
	return err
}

// forbiddenBits returns the bits that the file may not have, and its mode. A file on
// none of mounts was passed in as a descriptor, so it may be one of the workspace's.
func forbiddenBits(fd int, mounts string) (forbidden, mode uint32, _ error) {
	var file unix.Statx_t
	var mount unix.Statfs_t
	if err := errors.Join(unix.Statx(fd, "", unix.AT_EMPTY_PATH, unix.STATX_TYPE|unix.STATX_MODE|unix.STATX_MNT_ID, &file), unix.Fstatfs(fd, &mount)); err != nil {
		return 0, 0, err
	}
	foreign := !strings.Contains("\n"+mounts, fmt.Sprintf("\n%d ", file.Mnt_id))
	if (foreign || mount.Flags&unix.ST_NOSUID != 0) && file.Mode&unix.S_IFMT != unix.S_IFDIR {
		forbidden = setIDBits
	}
	return forbidden, uint32(file.Mode), nil
}

// open finds the file of a chmod or setxattr. For an open, it creates a new file without the bits.
func (who *caller) open(c call) (int, error) {
	if who.path == "" {
		return unix.FcntlInt(who.dir.Fd(), unix.F_DUPFD_CLOEXEC, 0)
	}
	how := &unix.OpenHow{Flags: unix.O_PATH | unix.O_CLOEXEC, Resolve: unix.RESOLVE_NO_MAGICLINKS}
	switch {
	case c.opens && c.flags&unix.O_TMPFILE == unix.O_TMPFILE:
		how.Flags, how.Mode = uint64(c.flags|unix.O_CLOEXEC), uint64(c.mode&^setIDBits)
	case c.opens:
		how.Flags, how.Mode = uint64(c.flags|unix.O_CLOEXEC|unix.O_EXCL), uint64(c.mode&^setIDBits)
	case c.flags&unix.AT_SYMLINK_NOFOLLOW != 0:
		how.Flags |= unix.O_NOFOLLOW
	}
	return unix.Openat2(int(who.dir.Fd()), who.path, how)
}

// openExisting serves an open with O_CREAT of a file that exists, whose mode stays as it is.
// It opens only ordinary files: a device, or a file in /proc or /sys, would be checked
// against this process's cgroup and namespaces, not the caller's, and a pipe would block.
func (who *caller) openExisting(c call) (int, error) {
	how := &unix.OpenHow{Flags: uint64(unix.O_PATH | unix.O_CLOEXEC | c.flags&unix.O_NOFOLLOW), Resolve: unix.RESOLVE_NO_MAGICLINKS}
	found, err := unix.Openat2(int(who.dir.Fd()), who.path, how)
	if err != nil {
		return -1, err
	}
	defer func() { _ = unix.Close(found) }()
	var file unix.Stat_t
	var mount unix.Statfs_t
	if err := errors.Join(unix.Fstat(found, &file), unix.Fstatfs(found, &mount)); err != nil {
		return -1, err
	}
	isVirtual := mount.Blocks == 0 // the kernel's own file systems report no storage
	if file.Mode&unix.S_IFMT != unix.S_IFREG || isVirtual {
		return -1, unix.EPERM
	}
	// The working folder lists this thread's descriptors, so this is the file that was checked.
	return unix.Open(fmt.Sprint(found), c.flags&^(unix.O_CREAT|unix.O_NOFOLLOW)|unix.O_CLOEXEC, 0)
}

// become permanently gives this thread, and no other, the caller's file permissions.
func (who *caller) become() error {
	unix.Umask(who.umask)
	err := errors.Join(unix.Setgroups(who.groups), unix.Setfsgid(who.gid), unix.Setfsuid(who.uid))
	if err != nil {
		return err
	}
	held := [2]unix.CapUserData{{Effective: who.capabilities, Permitted: who.capabilities}}
	return unix.Capset(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &held[0])
}

// onSpareThread runs do on a thread that ends with it. The process's first thread cannot end.
func onSpareThread(do func()) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		runtime.LockOSThread()
		if unix.Gettid() != unix.Getpid() {
			do()
			return
		}
		defer runtime.UnlockOSThread()
		onSpareThread(do)
	}()
	<-done
}
