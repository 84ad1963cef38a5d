package workcopy

import (
	"archive/tar"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"path/filepath"
	"strings"

	"github.com/postern-sandbox/postern/internal/checkout"
)

// maxCopyOut bounds the bytes of one CopyOut.
const maxCopyOut = 8 * checkout.MaxBytes

// CopyIn copies a file or folder of this machine to target in the sandbox, as cp -r does.
// It leaves out .git, and what agent.hide names.
func (c *Copy) CopyIn(ctx context.Context, source, target string) error {
	return c.run(ctx, func(s *session) error {
		s.connect(ctx)
		real, err := filepath.EvalSymlinks(source)
		if err == nil {
			real, err = filepath.Abs(real)
		}
		if err != nil {
			return err
		}
		conn, err := s.connected()
		if err != nil {
			return err
		}
		isDir, err := checkout.OpIsDir.Call(conn, target)
		if err != nil {
			return err
		}
		dir, name := path.Dir(target), path.Base(target)
		if isDir || strings.HasSuffix(target, "/") {
			dir, name = target, filepath.Base(source)
		}
		folder, _ := filepath.EvalSymlinks(s.Folder) // without it, nothing is hidden
		isHidden := func(inArchive string) bool {
			below, _ := filepath.Rel(name, inArchive)
			inFolder, inside := strings.CutPrefix(filepath.Join(real, below), folder+"/")
			return inside && matches(s.Hide, inFolder)
		}
		if isHidden(name) {
			return fmt.Errorf("agent.hide names %s, so it is not copied", source)
		}
		scratch := filepath.Join(s.StateDir, "cp")
		defer func() { _ = os.RemoveAll(scratch) }()
		if err := os.MkdirAll(scratch, 0o700); err != nil {
			return err
		}
		out := s.newOutbox()
		err = out.addArchive(scratch, func(archive *tar.Writer) error {
			return checkout.Pack(archive, real, name, func(name string) bool { return checkout.IsReserved(name) || isHidden(name) })
		})
		if err != nil {
			return err
		}
		return out.sendArchives(dir)
	})
}

// CopyOut copies a file or folder of the sandbox to target on this machine, as cp -r does. It
// writes nothing under .git, no device, no set-ID bit, and no link that leads out of what is copied.
// It leaves a tracked file in which you have uncommitted changes.
func (c *Copy) CopyOut(ctx context.Context, source, target string) error {
	return c.run(ctx, func(s *session) error {
		s.connect(ctx)
		conn, err := s.connected()
		if err != nil {
			return err
		}
		dir, name := filepath.Dir(target), filepath.Base(target)
		if info, err := os.Stat(target); err == nil && info.IsDir() || strings.HasSuffix(target, "/") {
			dir, name = target, path.Base(source)
		}
		if name == ".." || name == "/" {
			return fmt.Errorf("%q has no name of its own: name the folder, or end it with /. to copy what it holds", source)
		}
		if err := os.MkdirAll(dir, 0o777); err != nil {
			return err
		}
		edited, err := s.editedUnder(ctx, dir)
		if err != nil {
			return err
		}
		root, err := os.OpenRoot(dir)
		if err != nil {
			return err
		}
		in := &intake{root: root, name: name, edited: edited, bytes: maxCopyOut, entries: checkout.MaxPaths}
		_, err = checkout.OpGet.Stream(conn, checkout.GetRequest{Paths: []string{source}}, nil, func(r io.Reader) error {
			return checkout.Unpack(r, root, in.admit)
		})
		giveBack(dir, filepath.Join(dir, name))
		if len(in.skipped) > 0 {
			s.say("These were left out, because they would lead out of the target or into .git, or replace a .env of yours:%s", listed(in.skipped))
		}
		if len(in.spared) > 0 {
			err = errors.Join(err, fmt.Errorf("these were not copied, because you have uncommitted changes in them:%s\n"+
				"Merge them with `postern apply PATH`, or copy to another place", listed(in.spared)))
		}
		return errors.Join(err, root.Close())
	})
}

// editedUnder returns the tracked files that have uncommitted changes, as paths from dir.
func (s *session) editedUnder(ctx context.Context, dir string) (map[string]bool, error) {
	dir, err := filepath.Abs(dir)
	if err == nil {
		dir, err = filepath.EvalSymlinks(dir)
	}
	if err != nil || s.lookAtFolder(ctx) != nil { // cp is also the way out if the folder is gone or damaged
		return nil, cmp.Or(err, ctx.Err())
	}
	edited := map[string]bool{}
	for _, p := range s.parts {
		changes, err := p.Diff(ctx, p.yours.Committed, p.yours.Files)
		if err != nil {
			return nil, err
		}
		for _, change := range changes {
			name, err := filepath.Rel(dir, filepath.Join(p.Dir(), change.Path))
			edited[name] = err == nil && !p.private && change.From.Exists() && change.To.Exists()
		}
	}
	return edited, nil
}

// intake judges the entries of an archive from the sandbox.
type intake struct {
	root *os.Root
	// name is what the archive's top entry is called here.
	name string
	// bytes and entries are what is left of the limits.
	bytes   int64
	entries int
	skipped []string
	// edited are the files that must not be replaced, and spared those of them that the archive has.
	edited map[string]bool
	spared []string
}

func (in *intake) admit(header *tar.Header) (bool, error) {
	in.bytes, in.entries = in.bytes-header.Size, in.entries-1
	if in.bytes < 0 || in.entries < 0 {
		return false, fmt.Errorf("it is more than %d GiB or %d files, which is the limit: copy it in parts", maxCopyOut>>30, checkout.MaxPaths)
	}
	_, below, _ := strings.Cut(header.Name, "/")
	below = path.Clean(below)
	header.Name = path.Join(in.name, below)
	folder := path.Dir(header.Name)
	if header.Typeflag == tar.TypeDir {
		folder = header.Name
	}
	safe := filepath.IsLocal(below) && !checkout.IsReserved(header.Name) && !in.throughLink(folder)
	if _, err := in.root.Lstat(header.Name); err == nil && below != "." && isDotenv(below) && header.Typeflag != tar.TypeDir {
		safe = false // the copy's lacks your values
	}
	if header.Typeflag == tar.TypeSymlink {
		safe = safe && below != "." && linkStaysInside(below, header.Linkname)
	}
	if in.edited[header.Name] {
		in.spared = append(in.spared, header.Name)
		return false, nil
	}
	if !safe {
		in.skipped = append(in.skipped, header.Name)
	}
	return safe, nil
}

// throughLink reports whether dir or a folder above it is a link, which could lead anywhere under the root.
func (in *intake) throughLink(dir string) bool {
	for ; dir != "." && dir != "/"; dir = path.Dir(dir) {
		if info, err := in.root.Lstat(dir); err == nil && info.Mode().Type() == os.ModeSymlink {
			return true
		}
	}
	return false
}
