package config

import (
	"fmt"
	"os"
	"path/filepath"
	"syscall"
)

// Find returns the path of the nearest FileName in the current folder or above it, or "" if there is none.
func Find() (string, error) {
	start, err := os.Getwd()
	if err != nil {
		return "", fmt.Errorf("the current folder cannot be read: %w", err)
	}
	if resolved, err := filepath.EvalSymlinks(start); err == nil {
		start = resolved // so that ".." means the same to the kernel
	}
	for dir, relative := start, FileName; ; dir, relative = filepath.Dir(dir), filepath.Join("..", relative) {
		if file, err := os.Lstat(relative); err == nil {
			if dir != start && !isTrusted(file) {
				return "", &Error{File: relative, Message: "belongs to another user, so it is not used unasked: name it with -c, or run `postern init` here"}
			}
			return relative, nil
		}
		if err := refuseMisnamed(filepath.Dir(relative)); err != nil || dir == filepath.Dir(dir) {
			return "", err
		}
	}
}

// isTrusted reports whether file belongs to this user or to the current folder's owner.
// Anyone can put a file in a folder such as /tmp.
func isTrusted(file os.FileInfo) bool {
	owner := func(info os.FileInfo) int { return int(info.Sys().(*syscall.Stat_t).Uid) }
	here, err := os.Stat(".")
	return owner(file) == os.Getuid() || err == nil && owner(file) == owner(here)
}

// refuseMisnamed fails if dir holds what was meant to be FileName. Running on the
// defaults would leave open what such a file means to close.
func refuseMisnamed(dir string) error {
	for _, name := range []string{"postern.yml", "postern.yaml.txt"} {
		file := filepath.Join(dir, name)
		if _, err := os.Stat(file); err == nil {
			return &Error{File: file, Message: "is not read under this name: rename it to " + FileName + ", or pass it with -c"}
		}
	}
	return nil
}

// IsName reports whether name could be a project's.
func IsName(name string) bool { return sandboxName.MatchString(name) }

// Named reports whether the file sets `name`. Otherwise Name is derived from the folder.
func (c *Config) Named() bool { return c.index.Has("name") }
