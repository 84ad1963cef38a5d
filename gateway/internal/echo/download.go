package echo

import (
	"bytes"
	"context"
	"errors"
	"io"
	"regexp"
	"slices"
	"strings"

	"github.com/postern-sandbox/postern/gateway/internal/budget"
	"github.com/postern-sandbox/postern/gateway/internal/wire"
)

// checkLag is more than any decoder keeps to itself (a zstd block is 128 KiB) plus
// the longest form of a secret. Once that much more has been scanned, all that
// earlier input could give a client is known to be clean.
const checkLag = 512 << 10

var (
	archiveType = regexp.MustCompile(`^application/(x-)?(g?tar|gzip|zstd)`)
	archivePath = regexp.MustCompile(`^[^?]*\.(tar|gz|tgz|zst|br)(\?|$)`)
	checksum    = regexp.MustCompile(`(?i)digest|md5|checksum|x-goog-hash`)
)

// isDownload reports whether a client may check the compressed bytes, or resume them.
// Accept-Ranges alone is no sign: some caches add it to streams.
func isDownload(req *wire.Request, resp *wire.Response) bool {
	header := resp.Header
	return resp.Length != wire.Unknown || archiveType.MatchString(mediaType(resp)) || archivePath.MatchString(req.Target) ||
		strings.HasPrefix(header.Get("ETag"), `"`) || header.HasToken("Accept-Ranges", "bytes") && header.Has("Last-Modified") ||
		strings.HasPrefix(strings.ToLower(header.Get("Content-Disposition")), "attachment") ||
		slices.ContainsFunc(header, func(field wire.Field) bool {
			return checksum.MatchString(field.Name) || field.Is("Trailer") && checksum.MatchString(field.Value)
		})
}

// passChecked sends a compressed body unchanged, each part only after what it
// decodes to was found clean. It stops short of a secret.
func (g *Guard) passChecked(ctx context.Context, applied []coding, ranged bool, dst io.Writer, body io.Reader) error {
	out := g.Masker.Writer(dst)
	defer out.Discard()
	memory := g.Memory.NewBuffer(ctx)
	defer memory.Release()
	input := &withheld{source: body, memory: memory}
	finder := g.Masker.Finder()
	decoded, err := decode(applied, input, memory)
	if err == nil {
		err = wire.Pump(wire.WriteFunc(func(p []byte) error {
			if finder.Find(p) {
				return ErrFixedBytes
			}
			input.scanned += int64(len(p))
			return errors.Join(context.Cause(ctx), input.release(out))
		}), decoded)
	}
	if err != nil && (!ranged || !input.ended || !errors.Is(err, io.ErrUnexpectedEOF)) {
		return err
	}
	if err := wire.Pump(out, io.MultiReader(&input.waiting, body)); err != nil {
		return err
	}
	return out.Flush()
}

// withheld keeps what a decoder reads until it may be released.
type withheld struct {
	source  io.Reader
	memory  *budget.Buffer
	charged int
	ended   bool
	scanned int64 // bytes decoded so far
	waiting bytes.Buffer
	pieces  []piece
}

// piece is a run of waiting bytes, which the decoder had used up at scanned.
type piece struct {
	length  int
	scanned int64
}

func (w *withheld) Read(p []byte) (int, error) {
	if w.waiting.Len() > maxHeld {
		return 0, errors.New("too much of it decompresses to nothing")
	}
	if last := len(w.pieces) - 1; last >= 0 {
		w.pieces[last].scanned = w.scanned
	}
	// A bytes.Buffer takes up to four times what it holds.
	if due := 4 * (w.waiting.Len() + len(p)); due > w.charged {
		if err := w.memory.Charge(int64(due - w.charged)); err != nil {
			return 0, err
		}
		w.charged = due
	}
	n, err := w.source.Read(p)
	w.ended = errors.Is(err, io.EOF)
	w.waiting.Write(p[:n])
	if last := len(w.pieces) - 1; last >= 0 && w.pieces[last].length < 4<<10 {
		w.pieces[last].length += n
	} else {
		w.pieces = append(w.pieces, piece{length: n})
	}
	return n, err
}

// release never includes the last piece, which the decoder is still working on.
func (w *withheld) release(dst io.Writer) error {
	length := 0
	for len(w.pieces) > 1 && w.pieces[0].scanned+checkLag <= w.scanned {
		length, w.pieces = length+w.pieces[0].length, w.pieces[1:]
	}
	_, err := dst.Write(w.waiting.Next(length))
	return err
}
