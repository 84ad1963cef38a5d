package link

import (
	"net"

	"golang.org/x/sys/unix"
)

// StopPacing has the connections that l accepts use Reno, which every kernel offers. A link
// has no congestion, and where the machine's default is BBR, its timers only slow downloads.
func StopPacing(l *net.TCPListener) {
	if raw, err := l.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { // the default works too
			_ = unix.SetsockoptString(int(fd), unix.IPPROTO_TCP, unix.TCP_CONGESTION, "reno")
		})
	}
}
