package agent

import (
	"context"
	"errors"
	"io"
	"os"
	"os/exec"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/postern-sandbox/postern/internal/checkout"
	"github.com/postern-sandbox/postern/internal/contract"
)

// serveWorkspace answers the host's calls about the private copy, on standard input and
// output. Given the workload's user and group, it first becomes those.
func serveWorkspace(args []string) error {
	if len(args) == 0 {
		return checkout.Serve(context.Background(), contract.Workspace, struct {
			io.Reader
			io.Writer
		}{os.Stdin, os.Stdout})
	}
	uid, uidErr := strconv.ParseUint(args[0], 10, 32)
	gid, gidErr := strconv.ParseUint(args[len(args)-1], 10, 32)
	if len(args) != 2 || uidErr != nil || gidErr != nil {
		return usage("workspace [UID GID]")
	}
	if err := os.Chown(contract.Workspace, int(uid), int(gid)); err != nil {
		return err
	}
	server := exec.Command("/proc/self/exe", "workspace")
	server.Stdin, server.Stdout, server.Stderr = os.Stdin, os.Stdout, os.Stderr
	server.Env = append(os.Environ(), "HOME=/tmp")
	server.SysProcAttr = &syscall.SysProcAttr{
		Credential: &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)},
		// The agent's containers leave files of other users in the copy.
		AmbientCaps: []uintptr{unix.CAP_DAC_OVERRIDE, unix.CAP_FOWNER},
	}
	err := server.Run()
	if exit, ok := errors.AsType[*exec.ExitError](err); ok && exit.Exited() {
		return exitError{status: exit.ExitCode()} // it has said why
	}
	return err
}
