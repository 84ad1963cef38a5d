package setid

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"regexp"
	"runtime"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// ownDescriptor is how C libraries name an open file. It would mean nothing in the init.
var ownDescriptor = regexp.MustCompile(`^/(?:proc/(?:thread-)?self|dev)/fd/(\d+)$`)

// caller is a copy of all that decides what a thread's call would do.
type caller struct {
	root, dir *os.File
	// path starts at dir. When it is "", the call is on dir itself.
	path         string
	uid, gid     int
	groups       []int
	capabilities uint32
	umask        int
}

func inspect(tid int, c call) (*caller, error) {
	who, proc := &caller{}, fmt.Sprint("/proc/", tid)
	err := who.readStatus(proc + "/status")
	if err == nil && c.hasPath {
		who.path, err = readString(proc+"/mem", c.path)
	}
	if err != nil {
		return who, err
	}
	dir := fmt.Sprint("fd/", c.dir)
	switch own := ownDescriptor.FindStringSubmatch(who.path); {
	case c.hasPath && who.path == "" && (c.opens || c.flags&unix.AT_EMPTY_PATH == 0):
		return who, unix.ENOENT
	case own != nil && !c.opens:
		dir, who.path = "fd/"+own[1], ""
	case c.dir == unix.AT_FDCWD || strings.HasPrefix(who.path, "/"):
		dir = "cwd"
	}
	if who.root, err = os.OpenFile(proc+"/root", unix.O_PATH, 0); err != nil {
		return who, err
	}
	if who.dir, err = os.OpenFile(proc+"/"+dir, unix.O_PATH, 0); err != nil {
		return who, unix.EBADF
	}
	return who, nil
}

func (who *caller) close() { _, _ = who.root.Close(), who.dir.Close() }

func (who *caller) readStatus(name string) error {
	text, err := os.ReadFile(name)
	values := func(key string, base int) (numbers []int) {
		_, rest, _ := strings.Cut(string(text), "\n"+key+":")
		line, _, _ := strings.Cut(rest, "\n")
		for word := range strings.FieldsSeq(line) {
			number, fault := strconv.ParseInt(word, base, 64)
			numbers, err = append(numbers, int(number)), errors.Join(err, fault)
		}
		return numbers
	}
	uids, gids, capabilities, umask := values("Uid", 10), values("Gid", 10), values("CapEff", 16), values("Umask", 8)
	if who.groups = values("Groups", 10); err != nil || len(uids) != 4 || len(gids) != 4 || len(capabilities) != 1 || len(umask) != 1 {
		return unix.EPERM
	}
	const forFiles = 3 // after the real, effective and saved ids
	who.uid, who.gid, who.capabilities, who.umask = uids[forFiles], gids[forFiles], uint32(capabilities[0]), umask[0]
	return nil
}

func readString(memory string, address uint64) (string, error) {
	file, err := os.Open(memory)
	if err != nil {
		return "", err
	}
	defer func() { _ = file.Close() }()
	data := make([]byte, unix.PathMax)
	n, _ := file.ReadAt(data, int64(address)) // the string may lie at the end of a mapping
	text, _, ended := bytes.Cut(data[:n], []byte{0})
	if !ended {
		return "", unix.EFAULT
	}
	return string(text), nil
}

// act makes the call, and returns the file that it was on, or -1.
func (who *caller) act(c call) (fd int, err error) {
	proc, err := os.Open("/proc")
	if err != nil {
		return -1, err
	}
	defer func() { _ = proc.Close() }()
	fd = -1
	onSpareThread(func() {
		if err = who.become(); err != nil {
			return
		}
		if fd, err = who.open(c); err != nil {
			return
		}
		if c.opens {
			c.mode &^= uint32(who.umask)
		}
		if c.mode, err = permitted(fd, c.mode); err == nil {
			err = unix.Fchmodat(int(proc.Fd()), fmt.Sprint("thread-self/fd/", fd), c.mode, 0)
		}
	})
	return fd, err
}

// open creates a file without the bits, and opens none that exists, which might be a device.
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

// permitted returns mode without the bits that the file may not have.
func permitted(fd int, mode uint32) (uint32, error) {
	var file unix.Stat_t
	var mount unix.Statfs_t
	if err := errors.Join(unix.Fstat(fd, &file), unix.Fstatfs(fd, &mount)); err != nil {
		return 0, err
	}
	if mount.Flags&unix.ST_NOSUID != 0 && file.Mode&unix.S_IFMT != unix.S_IFDIR {
		mode &^= setIDBits
	}
	return mode, nil
}

// become gives this thread alone the caller's root folder and rights over files, for good.
func (who *caller) become() error {
	if err := unix.Unshare(unix.CLONE_FS); err != nil {
		return err
	}
	unix.Umask(who.umask)
	err := errors.Join(unix.Fchdir(int(who.root.Fd())), unix.Chroot("."), unix.Setgroups(who.groups), unix.Setfsgid(who.gid), unix.Setfsuid(who.uid))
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
