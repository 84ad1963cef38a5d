package sandbox

import (
	"fmt"
	"net"
	"net/netip"

	"golang.org/x/sys/unix"
)

// folderID returns the folder's inode number and time of birth, which a rename keeps and no later folder has.
func folderID(dir string) string {
	var stat unix.Stat_t
	if unix.Stat(dir, &stat) != nil {
		return ""
	}
	return fmt.Sprintf("%d@%d.%d", stat.Ino, stat.Btim.Sec, stat.Btim.Nsec)
}

// hostRoutes returns the subnets of this machine's interfaces. The engine's own routes are in a virtual machine.
func hostRoutes() (prefixes []netip.Prefix, _ error) {
	addrs, err := net.InterfaceAddrs()
	for _, addr := range addrs {
		if prefix, err := netip.ParsePrefix(addr.String()); err == nil {
			prefixes = append(prefixes, prefix.Masked())
		}
	}
	return prefixes, err
}
