package dockercheck

import (
	"archive/tar"
	"bytes"
	"io"
	"strings"
	"testing"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
)

func archiveOf(t *testing.T, entry *tar.Header) []byte {
	var text bytes.Buffer
	w := tar.NewWriter(&text)
	if err := w.WriteHeader(entry); err != nil {
		t.Fatal(err)
	}
	_, _ = w.Write([]byte("content")[:entry.Size])
	_ = w.Close()
	return text.Bytes()
}

func TestCleanArchive(t *testing.T) {
	// The name is how bzip2 begins.
	name := "BZh91AY&SY/" + strings.Repeat("é", 10)
	plain := archiveOf(t, &tar.Header{Name: name, Mode: 0o6755, Uid: 7, Size: 7, PAXRecords: map[string]string{"SCHILY.xattr.security.capability": "x"}})
	var zipped bytes.Buffer
	w := gzip.NewWriter(&zipped)
	_, _ = w.Write(plain)
	_ = w.Close()
	packer, _ := zstd.NewWriter(nil)
	for kind, sent := range map[string][]byte{"plain": plain, "gzip": zipped.Bytes(), "zstd": packer.EncodeAll(plain, nil)} {
		var clean bytes.Buffer
		if err := CleanArchive(&clean, bytes.NewReader(sent)); err != nil || !bytes.HasPrefix(clean.Bytes(), []byte("./")) {
			t.Fatalf("%s: %v, %.20q", kind, err, &clean)
		}
		r := tar.NewReader(&clean)
		entry, err := r.Next()
		content, _ := io.ReadAll(r)
		if err != nil || entry.Name != "./"+name || entry.Mode != 0o755 || entry.Uid != 7 || len(entry.PAXRecords) > 0 || string(content) != "content" {
			t.Errorf("%s: got %+v with %q, %v", kind, entry, content, err)
		}
	}
}

func TestArchivesThatAreRefused(t *testing.T) {
	for want, sent := range map[string][]byte{
		`"tty" in the archive`:  archiveOf(t, &tar.Header{Name: "tty", Typeflag: tar.TypeChar}),
		`"disk" in the archive`: archiveOf(t, &tar.Header{Name: "disk", Typeflag: tar.TypeBlock}),
		"xz":                    []byte("\xfd7zXZ\x00..."),
		"cannot read":           bytes.Repeat([]byte("x"), 1024),
	} {
		if err := CleanArchive(io.Discard, bytes.NewReader(sent)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
