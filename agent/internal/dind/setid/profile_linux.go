// Package setid keeps containers from leaving set-user-ID and set-group-ID files in
// the workspace, while package managers still install them elsewhere.
//
// A nosuid mount only ignores those bits; on the host they would count. So seccomp
// hands each call that asks for them to the sidecar's init, which makes the call in
// the container's place, and leaves the bits off a file on a nosuid mount, or on
// a mount that is not the container's. Letting the container's own call continue
// would be unsafe, because the container could change the path after the check.
package setid

import (
	"slices"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"
)

const setIDBits = unix.S_ISUID | unix.S_ISGID

// modeArgument says which argument of a call is the mode.
var modeArgument = []struct {
	index uint
	calls []string
}{
	{1, []string{"chmod", "fchmod", "creat", "mknod"}},
	{2, []string{"fchmodat", "fchmodat2", "open", "mknodat"}},
	{3, []string{"openat"}},
}

// opaqueCalls keep a mode where seccomp cannot see it. They are disabled, and programs
// fall back as they do on older kernels.
var opaqueCalls = []string{"openat2", "io_uring_setup", "io_uring_enter", "io_uring_register", "setxattrat"}

// attributeCalls may set an ACL, which can make a set-group-ID file executable. An ACL
// has four bytes, and eight for each entry.
var attributeCalls = []string{"setxattr", "lsetxattr", "fsetxattr"}

const sizeArgument, aclSizeMask, aclSizeRest = 3, 7, 4

// Intercept returns profile, changed to hand the calls that set those bits to Serve at socket.
func Intercept(profile *specs.LinuxSeccomp, socket string) *specs.LinuxSeccomp {
	changed := specs.LinuxSeccomp{DefaultAction: specs.ActAllow}
	if profile != nil {
		changed = *profile
	}
	taken := slices.Clone(opaqueCalls)
	rules := []specs.LinuxSyscall{{Names: opaqueCalls, Action: specs.ActErrno, ErrnoRet: new(uint(unix.ENOSYS))}}
	split := func(calls []string, index uint, mask uint64, notified, allowed []uint64) {
		taken = append(taken, calls...)
		add := func(action specs.LinuxSeccompAction, values []uint64) {
			for _, value := range values {
				rules = append(rules, specs.LinuxSyscall{Names: calls, Action: action, Args: []specs.LinuxSeccompArg{
					{Index: index, Op: specs.OpMaskedEqual, Value: mask, ValueTwo: value},
				}})
			}
		}
		add(specs.ActNotify, notified)
		if changed.DefaultAction != specs.ActAllow {
			add(specs.ActAllow, allowed)
		}
	}
	for _, mode := range modeArgument {
		split(mode.calls, mode.index, setIDBits, []uint64{unix.S_ISUID, unix.S_ISGID, setIDBits}, []uint64{0})
	}
	split(attributeCalls, sizeArgument, aclSizeMask, []uint64{aclSizeRest}, []uint64{0, 1, 2, 3, 5, 6, 7})
	for _, rule := range changed.Syscalls {
		rule.Names = slices.DeleteFunc(slices.Clone(rule.Names), func(name string) bool { return slices.Contains(taken, name) })
		if len(rule.Names) > 0 {
			rules = append(rules, rule)
		}
	}
	changed.Syscalls, changed.ListenerPath = rules, socket
	return &changed
}
