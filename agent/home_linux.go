package agent

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/postern-sandbox/postern/internal/contract"
)

// claimHome gives the home volume to user. It follows no link and enters none of
// mounts, which hold the host's files. No workload runs yet to race with it.
func claimHome(home string, user contract.User, mounts map[string]bool) error {
	info, err := os.Lstat(home)
	if err != nil {
		return err
	}
	if owner(info) != user {
		return claimTree(home, info.IsDir(), user, mounts)
	}
	// Docker makes the folders that lead to a new mount as root.
	for mount := range mounts {
		below, ok := strings.CutPrefix(mount, home+"/")
		if !ok {
			continue
		}
		dir := home
		for name := range strings.SplitSeq(below, "/") {
			if dir = filepath.Join(dir, name); mounts[dir] {
				break
			}
			if err := os.Lchown(dir, user.UID, user.GID); errors.Is(err, fs.ErrPermission) {
				break // inside a folder that the user has closed
			} else if err != nil {
				return err
			}
		}
	}
	return nil
}

// claimTree does path itself last, so that an interrupted run is taken up again.
func claimTree(path string, isDir bool, user contract.User, mounts map[string]bool) error {
	if isDir {
		// Without DAC_OVERRIDE, root can list a private folder only as its owner.
		if err := os.Lchown(path, os.Geteuid(), -1); err != nil {
			return err
		}
		entries, err := os.ReadDir(path)
		if err != nil && !errors.Is(err, fs.ErrPermission) {
			return err
		}
		for _, entry := range entries {
			child := filepath.Join(path, entry.Name())
			if mounts[child] {
				continue
			}
			// What is closed even to its owner must not keep the sandbox from starting.
			if err := claimTree(child, entry.IsDir(), user, mounts); err != nil && !errors.Is(err, fs.ErrPermission) {
				return err
			}
		}
	}
	return os.Lchown(path, user.UID, user.GID)
}
