// Package selfcheck looks at the agent's container from inside, as the workload's user, for `postern audit`.
package selfcheck

import (
	"archive/tar"
	"bytes"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"
)

// maxFile bounds what is read of one file, which the agent could make endless with holes.
const maxFile = 256 << 20

// Expose writes a tar archive of each process's environment and arguments, and of the files
// under roots. It leaves out what this user cannot read.
func Expose(to io.Writer, roots []string) error {
	archive := tar.NewWriter(to)
	add := func(name string, size int64, content io.Reader) error {
		if err := archive.WriteHeader(&tar.Header{Name: name, Size: size}); err != nil {
			return err
		}
		// A file may shrink meanwhile.
		_, err := io.CopyN(archive, io.MultiReader(forgiving{content}, zeros{}), size)
		return err
	}
	for _, pattern := range []string{"/proc/[0-9]*/environ", "/proc/[0-9]*/cmdline"} {
		names, _ := filepath.Glob(pattern) // it is well formed
		for _, name := range names {
			if content, err := os.ReadFile(name); err == nil {
				if err := add(name, int64(len(content)), bytes.NewReader(content)); err != nil {
					return err
				}
			}
		}
	}
	walked := map[string]bool{}
	for _, root := range roots {
		err := filepath.WalkDir(root, func(name string, entry fs.DirEntry, err error) error {
			switch {
			case err != nil:
				return nil
			case entry.IsDir() && walked[name]:
				return fs.SkipDir
			case entry.IsDir() && slices.Contains(roots, name):
				walked[name] = true
			}
			if !entry.Type().IsRegular() {
				return nil
			}
			file, err := os.OpenFile(name, os.O_RDONLY|syscall.O_NONBLOCK|syscall.O_NOFOLLOW, 0)
			if err != nil {
				return nil
			}
			defer func() { _ = file.Close() }()
			if info, err := file.Stat(); err == nil && info.Mode().IsRegular() {
				return add(name, min(info.Size(), maxFile), file)
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return archive.Close()
}

// forgiving is a reader that treats an error as the end of the file.
type forgiving struct{ io.Reader }

func (r forgiving) Read(p []byte) (int, error) {
	n, err := r.Reader.Read(p)
	if err != nil {
		err = io.EOF
	}
	return n, err
}

type zeros struct{}

func (zeros) Read(p []byte) (int, error) {
	clear(p)
	return len(p), nil
}
