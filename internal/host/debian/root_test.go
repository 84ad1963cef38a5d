package debian

import (
	"archive/tar"
	"bytes"
	"errors"
	"fmt"
	"io"
	"testing"

	"github.com/google/go-cmp/cmp"
)

func TestCopyMerged(t *testing.T) {
	var deb, root bytes.Buffer
	files := tar.NewWriter(&deb)
	for _, header := range []tar.Header{
		{Name: "./etc/", Typeflag: tar.TypeDir, Mode: 0o755},
		{Name: "./etc/", Typeflag: tar.TypeDir, Mode: 0o755},
		{Name: "./bin/su", Mode: 0o4755, Gid: 42},
		{Name: "./sbin/hard", Typeflag: tar.TypeLink, Linkname: "./bin/su"},
		{Name: "./lib/soft", Typeflag: tar.TypeSymlink, Linkname: "bin/su"},
		{Name: "./library"},
		{Name: "./usr/share/doc/a/README"},
	} {
		if err := files.WriteHeader(&header); err != nil {
			t.Fatal(err)
		}
	}
	if err := copyMerged(tar.NewWriter(&root), tar.NewReader(&deb), map[string]bool{}); err != nil {
		t.Fatal(err)
	}
	var got []string
	for archive := tar.NewReader(&root); ; {
		header, err := archive.Next()
		if errors.Is(err, io.EOF) {
			break
		}
		if err != nil {
			t.Fatal(err)
		}
		got = append(got, fmt.Sprintf("%s %o %d>%s", header.Name, header.Mode, header.Gid, header.Linkname))
	}
	want := []string{"etc 755 0>", "usr/bin/su 4755 42>", "usr/sbin/hard 0 0>usr/bin/su", "usr/lib/soft 0 0>bin/su", "library 0 0>"}
	if diff := cmp.Diff(want, got); diff != "" {
		t.Errorf("(-want +got):\n%s", diff)
	}
}
