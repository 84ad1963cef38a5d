package setid

import (
	"runtime"

	"golang.org/x/sys/unix"
)

// call is a chmod, an open or a setxattr, in the terms of fchmodat2 and openat.
type call struct {
	opens bool
	dir   int32
	// path is an address in the caller. Without hasPath the call is on dir itself.
	path    uint64
	hasPath bool
	flags   int
	mode    uint32
	// attribute is set for a setxattr.
	attribute *attribute
}

// attribute has its name and value at addresses in the caller.
type attribute struct {
	name, value, size uint64
	flags             int
}

var nativeArch = map[string]uint32{"amd64": unix.AUDIT_ARCH_X86_64, "arm64": unix.AUDIT_ARCH_AARCH64}[runtime.GOARCH]

// The calls that only amd64 still has.
const amd64Open, amd64Creat, amd64Chmod = 2, 85, 90

// decode does not know mknod or the calls of 32-bit programs, so those fail if they ask for the bits.
func decode(n notification) (_ call, known bool) {
	if n.arch != nativeArch {
		return call{}, false
	}
	at := func(opens bool, dir, path, flags, mode uint64) (call, bool) {
		return call{opens: opens, dir: int32(dir), path: path, hasPath: true, flags: int(int32(flags)), mode: uint32(mode) & 0o7777}, true
	}
	set := &attribute{name: n.args[1], value: n.args[2], size: n.args[sizeArgument], flags: int(int32(n.args[4]))}
	const cwd = 1<<32 + unix.AT_FDCWD
	switch a, old := n.args, n.arch == unix.AUDIT_ARCH_X86_64; {
	case n.number == unix.SYS_FCHMOD:
		return call{dir: int32(a[0]), mode: uint32(a[1]) & 0o7777}, int32(a[0]) >= 0
	case n.number == unix.SYS_FCHMODAT:
		return at(false, a[0], a[1], 0, a[2])
	case n.number == unix.SYS_FCHMODAT2:
		return at(false, a[0], a[1], a[3], a[2])
	case n.number == unix.SYS_OPENAT:
		return at(true, a[0], a[1], a[2], a[3])
	case n.number == unix.SYS_FSETXATTR:
		return call{dir: int32(a[0]), attribute: set}, int32(a[0]) >= 0
	case n.number == unix.SYS_SETXATTR:
		return call{dir: unix.AT_FDCWD, path: a[0], hasPath: true, attribute: set}, true
	case n.number == unix.SYS_LSETXATTR:
		return call{dir: unix.AT_FDCWD, path: a[0], hasPath: true, flags: unix.AT_SYMLINK_NOFOLLOW, attribute: set}, true
	case old && n.number == amd64Chmod:
		return at(false, cwd, a[0], 0, a[1])
	case old && n.number == amd64Open:
		return at(true, cwd, a[0], a[1], a[2])
	case old && n.number == amd64Creat:
		return at(true, cwd, a[0], unix.O_CREAT|unix.O_WRONLY|unix.O_TRUNC, a[1])
	}
	return call{}, false
}
