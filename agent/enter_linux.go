package agent

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"
	"golang.org/x/term"

	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/privilege"
)

// The statuses that a shell gives a command that it cannot start.
const (
	statusCannotRun = 126
	statusNotFound  = 127
)

// enter replaces this process, which is root, with a command of the workload's.
// The init starts the workload the same way.
func enter(args []string) error {
	flags := newFlags()
	id := flags.String("pid-file", "", "")
	main := flags.Bool("main", false, "")
	if flags.Parse(args) != nil || *main && flags.NArg() > 0 {
		return usage("enter [--pid-file ID] [--main | [--] COMMAND...]")
	}
	w, err := readWorkload(contract.RunDir)
	if err != nil {
		return err
	}
	argv := flags.Args()
	if *main {
		argv = w.Main
	}
	if len(argv) == 0 {
		argv = []string{shell()}
	}
	if *id != "" {
		err := privilege.WithFileOwner(keeperUID, func() error { return pidFiles.record(*id, os.Getpid()) })
		if err != nil {
			return err
		}
	}
	handOverStreams(w.User)
	if err := privilege.Drop(w.User.UID, w.User.GID); err != nil {
		return err
	}
	mounts, _, err := readMounts()
	if err == nil {
		err = registerChromiumTrust(contract.Home, mounts)
	}
	if err != nil {
		report(fmt.Errorf("warning: Chromium may not trust the gateway: %w", err))
	}
	return execute(argv, w.environ(os.Environ()))
}

// handOverStreams lets user reopen the pipes or the terminal that Docker made for
// root, as through /dev/stdout. Where that fails, the open streams still work.
func handOverStreams(user contract.User) {
	for fd := range 3 {
		var stat unix.Stat_t
		if unix.Fstat(fd, &stat) == nil && (stat.Mode&unix.S_IFMT == unix.S_IFIFO || term.IsTerminal(fd)) {
			_ = unix.Fchown(fd, user.UID, -1)
		}
	}
}

// execute returns only if argv cannot be started.
func execute(argv, env []string) error {
	path, err := exec.LookPath(argv[0])
	if err == nil || errors.Is(err, exec.ErrDot) {
		err = syscall.Exec(path, argv, env)
	}
	if errors.Is(err, syscall.ENOEXEC) { // a script without "#!", if there is a shell for it
		_ = syscall.Exec("/bin/sh", slices.Concat([]string{"sh", path}, argv[1:]), env)
	}
	if errors.Is(err, exec.ErrNotFound) || errors.Is(err, fs.ErrNotExist) {
		return exitError{statusNotFound, fmt.Errorf("%s: command not found in the container's image", argv[0])}
	}
	var errno syscall.Errno
	if errors.As(err, &errno) {
		err = errno
	}
	return exitError{statusCannotRun, fmt.Errorf("%s: %w", argv[0], err)}
}
