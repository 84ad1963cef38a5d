//go:build !linux

package wire

import (
	"net"

	"golang.org/x/sys/unix"
)

const pollHangUp = unix.POLLHUP

// hasUnsent is only needed in a container, which is always Linux.
func hasUnsent(*net.TCPConn) bool { return false }
