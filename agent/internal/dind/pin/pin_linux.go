// Package pin mounts paths of the workspace where the Docker daemon can safely
// follow them. See contract.Bind.
//
// A pin is only a cache: its name says what it stands for, and it is made anew
// before each use.
package pin

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/gofrs/flock"
	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/privilege"
)

// maxPins bounds the pins. Past it, the least recently used is removed.
const maxPins = 512

// Pin mounts what bind.Source is now at bind.Pinned(), with the mounts under it.
// owner gets the folders that it creates.
func Pin(bind contract.Bind, owner contract.User) error {
	if !contract.InWorkspace(bind.Source) {
		return fmt.Errorf("%q is not in %s", bind.Source, contract.Workspace)
	}
	source, err := open(contract.Workspace, bind, owner)
	if err != nil {
		return err
	}
	defer func() { _ = source.Close() }()

	if err := os.MkdirAll(contract.PinDir, 0o700); err != nil {
		return err
	}
	lock := flock.New(contract.PinDir + ".lock") // the init pins, and so does each start of a container
	if err := lock.Lock(); err != nil {
		return err
	}
	defer func() { _ = lock.Close() }()
	if err := mount(source, bind.Pinned()); err != nil {
		return fmt.Errorf("mount %s: %w", bind.Source, err)
	}
	now := time.Now()
	return errors.Join(os.Chtimes(strings.TrimSuffix(bind.Pinned(), bind.Source), now, now), evict())
}

// open returns the source as a descriptor that is certain to lie under root. Links
// are followed first, as a mere guess; the kernel then walks the result without any.
func open(root string, bind contract.Bind, owner contract.User) (*os.File, error) {
	name := root + strings.TrimPrefix(bind.Source, contract.Workspace)
	resolved, err := filepath.EvalSymlinks(name)
	if errors.Is(err, fs.ErrNotExist) && bind.Create {
		if err := create(root, strings.TrimPrefix(name, root+"/"), owner); err != nil {
			return nil, fmt.Errorf("%s does not exist, and cannot be made a folder: %w", bind.Source, err)
		}
		resolved, err = filepath.EvalSymlinks(name)
	}
	relative, _ := filepath.Rel(root, resolved)
	if err != nil || !filepath.IsLocal(relative) { // one error for both, which reveals nothing about the sidecar's files
		return nil, fmt.Errorf("%s does not exist, or is a link that leads out of %s: put the file or folder itself there",
			bind.Source, contract.Workspace)
	}
	dir, err := os.Open(root)
	if err != nil {
		return nil, err
	}
	defer func() { _ = dir.Close() }()
	fd, err := unix.Openat2(int(dir.Fd()), relative, &unix.OpenHow{
		Flags: unix.O_PATH | unix.O_CLOEXEC, Resolve: unix.RESOLVE_BENEATH | unix.RESOLVE_NO_SYMLINKS,
	})
	if err != nil {
		return nil, fmt.Errorf("open %s: %w", bind.Source, err)
	}
	return os.NewFile(uintptr(fd), bind.Source), nil
}

// create makes the missing folders as owner, which avoids a chown that a link could redirect.
func create(root, relative string, owner contract.User) error {
	dir, err := os.OpenRoot(root)
	if err != nil {
		return err
	}
	defer func() { _ = dir.Close() }()
	return privilege.AsFileUser(owner.UID, owner.GID, func() error { return dir.MkdirAll(relative, 0o755) })
}

func mount(source *os.File, target string) error {
	wanted, err := source.Stat()
	if err != nil {
		return err
	}
	if current, err := os.Lstat(target); err == nil && os.SameFile(wanted, current) {
		return nil
	}
	if err := unmount(target); err != nil {
		return err
	}
	if err := os.MkdirAll(path.Dir(target), 0o700); err != nil {
		return err
	}
	if wanted.IsDir() {
		err = os.Mkdir(target, 0o700)
	} else {
		err = os.WriteFile(target, nil, 0o600)
	}
	if err != nil {
		return err
	}
	return unix.Mount(fmt.Sprint("/proc/self/fd/", source.Fd()), target, "", unix.MS_BIND|unix.MS_REC, "")
}

// unmount also removes the mount point. It deletes nothing recursively, which
// would reach the workspace if a mount remained.
func unmount(target string) error {
	if mounted, _ := mountinfo.Mounted(target); mounted {
		if err := unix.Unmount(target, unix.MNT_DETACH|unix.UMOUNT_NOFOLLOW); err != nil {
			return err
		}
	}
	if err := os.Remove(target); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

func evict() error {
	entries, err := os.ReadDir(contract.PinDir)
	if err != nil || len(entries) <= maxPins {
		return err
	}
	oldest := slices.MinFunc(entries, func(a, b fs.DirEntry) int { return lastUse(a).Compare(lastUse(b)) })
	// A pin is a chain of single entries, down to its mount point.
	target := path.Join(contract.PinDir, oldest.Name())
	for {
		if _, isPin := contract.ParsePinned(target); isPin {
			break
		}
		children, _ := os.ReadDir(target)
		if len(children) == 0 {
			break
		}
		target = path.Join(target, children[0].Name())
	}
	for ; target != contract.PinDir && err == nil; target = path.Dir(target) {
		err = unmount(target)
	}
	return err
}

func lastUse(entry fs.DirEntry) time.Time {
	info, err := entry.Info()
	if err != nil {
		return time.Time{}
	}
	return info.ModTime()
}
