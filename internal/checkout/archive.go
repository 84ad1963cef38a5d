package checkout

import (
	"archive/tar"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"strings"
)

// Pack writes the file, link or folder source to an archive under name. It follows no link,
// and leaves out what skip accepts, and all that is of another kind.
func Pack(archive *tar.Writer, source, name string, skip func(name string) bool) error {
	return filepath.WalkDir(source, func(file string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		name := path.Join(name, strings.TrimPrefix(file, source))
		if skip != nil && skip(name) {
			if entry.IsDir() {
				return fs.SkipDir
			}
			return nil
		}
		return packOne(archive, file, name, entry)
	})
}

func packOne(archive *tar.Writer, file, name string, entry fs.DirEntry) error {
	info, err := entry.Info()
	if err != nil {
		return err
	}
	header := &tar.Header{Name: name, Mode: int64(info.Mode().Perm()), ModTime: info.ModTime(), Format: tar.FormatGNU}
	switch info.Mode().Type() {
	case fs.ModeDir:
		header.Typeflag = tar.TypeDir
		return archive.WriteHeader(header)
	case fs.ModeSymlink:
		header.Typeflag = tar.TypeSymlink
		if header.Linkname, err = os.Readlink(file); err != nil {
			return err
		}
		return archive.WriteHeader(header)
	case 0:
		header.Typeflag, header.Size = tar.TypeReg, info.Size()
		content, err := os.Open(file)
		if err != nil {
			return err
		}
		if err = archive.WriteHeader(header); err == nil {
			_, err = io.CopyN(archive, content, header.Size)
		}
		return errors.Join(err, content.Close())
	}
	return nil
}

// Unpack writes an archive's folders, files and links under root, with no set-ID bit. It
// first gives each header to admit, which may change it, skip it, or fail.
func Unpack(r io.Reader, root *os.Root, admit func(*tar.Header) (bool, error)) error {
	archive := tar.NewReader(r)
	for {
		header, err := archive.Next()
		if errors.Is(err, io.EOF) {
			return nil
		}
		admitted := true
		if err == nil && admit != nil {
			admitted, err = admit(header)
		}
		if err == nil && admitted {
			err = unpackOne(root, header, archive)
		}
		if err != nil {
			return err
		}
	}
}

// unpackOne replaces by a rename, so that it never opens what it finds at the name.
func unpackOne(root *os.Root, header *tar.Header, content io.Reader) (err error) {
	if header.Typeflag == tar.TypeDir {
		return root.MkdirAll(header.Name, 0o777)
	}
	if err := root.MkdirAll(path.Dir(header.Name), 0o777); err != nil {
		return err
	}
	draft := path.Join(path.Dir(header.Name), ".postern-"+rand.Text())
	switch header.Typeflag {
	case tar.TypeSymlink:
		err = root.Symlink(header.Linkname, draft)
	case tar.TypeReg:
		var file *os.File
		if file, err = root.OpenFile(draft, os.O_WRONLY|os.O_CREATE|os.O_EXCL, fs.FileMode(header.Mode).Perm()); err == nil {
			_, err = io.Copy(file, content)
			err = errors.Join(err, file.Close(), root.Chtimes(draft, header.ModTime, header.ModTime))
		}
	default:
		return fmt.Errorf("%q is neither a file, a folder nor a symbolic link", header.Name)
	}
	if err == nil {
		err = root.Rename(draft, header.Name)
	}
	if err != nil {
		_ = root.Remove(draft) // it may not exist
	}
	return err
}
