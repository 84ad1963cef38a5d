package workspace

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"github.com/postern-sandbox/postern/internal/textfile"
)

// Anchors says, by its path, which read-only file each anchor stands for.
//
// An anchor is a second name of the file, outside the workspace, to mount it from.
// Once an editor's rename has taken a mount off, the agent can put a link in the
// file's place, and Docker would follow a link in a mount's source at a restart.
type Anchors map[string]string

// Add returns the path in dir of the anchor of file. A replaced file gets another.
func (a Anchors) Add(dir, file string) (string, error) {
	info, err := os.Lstat(file)
	if err != nil {
		return "", err
	}
	anchor := filepath.Join(dir, anchorName(info))
	a[anchor] = file
	return anchor, nil
}

func anchorName(info fs.FileInfo) string {
	stat := info.Sys().(*syscall.Stat_t)
	return fmt.Sprintf("%d-%d", stat.Dev, stat.Ino)
}

// Make leaves in dir these anchors and no others. Each is a hard link, so that it
// shows an edit at once, or else a copy.
func (a Anchors) Make(dir string) error {
	entries, _ := os.ReadDir(dir) // there may be no such folder yet
	for _, entry := range entries {
		if path := filepath.Join(dir, entry.Name()); a[path] == "" {
			if err := os.Remove(path); err != nil {
				return err
			}
		}
	}
	for anchor, file := range a {
		if err := os.MkdirAll(dir, 0o700); err != nil {
			return err
		}
		if err := makeAnchor(anchor, file, os.Link); err != nil {
			return fmt.Errorf("protecting %s: %w", quote(file), err)
		}
	}
	return nil
}

var errReplaced = errors.New("it was replaced while the sandbox was starting; check it, and run `postern up` again")

func makeAnchor(anchor, file string, link func(file, anchor string) error) error {
	linkErr := link(file, anchor)
	if info, err := os.Lstat(anchor); err == nil && info.Mode().IsRegular() && anchorName(info) == filepath.Base(anchor) {
		return nil
	}
	if linkErr == nil {
		return errors.Join(errReplaced, os.Remove(anchor))
	}
	source, err := os.OpenFile(file, os.O_RDONLY|syscall.O_NOFOLLOW|syscall.O_NONBLOCK, 0)
	if err != nil {
		return err
	}
	defer func() { _ = source.Close() }()
	if info, err := source.Stat(); err != nil || !info.Mode().IsRegular() || anchorName(info) != filepath.Base(anchor) {
		return errReplaced
	}
	// In place, since a running agent may have the copy mounted.
	copied, err := os.OpenFile(anchor, os.O_WRONLY|os.O_CREATE|os.O_TRUNC|syscall.O_NOFOLLOW, 0o644)
	if err != nil {
		return err
	}
	_, err = io.Copy(copied, io.LimitReader(source, textfile.MaxSize))
	return errors.Join(err, copied.Close())
}
