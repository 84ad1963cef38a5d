package record

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"io"
	"io/fs"
	"os"
	"slices"
	"time"
)

const pollEvery = 100 * time.Millisecond

// Query selects lines.
type Query struct {
	// After leaves out those up to that time.
	After time.Time `json:"after"`
	// Follow goes on with new lines until the context ends.
	Follow bool `json:"follow"`
}

// Source writes the lines that a query selects, each whole and valid JSON.
type Source func(context.Context, Query, io.Writer) error

// InDir returns the Source of the record in dir.
func InDir(dir string) Source {
	return func(ctx context.Context, query Query, to io.Writer) error {
		r := &reader{Query: query, dir: dir, to: bufio.NewWriterSize(to, 64<<10)}
		for {
			if err := errors.Join(r.catchUp(ctx), r.to.Flush()); err != nil || !query.Follow {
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

type reader struct {
	Query
	dir string
	to  *bufio.Writer
	// The next line is in this segment, at offset.
	segment int
	offset  int64
}

// catchUp lists the segments before it reads, so that any but the last is complete.
func (r *reader) catchUp(ctx context.Context) error {
	numbers, err := segments(r.dir)
	for _, number := range slices.DeleteFunc(numbers, func(number int) bool { return number < r.segment }) {
		if number != r.segment {
			r.segment, r.offset = number, 0
		}
		if err := errors.Join(ctx.Err(), r.readSegment()); err != nil {
			return err
		}
	}
	return err
}

func (r *reader) readSegment() error {
	file, err := os.Open(segmentPath(r.dir, r.segment))
	if errors.Is(err, fs.ErrNotExist) { // it has just been rotated out
		return nil
	} else if err != nil {
		return err
	}
	defer func() { _ = file.Close() }()
	info, err := file.Stat()
	if err != nil || info.ModTime().Add(time.Minute).Before(r.After) {
		return err
	}
	for lines := bufio.NewReader(io.NewSectionReader(file, r.offset, info.Size()-r.offset)); ; {
		line, err := lines.ReadBytes('\n')
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		if r.offset += int64(len(line)); !r.selects(line) {
			continue
		}
		if _, err := r.to.Write(line); err != nil {
			return err
		}
	}
}

func (r *reader) selects(line []byte) bool {
	if r.After.IsZero() {
		return json.Valid(line)
	}
	return timeOf(line).After(r.After)
}

func timeOf(line []byte) time.Time {
	var head struct{ Time time.Time }
	_ = json.Unmarshal(line, &head) // a broken line has none
	return head.Time
}

// Lines calls each for every line of source, until each fails.
func (source Source) Lines(ctx context.Context, query Query, each func(line []byte) error) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	from, to := io.Pipe()
	defer func() { _ = from.Close() }()
	go func() { to.CloseWithError(source(ctx, query, to)) }()
	for lines := bufio.NewReaderSize(from, 64<<10); ; {
		line, err := lines.ReadBytes('\n')
		if err == nil {
			err = each(line)
		}
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
	}
}

// Resuming returns a Source that follows source across the gateway's restarts. Only a
// failure of the first reading, which does not follow, ends it.
func (source Source) Resuming() Source {
	return func(ctx context.Context, query Query, to io.Writer) error {
		var last []byte
		var failed error
		copyLine := func(line []byte) error {
			last = line
			_, failed = to.Write(line)
			return failed
		}
		if err := source.Lines(ctx, Query{After: query.After}, copyLine); err != nil || !query.Follow {
			return err
		}
		for {
			if last != nil {
				query.After = timeOf(last)
			}
			if _ = source.Lines(ctx, query, copyLine); failed != nil {
				return failed
			}
			select {
			case <-ctx.Done():
				return ctx.Err()
			case <-time.After(time.Second):
			}
		}
	}
}
