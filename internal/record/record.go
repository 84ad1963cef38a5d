// Package record keeps the gateway's log in a folder, within a bound, and reads it back.
// Readers take the files, so that none can hold the writer up.
//
// All lines go to one series of segments. Before the oldest segment is deleted, its uses
// of secrets are copied to a second series, where other traffic cannot push them out.
package record

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"sync"
)

const (
	// Dir is the record's folder, in the gateway's state.
	Dir = "events"
	// A segment's name holds its format's version, and its number.
	allLines    series = "v1-%010d.jsonl"
	keptLines   series = "secrets-v1-%010d.jsonl"
	segmentSize        = 8 << 20
	maxSegments        = 8
)

// series is the pattern of the names of a run of segments.
type series string

func (s series) path(dir string, number int) string {
	return filepath.Join(dir, fmt.Sprintf(string(s), number))
}

// numbers returns those of the segments in dir, ascending.
func (s series) numbers(dir string) (numbers []int, _ error) {
	entries, err := os.ReadDir(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	for _, entry := range entries {
		var number int
		if _, err := fmt.Sscanf(entry.Name(), string(s), &number); err == nil {
			numbers = append(numbers, number)
		}
	}
	slices.Sort(numbers)
	return numbers, err
}

// Writer appends lines. It is safe for concurrent use.
type Writer struct {
	Dir string
	// Failed is told when lines begin to be lost.
	Failed func(error)

	mu      sync.Mutex
	file    *os.File
	size    int64
	pending []byte
	// outcome will hold the result of writing pending. It is nil while nothing is pending.
	outcome *error
	failing bool
}

// Append returns once a whole line is in the file, where it outlives the process.
func (w *Writer) Append(line []byte) error {
	w.mu.Lock()
	if w.outcome == nil {
		w.outcome = new(error)
	}
	outcome := w.outcome
	w.pending = append(w.pending, line...)
	w.mu.Unlock()

	runtime.Gosched() // so that lines that come together share one write

	w.mu.Lock()
	defer w.mu.Unlock()
	if w.outcome == outcome {
		*outcome = w.write(w.pending)
		if *outcome != nil && !w.failing {
			w.Failed(*outcome)
		}
		w.pending, w.outcome, w.failing = w.pending[:0], nil, *outcome != nil
	}
	return *outcome
}

func (w *Writer) write(lines []byte) (err error) {
	if w.size >= segmentSize {
		err = w.close()
	}
	if w.file == nil && err == nil {
		w.file, w.size, err = openLast(w.Dir, allLines, w.keepUses)
	}
	if err != nil {
		return err
	}
	n, err := w.file.Write(lines)
	w.size += int64(n)
	if err != nil {
		return errors.Join(err, w.close())
	}
	return nil
}

// keepUses copies a segment's uses of secrets, with their positions, to keptLines. All traffic
// waits meanwhile, so it leaves the check for damaged lines to the reader.
func (w *Writer) keepUses(number int) error {
	var file *os.File
	var kept *bufio.Writer
	err := eachLine(allLines.path(w.Dir, number), 0, func(line []byte, offset int64) (err error) {
		if !isKept(line) || !bytes.HasSuffix(line, []byte("}\n")) {
			return nil
		}
		if file == nil { // not before, since opening may delete the oldest uses
			if file, _, err = openLast(w.Dir, keptLines, func(int) error { return nil }); err != nil {
				return err
			}
			kept = bufio.NewWriterSize(file, 256<<10)
		}
		_, err = kept.Write(appendStamped(kept.AvailableBuffer(), line, number, offset))
		return err
	})
	if file == nil {
		return err
	}
	return errors.Join(err, kept.Flush(), file.Close())
}

// openLast opens the last segment of a series for appending, or starts the next if that
// is full. It calls beforeDelete for each segment that must make room.
func openLast(dir string, s series, beforeDelete func(number int) error) (file *os.File, size int64, _ error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, 0, err
	}
	numbers, err := s.numbers(dir)
	if err != nil {
		return nil, 0, err
	}
	if len(numbers) == 0 {
		numbers = []int{1}
	} else if last := numbers[len(numbers)-1]; sizeOf(s.path(dir, last)) >= segmentSize {
		numbers = append(numbers, last+1)
	}
	for ; len(numbers) > maxSegments; numbers = numbers[1:] {
		if err := beforeDelete(numbers[0]); err != nil {
			return nil, 0, err
		}
		if err := os.Remove(s.path(dir, numbers[0])); err != nil {
			return nil, 0, err
		}
	}
	path := s.path(dir, numbers[len(numbers)-1])
	if file, err = os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_APPEND, 0o600); err != nil {
		return nil, 0, err
	}
	// Half a line, from a crash or a full disk, must not take the next with it.
	last, size := []byte{'\n'}, sizeOf(path)
	if size > 0 {
		_, err = file.ReadAt(last, size-1)
	}
	if err == nil && last[0] != '\n' {
		_, err = file.WriteString("\n")
	}
	if err != nil {
		return nil, 0, errors.Join(err, file.Close())
	}
	return file, size, nil
}

// Close frees the file, until the next Append.
func (w *Writer) Close() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.close()
}

func (w *Writer) close() (err error) {
	if w.file != nil {
		err = w.file.Close()
	}
	w.file, w.size = nil, 0
	return err
}

func sizeOf(path string) int64 {
	info, err := os.Stat(path)
	if err != nil {
		return 0
	}
	return info.Size()
}
