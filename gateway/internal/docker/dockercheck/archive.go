package dockercheck

import (
	"archive/tar"
	"bufio"
	"bytes"
	"compress/bzip2"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"

	"github.com/postern-sandbox/postern/internal/refusal"
)

// maxWindow bounds the memory of a zstd archive.
const maxWindow = 8 << 20

// CleanArchive copies an archive that the daemon will extract as root, perhaps into the
// workspace. The copy is a plain tar with no set-ID bit, extended attribute or device.
// Some engines would run the container's own xz on a compressed one.
func CleanArchive(to io.Writer, from io.Reader) error {
	plain, done, err := decompress(bufio.NewReader(from))
	if err != nil {
		return malformed("the archive", err)
	}
	defer done()
	in, out := tar.NewReader(plain), tar.NewWriter(to)
	for {
		entry, err := in.Next()
		switch {
		case errors.Is(err, io.EOF):
			return out.Close()
		case err != nil:
			return malformed("the archive", err)
		case entry.Typeflag == tar.TypeXGlobalHeader:
			continue
		}
		clean, err := cleanEntry(entry)
		if err == nil {
			err = out.WriteHeader(clean)
		}
		if err == nil {
			_, err = io.Copy(out, in)
		}
		if err != nil {
			return err
		}
	}
}

func cleanEntry(entry *tar.Header) (*tar.Header, error) {
	clean := &tar.Header{
		// The daemon detects compression by the first bytes, which in a tar are the first entry's name.
		Format: tar.FormatGNU, Name: "./" + entry.Name,
		Typeflag: entry.Typeflag, Linkname: entry.Linkname, Mode: entry.Mode & 0o1777,
		Uid: entry.Uid, Gid: entry.Gid, ModTime: entry.ModTime.Truncate(time.Second),
	}
	switch entry.Typeflag {
	case tar.TypeReg, tar.TypeGNUSparse, tar.TypeCont:
		clean.Typeflag, clean.Size = tar.TypeReg, entry.Size
	case tar.TypeDir, tar.TypeSymlink, tar.TypeLink, tar.TypeFifo:
	default:
		return nil, refused(fmt.Sprintf("%q in the archive", refusal.Excerpt(entry.Name)), errors.New("it is a device; copy only files, folders and links"))
	}
	return clean, nil
}

func decompress(from *bufio.Reader) (_ io.Reader, done func(), _ error) {
	head, _ := from.Peek(512)
	begins := func(magic string) bool { return bytes.HasPrefix(head, []byte(magic)) }
	switch {
	case len(head) == 512 && string(head[257:262]) == "ustar":
	case begins("\x1f\x8b\x08"):
		plain, err := gzip.NewReader(from)
		return plain, func() {}, err
	case begins("BZh"):
		return bzip2.NewReader(from), func() {}, nil
	case begins("\x28\xb5\x2f\xfd"):
		plain, err := zstd.NewReader(from, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxWindow))
		return plain, plain.Close, err
	case begins("\xfd7zXZ\x00"):
		return nil, nil, errors.New("it is compressed with xz; send it plain, or with gzip")
	}
	return from, func() {}, nil
}
