package dockerd

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/postern-sandbox/postern/internal/contract"
)

const cgroupRoot = "/sys/fs/cgroup"

// PrepareMounts makes writable what an engine must write, and marks every mount of
// the workspace nosuid, which is how package setid recognises it.
func PrepareMounts() error {
	mounts, err := mountinfo.GetMounts(nil)
	if err != nil {
		return err
	}
	unified := false
	for _, m := range mounts {
		switch {
		case contract.InWorkspace(m.Mountpoint):
			err = errors.Join(err, remount(m.Mountpoint, unix.MS_NOSUID|unix.MS_NODEV, 0))
		case m.Mountpoint == "/proc/sys", m.FSType == "cgroup", m.FSType == "cgroup2":
			err = errors.Join(err, remount(m.Mountpoint, 0, unix.MS_RDONLY))
			unified = unified || m.Mountpoint == cgroupRoot
		}
	}
	if err != nil || !unified {
		return err
	}
	if err := delegate(); err != nil {
		return fmt.Errorf("give the engine its cgroups: %w", err)
	}
	return nil
}

func remount(target string, set, unset uintptr) error {
	var current unix.Statfs_t
	err := unix.Statfs(target, &current)
	if err == nil {
		// statfs reports these with the values that mount takes.
		kept := uintptr(current.Flags) & (unix.MS_RDONLY | unix.MS_NOSUID | unix.MS_NODEV | unix.MS_NOEXEC)
		err = unix.Mount("", target, "", unix.MS_REMOUNT|unix.MS_BIND|(kept|set)&^unset, "")
	}
	if err != nil {
		return fmt.Errorf("remount %s, which needs SYS_ADMIN and no AppArmor profile: %w", target, err)
	}
	return nil
}

// delegate hands the controllers down, which cgroup v2 allows only in a group that has no process.
func delegate() error {
	// Without a namespace of its own, the container sees the host's whole tree, whose root has no type.
	if _, err := os.Stat(cgroupRoot + "/cgroup.type"); err != nil {
		return errors.New("the sidecar has no cgroup namespace: set default-cgroupns-mode to private in the host's engine")
	}
	controllers, err := os.ReadFile(cgroupRoot + "/cgroup.controllers")
	if err != nil {
		return err
	}
	if err := os.MkdirAll(cgroupRoot+"/init", 0o755); err != nil {
		return err
	}
	var enable string
	for name := range strings.FieldsSeq(string(controllers)) {
		enable += "+" + name + " "
	}
	for range 100 { // a health check may enter meanwhile
		processes, _ := os.ReadFile(cgroupRoot + "/cgroup.procs")
		for pid := range strings.FieldsSeq(string(processes)) {
			_ = os.WriteFile(cgroupRoot+"/init/cgroup.procs", []byte(pid), 0) // it may have ended
		}
		err = os.WriteFile(cgroupRoot+"/cgroup.subtree_control", []byte(enable), 0)
		if !errors.Is(err, unix.EBUSY) {
			break
		}
	}
	return err
}
