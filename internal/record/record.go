// Package record keeps the gateway's log in a folder, within a bound, and reads it back.
// Readers take the files, so that none can hold the writer up.
package record

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync"
)

const (
	// Dir is the record's folder, in the gateway's state.
	Dir = "events"
	// A segment's name holds its format's version, and its number.
	segmentName = "v1-%010d.jsonl"
	segmentSize = 8 << 20
	maxSegments = 8
)

// Writer appends lines. It is safe for concurrent use.
type Writer struct {
	Dir string
	// Failed is told when lines begin to be lost.
	Failed func(error)

	mu     sync.Mutex
	file   *os.File
	size   int64
	losing bool
}

// Write takes one whole line. A record that cannot be written stops no traffic, so it never fails.
func (w *Writer) Write(line []byte) (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	err := w.append(line)
	if err != nil && !w.losing {
		w.Failed(err)
	}
	w.losing = err != nil
	return len(line), nil
}

func (w *Writer) append(line []byte) error {
	if w.file == nil || w.size >= segmentSize {
		if err := errors.Join(w.close(), w.open()); err != nil {
			return err
		}
	}
	n, err := w.file.Write(line)
	if w.size += int64(n); err != nil {
		return errors.Join(err, w.close())
	}
	return nil
}

// open goes on with the last segment, or starts the next if that is full.
func (w *Writer) open() error {
	if err := os.MkdirAll(w.Dir, 0o700); err != nil {
		return err
	}
	numbers, err := segments(w.Dir)
	if err != nil {
		return err
	}
	if len(numbers) == 0 {
		numbers = []int{1}
	} else if last := numbers[len(numbers)-1]; sizeOf(segmentPath(w.Dir, last)) >= segmentSize {
		numbers = append(numbers, last+1)
	}
	for ; len(numbers) > maxSegments; numbers = numbers[1:] {
		if err := os.Remove(segmentPath(w.Dir, numbers[0])); err != nil {
			return err
		}
	}
	path := segmentPath(w.Dir, numbers[len(numbers)-1])
	if w.file, err = os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_APPEND, 0o600); err != nil {
		return err
	}
	// Half a line, from a crash or a full disk, must not take the next with it.
	last := []byte{'\n'}
	if w.size = sizeOf(path); w.size > 0 {
		_, err = w.file.ReadAt(last, w.size-1)
	}
	if err == nil && last[0] != '\n' {
		_, err = w.file.WriteString("\n")
	}
	if err != nil {
		return errors.Join(err, w.close())
	}
	return nil
}

// Close frees the file, until the next Write.
func (w *Writer) Close() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.close()
}

func (w *Writer) close() (err error) {
	if w.file != nil {
		err, w.file = w.file.Close(), nil
	}
	return err
}

func sizeOf(path string) int64 {
	info, err := os.Stat(path)
	if err != nil {
		return 0
	}
	return info.Size()
}

func segmentPath(dir string, number int) string {
	return filepath.Join(dir, fmt.Sprintf(segmentName, number))
}

// segments returns their numbers, ascending.
func segments(dir string) (numbers []int, _ error) {
	entries, err := os.ReadDir(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	for _, entry := range entries {
		var number int
		if _, err := fmt.Sscanf(entry.Name(), segmentName, &number); err == nil {
			numbers = append(numbers, number)
		}
	}
	slices.Sort(numbers)
	return numbers, err
}
