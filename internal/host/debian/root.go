package debian

import (
	"archive/tar"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/postern-sandbox/postern/internal/host/engine"
)

var (
	// merged are the folders that Debian keeps under /usr, with links in their place.
	merged = []string{"bin", "sbin", "lib", "lib64"}
	// omitted are left to dpkg, which unpacks of them what the image is to keep.
	omitted = []string{"usr/share/doc/", "usr/share/info/", "usr/share/locale/", "usr/share/man/"}
)

// writeRoot writes the files of the packages in the folder debs as one tar
// archive. Nothing is unpacked on the host, so keeping the owners needs no root.
func writeRoot(ctx context.Context, w io.Writer, debs string) error {
	entries, err := os.ReadDir(debs)
	if err != nil {
		return err
	}
	root := tar.NewWriter(w)
	// Packages share folders, and the engine refuses a name that comes twice.
	seen := map[string]bool{".": true}
	for _, dir := range merged {
		seen["usr/"+dir] = true
		err := errors.Join(
			root.WriteHeader(&tar.Header{Typeflag: tar.TypeDir, Name: "usr/" + dir, Mode: 0o755}),
			root.WriteHeader(&tar.Header{Typeflag: tar.TypeSymlink, Name: dir, Linkname: "usr/" + dir, Mode: 0o777}),
		)
		if err != nil {
			return err
		}
	}
	for _, entry := range entries {
		var files bytes.Buffer
		cmd := exec.CommandContext(ctx, "dpkg-deb", "--fsys-tarfile", filepath.Join(debs, entry.Name()))
		cmd.Stdout = &files
		if err := engine.RunLogged(ctx, cmd); err != nil {
			return err
		}
		if err := copyMerged(root, tar.NewReader(&files), seen); err != nil {
			return fmt.Errorf("%s: %w", entry.Name(), err)
		}
	}
	return root.Close()
}

func copyMerged(root *tar.Writer, files *tar.Reader, seen map[string]bool) error {
	for {
		header, err := files.Next()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
		header.Name = mergedPath(header.Name)
		if seen[header.Name] || slices.ContainsFunc(omitted, func(dir string) bool { return strings.HasPrefix(header.Name, dir) }) {
			continue
		}
		seen[header.Name] = true
		if header.Typeflag == tar.TypeLink {
			header.Linkname = mergedPath(header.Linkname)
		}
		if err := root.WriteHeader(header); err != nil {
			return err
		}
		if _, err := io.Copy(root, files); err != nil {
			return err
		}
	}
}

func mergedPath(name string) string {
	name = path.Clean(name)
	if first, _, _ := strings.Cut(name, "/"); slices.Contains(merged, first) {
		return "usr/" + name
	}
	return name
}
