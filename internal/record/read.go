package record

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"os"
	"slices"
	"strconv"
	"time"
)

const pollEvery = 100 * time.Millisecond

// InDir returns the Source of the record in dir.
func InDir(dir string) Source {
	return func(ctx context.Context, query Query, to io.Writer) error {
		r := &reader{dir: dir, after: query.After, next: resumeAt(dir, query.From), to: bufio.NewWriterSize(to, 64<<10)}
		for {
			err := errors.Join(r.catchUp(ctx), r.to.Flush())
			if errors.Is(err, fs.ErrNotExist) { // a segment has just been deleted
				continue
			}
			if err != nil || !query.Follow {
				return err
			}
			select {
			case <-ctx.Done():
				return ctx.Err()
			case <-time.After(pollEvery):
			}
		}
	}
}

// place is where a line starts in allLines.
type place struct {
	segment int
	offset  int64
}

func (p place) before(other place) bool {
	return p.segment < other.segment || p.segment == other.segment && p.offset < other.offset
}

// A position is a line's place and checksum. The checksum shows when a record has been
// deleted and begun anew.
const positionFormat = "%d-%d-%x"

func parsePosition(text string) (at place, checksum uint32, ok bool) {
	_, err := fmt.Sscanf(text, positionFormat, &at.segment, &at.offset, &checksum)
	return at, checksum, err == nil && at.offset >= 0
}

func isObject(line []byte) bool {
	return bytes.HasSuffix(line, []byte("}\n")) && len(line) > 3 && json.Valid(line)
}

// appendStamped appends line, a JSON object, with its position as a last field.
func appendStamped(dst, line []byte, segment int, offset int64) []byte {
	dst = append(append(dst, line[:len(line)-2]...), `,"position":"`...)
	dst = append(strconv.AppendInt(dst, int64(segment), 10), '-')
	dst = append(strconv.AppendInt(dst, offset, 10), '-')
	return append(strconv.AppendUint(dst, uint64(crc32.ChecksumIEEE(line)), 16), "\"}\n"...)
}

// resumeAt returns the place after the line at position, or the start of the record if
// that is not a position of it.
func resumeAt(dir, position string) (next place) {
	at, checksum, ok := parsePosition(position)
	numbers, _ := allLines.numbers(dir) // catchUp reports the error
	if !ok || len(numbers) == 0 {
		return place{}
	}
	if at.segment < numbers[0] {
		return place{at.segment, at.offset + 1}
	}
	_ = eachLine(allLines.path(dir, at.segment), at.offset, func(line []byte, offset int64) error {
		if crc32.ChecksumIEEE(line) == checksum {
			next = place{at.segment, offset + int64(len(line))}
		}
		return io.EOF // one line is enough
	})
	return next
}

type reader struct {
	dir   string
	after time.Time
	next  place
	to    *bufio.Writer
}

// catchUp lists the segments before it reads, so that any but the last is complete.
func (r *reader) catchUp(ctx context.Context) error {
	numbers, err := allLines.numbers(r.dir)
	if err != nil || len(numbers) == 0 {
		r.next = place{}
		return cmp.Or(err, ctx.Err())
	}
	if r.next.segment < numbers[0] {
		if err := r.readKept(place{segment: numbers[0]}); err != nil {
			return err
		}
	}
	for _, number := range numbers {
		if number < r.next.segment {
			continue
		}
		if number > r.next.segment {
			r.next = place{segment: number}
		}
		if err := cmp.Or(ctx.Err(), r.readSegment()); err != nil {
			return err
		}
	}
	return nil
}

// readKept reads what was kept of the deleted segments, up to end.
func (r *reader) readKept(end place) error {
	numbers, err := keptLines.numbers(r.dir)
	for _, number := range numbers {
		err := eachLine(keptLines.path(r.dir, number), 0, func(raw []byte, _ int64) error {
			line := ParseLine(raw)
			at, _, ok := parsePosition(line.Position)
			// A crash between copying and deleting a segment leaves lines here twice.
			if !ok || at.before(r.next) || !at.before(end) || line.Time.Before(r.after) {
				return nil
			}
			r.next = place{at.segment, at.offset + 1}
			_, err := r.to.Write(raw)
			return err
		})
		if err != nil {
			return err
		}
	}
	return err
}

func (r *reader) readSegment() error {
	path := allLines.path(r.dir, r.next.segment)
	info, err := os.Stat(path)
	if err != nil {
		return err
	}
	if info.ModTime().Add(time.Minute).Before(r.after) {
		r.next.offset = info.Size()
	}
	return eachLine(path, r.next.offset, func(line []byte, offset int64) error {
		r.next.offset = offset + int64(len(line))
		if !isObject(line) || !r.after.IsZero() && !ParseLine(line).Time.After(r.after) {
			return nil
		}
		_, err := r.to.Write(appendStamped(r.to.AvailableBuffer(), line, r.next.segment, offset))
		return err
	})
}

// eachLine visits the whole lines that a file has now, from offset on.
func eachLine(path string, offset int64, visit func(line []byte, offset int64) error) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }()
	info, err := file.Stat()
	if err != nil || info.Size() <= offset {
		return err
	}
	lines := bufio.NewReaderSize(io.NewSectionReader(file, offset, info.Size()-offset), 64<<10)
	for {
		line, err := lines.ReadSlice('\n')
		if errors.Is(err, bufio.ErrBufferFull) {
			start := slices.Clone(line)
			line, err = lines.ReadBytes('\n')
			line = append(start, line...)
		}
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err == nil {
			err = visit(line, offset)
		}
		if err != nil {
			return err
		}
		offset += int64(len(line))
	}
}
