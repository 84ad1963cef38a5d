package setid

import (
	"errors"
	"io"
	"net"
	"os"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// The structures of seccomp_unotify(2).
type (
	notification struct {
		id     uint64
		pid, _ uint32
		number int32
		arch   uint32
		_      uint64
		args   [6]uint64
	}
	response struct {
		id    uint64
		value int64
		errno int32
		flags uint32
	}
	newDescriptor struct {
		id                        uint64
		_, source, _, targetFlags uint32
	}
)

// Serve takes a seccomp listener from each runc that connects, until l is closed.
func Serve(l *net.UnixListener) {
	for {
		conn, err := l.AcceptUnix()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			time.Sleep(50 * time.Millisecond) // out of descriptors, for now
			continue
		}
		go func() {
			for _, fd := range receive(conn) {
				go follow(fd)
			}
		}()
	}
}

// receive returns the descriptors that come with runc's description of a container.
// If there are none, the container's calls fail.
func receive(conn *net.UnixConn) []int {
	defer func() { _ = conn.Close() }()
	control := make([]byte, unix.CmsgSpace(4))
	_, n, _, _, _ := conn.ReadMsgUnix(make([]byte, 1), control)
	_, _ = io.Copy(io.Discard, conn) // or runc's write would fail
	messages, _ := unix.ParseSocketControlMessage(control[:max(n, 0)])
	if len(messages) == 0 {
		return nil
	}
	fds, _ := unix.ParseUnixRights(&messages[0])
	return fds
}

// listener is the kernel's queue of one container's calls, or one exec's.
type listener int

// follow answers calls, one at a time, until the last process that could make one has ended.
func follow(fd int) {
	_ = unix.SetNonblock(fd, true) // so that an idle container costs no thread
	file := os.NewFile(uintptr(fd), "seccomp")
	defer func() { _ = file.Close() }()
	conn, err := file.SyscallConn()
	if err != nil {
		return
	}
	_ = conn.Read(func(uintptr) (done bool) {
		for {
			state := []unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}
			if _, err := unix.Poll(state, 0); errors.Is(err, unix.EINTR) {
				continue
			}
			if state[0].Revents&unix.POLLIN == 0 {
				return state[0].Revents != 0
			}
			listener(fd).answerNext()
		}
	})
}

func (l listener) answerNext() {
	var n notification
	if _, err := ioctl(l, unix.SECCOMP_IOCTL_NOTIF_RECV, &n); err != nil {
		return // the caller was interrupted
	}
	reply := response{id: n.id}
	c, known := decode(n)
	var err error
	switch {
	case !known:
		err = unix.EPERM
	case c.opens && c.flags&unix.O_CREAT == 0 && c.flags&unix.O_TMPFILE != unix.O_TMPFILE:
		reply.flags = unix.SECCOMP_USER_NOTIF_FLAG_CONTINUE // the mode is unused, and the flags cannot change
	default:
		reply.value, err = l.perform(n, c)
	}
	if err != nil {
		errno := unix.EPERM
		errors.As(err, &errno)
		reply.value, reply.errno = 0, -int32(errno)
	}
	_, _ = ioctl(l, unix.SECCOMP_IOCTL_NOTIF_SEND, &reply) // the caller may have gone
}

// perform returns the call's result.
func (l listener) perform(n notification, c call) (int64, error) {
	who, err := inspect(int(n.pid), c)
	defer who.close()
	if err != nil {
		return 0, err
	}
	// Until now the pid could have been another process's.
	if _, err := ioctl(l, unix.SECCOMP_IOCTL_NOTIF_ID_VALID, &n.id); err != nil {
		return 0, err
	}
	fd, err := who.act(c)
	if fd >= 0 {
		defer func() { _ = unix.Close(fd) }()
	}
	if err != nil || !c.opens {
		return 0, err
	}
	return ioctl(l, unix.SECCOMP_IOCTL_NOTIF_ADDFD, &newDescriptor{id: n.id, source: uint32(fd), targetFlags: uint32(c.flags & unix.O_CLOEXEC)})
}

func ioctl[T any](l listener, request uintptr, argument *T) (int64, error) {
	for {
		result, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(l), request, uintptr(unsafe.Pointer(argument)))
		if errno == 0 {
			return int64(result), nil
		}
		if errno != unix.EINTR {
			return 0, errno
		}
	}
}
