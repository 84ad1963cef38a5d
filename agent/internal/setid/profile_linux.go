// Package setid keeps containers from leaving set-user-ID and set-group-ID files in
// the workspace, while package managers still install them elsewhere.
//
// A nosuid mount only ignores those bits; on the host they would count. So seccomp
// hands each call that asks for them to the sidecar's init, which makes the call in
// the container's place, and leaves the bits off a file on a nosuid mount. To let
// the container's own call go on instead would be unsafe: it could change the path.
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

// opaqueCalls keep a mode where seccomp cannot see it. Programs do without them, as on older kernels.
var opaqueCalls = []string{"openat2", "io_uring_setup", "io_uring_enter", "io_uring_register"}

// Guard returns profile with the calls that set those bits led to the Serve at socket.
func Guard(profile *specs.LinuxSeccomp, socket string) *specs.LinuxSeccomp {
	guarded := specs.LinuxSeccomp{DefaultAction: specs.ActAllow}
	if profile != nil {
		guarded = *profile
	}
	taken := slices.Clone(opaqueCalls)
	rules := []specs.LinuxSyscall{{Names: opaqueCalls, Action: specs.ActErrno, ErrnoRet: new(uint(unix.ENOSYS))}}
	for _, mode := range modeArgument {
		taken = append(taken, mode.calls...)
		when := func(action specs.LinuxSeccompAction, mask, value uint64) specs.LinuxSyscall {
			return specs.LinuxSyscall{Names: mode.calls, Action: action, Args: []specs.LinuxSeccompArg{
				{Index: mode.index, Op: specs.OpMaskedEqual, Value: mask, ValueTwo: value},
			}}
		}
		for _, bits := range []uint64{unix.S_ISUID, unix.S_ISGID, setIDBits} {
			rules = append(rules, when(specs.ActNotify, setIDBits, bits))
		}
		if guarded.DefaultAction != specs.ActAllow {
			rules = append(rules, when(specs.ActAllow, setIDBits, 0))
		}
	}
	for _, rule := range guarded.Syscalls {
		rule.Names = slices.DeleteFunc(slices.Clone(rule.Names), func(name string) bool { return slices.Contains(taken, name) })
		if len(rule.Names) > 0 {
			rules = append(rules, rule)
		}
	}
	guarded.Syscalls, guarded.ListenerPath = rules, socket
	return &guarded
}
