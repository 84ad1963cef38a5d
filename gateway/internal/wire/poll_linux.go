package wire

import (
	"net"

	"golang.org/x/sys/unix"
)

const pollHangUp = unix.POLLRDHUP

// hasUnsent reports whether a connection is alive and has bytes that the other side has had no room for.
func hasUnsent(socket *net.TCPConn) (unsent bool) {
	raw, err := socket.SyscallConn()
	if err != nil {
		return false
	}
	_ = raw.Control(func(fd uintptr) { // it fails only on a closed socket
		info, err := unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO)
		unsent = err == nil && info.State != unix.BPF_TCP_CLOSE && info.Notsent_bytes > 0
	})
	return unsent
}
