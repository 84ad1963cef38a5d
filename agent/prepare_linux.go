package agent

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"syscall"
	"time"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/postern-sandbox/postern/agent/internal/rootfs"
	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/privilege"
)

// prepareContainer gives the workload its account, folders and trust, and then opens the
// container to `enter`.
func prepareContainer(spec contract.AgentSpec, image *rootfs.Image, trust *trustFiles) (workload, error) {
	user, err := workloadUser(spec.User, contract.Workspace)
	if err != nil {
		return workload{}, err
	}
	if err := claimFolders(user, spec.Volumes); err != nil {
		return workload{}, err
	}
	if err := requireWritable(contract.Workspace, user); err != nil {
		return workload{}, err
	}
	if err := writeHomeFiles(contract.Home, user, spec.Files); err != nil {
		report(fmt.Errorf("warning: %w", err)) // the workload may have put anything in their way
	}
	if err := trust.refresh(); err != nil {
		return workload{}, err
	}
	w := workload{User: user, Main: mainCommand(image.Process, spec.Command)}
	err = privilege.WithFileOwner(keeperUID, func() (err error) {
		w.Name, err = image.WriteAccount(contract.RunDir, rootfs.Account{
			User: user, Shell: shell(),
			GitName: os.Getenv(contract.GitNameVar), GitEmail: os.Getenv(contract.GitEmailVar), Git: spec.Git,
		})
		if err != nil {
			return err
		}
		return w.write(contract.RunDir)
	})
	return w, err
}

func requireWritable(dir string, user contract.User) error {
	err := privilege.AsFileUser(user.UID, user.GID, func() error { return unix.Faccessat(unix.AT_FDCWD, dir, unix.W_OK|unix.X_OK, unix.AT_EACCESS) })
	if err != nil {
		return fmt.Errorf("the agent's user, %d, cannot write %s, so the workload was not started: %w; run Postern as the folder's owner", user.UID, dir, err)
	}
	return nil
}

// workloadUser returns the configured user, or else the workspace's owner.
func workloadUser(configured *contract.User, workspace string) (contract.User, error) {
	var user contract.User
	if configured != nil {
		user = *configured
	} else {
		info, err := os.Stat(workspace)
		if err != nil {
			return user, fmt.Errorf("find the workspace's owner: %w", err)
		}
		user = owner(info)
	}
	if user.UID == keeperUID {
		return user, fmt.Errorf("the workload cannot run as uid %d, which owns Postern's own files: use another user", keeperUID)
	}
	return user, nil
}

func owner(info fs.FileInfo) contract.User {
	stat := info.Sys().(*syscall.Stat_t)
	return contract.User{UID: int(stat.Uid), GID: int(stat.Gid)}
}

// readMounts returns the container's mount points, and their file systems' types.
func readMounts() (mounts map[string]bool, types map[string]string, err error) {
	infos, err := mountinfo.GetMounts(nil)
	mounts, types = map[string]bool{}, map[string]string{}
	for _, info := range infos {
		mounts[info.Mountpoint], types[info.Mountpoint] = true, info.FSType
	}
	return mounts, types, err
}

// claimRunDir readies the tmpfs mounts, and returns the set of all mount points.
func claimRunDir() (map[string]bool, error) {
	mounts, types, err := readMounts()
	if err != nil {
		return nil, err
	}
	if types[contract.RunDir] != "tmpfs" {
		return nil, fmt.Errorf("%s must be a tmpfs of its own, or the workload could replace it", contract.RunDir)
	}
	// runc gives a tmpfs the mode of the folder beneath it, whatever its options say.
	for _, dir := range []string{"/tmp", "/run"} {
		if types[dir] == "tmpfs" {
			err = errors.Join(err, os.Chmod(dir, fs.ModeSticky|0o777))
		}
	}
	return mounts, errors.Join(err, os.Chmod(contract.RunDir, 0o755), os.Chown(contract.RunDir, keeperUID, keeperUID))
}

func claimFolders(user contract.User, volumes []string) error {
	mounts, err := claimRunDir()
	if err != nil {
		return err
	}
	// A path that is not itself a mount point leads through a link, to anywhere.
	volumes = slices.DeleteFunc(slices.Clone(volumes), func(dir string) bool { return !mounts[dir] })
	for _, dir := range append([]string{contract.Home}, volumes...) {
		if err := claimHome(dir, user, mounts); err != nil && (dir == contract.Home || !errors.Is(err, fs.ErrPermission)) {
			return fmt.Errorf("give %s to the workload: %w", dir, err)
		}
	}
	return nil
}

// trustFiles keeps the image's trust stores in step with the gateway's bundle.
type trustFiles struct {
	image   *rootfs.Image
	written fs.FileInfo // the bundle that the stores hold
	// also, if set, is given the bundle too.
	also func(bundle []byte) error
}

func (t *trustFiles) refresh() error {
	info, err := os.Stat(contract.SharedBundle)
	if err != nil {
		return err
	}
	if t.written != nil && os.SameFile(info, t.written) && info.ModTime().Equal(t.written.ModTime()) {
		return nil
	}
	bundle, err := os.ReadFile(contract.SharedBundle)
	if err != nil {
		return err
	}
	err = privilege.WithFileOwner(keeperUID, func() error {
		return errors.Join(t.image.WriteTrust(contract.RunDir, bundle), writeChromiumTrust(contract.RunDir, bundle))
	})
	if err == nil && t.also != nil {
		err = t.also(bundle)
	}
	if err == nil {
		t.written = info
	}
	return err
}

// follow never returns. It reports the first of a run of failures.
func (t *trustFiles) follow() {
	failing := false
	for range time.Tick(500 * time.Millisecond) {
		err := t.refresh()
		if err != nil && !failing {
			report(fmt.Errorf("update the trusted roots: %w", err))
		}
		failing = err != nil
	}
}
