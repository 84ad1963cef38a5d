package quota

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/postern-sandbox/postern/internal/policy"
)

// count is one rule's use. Its file is a row of 8-byte big-endian cells: the bytes
// uploaded, and then the times of recent requests in nanoseconds, in any order. A change
// writes one cell, so that a crash cannot leave half of it.
type count struct {
	path     string
	uploaded int64
	requests []request // those of the last minute, the oldest first
	// unused lists the cells of older requests.
	unused []int64
}

type request struct {
	at   time.Time
	cell int64
}

const cellSize = 8

func loadCount(dir, key string, now time.Time) (*count, error) {
	c := &count{path: filepath.Join(dir, fmt.Sprintf("v1-%x", sha256.Sum256([]byte(key))))}
	data, err := os.ReadFile(c.path)
	if errors.Is(err, fs.ErrNotExist) {
		return c, os.MkdirAll(dir, 0o700)
	}
	for cell := range int64(len(data) / cellSize) {
		value := int64(binary.BigEndian.Uint64(data[cell*cellSize:]))
		if cell == 0 {
			c.uploaded = value
		} else { // the clock may have been set back since
			c.requests = append(c.requests, request{time.Unix(0, min(value, now.UnixNano())), cell})
		}
	}
	slices.SortFunc(c.requests, func(a, b request) int { return a.at.Compare(b.at) })
	return c, err
}

func (c *count) expire(now time.Time) {
	for len(c.requests) > 0 && now.Sub(c.requests[0].at) >= time.Minute {
		c.unused, c.requests = append(c.unused, c.requests[0].cell), c.requests[1:]
	}
}

func (c *count) addRequest(now time.Time) error {
	if len(c.unused) == 0 {
		c.unused = append(c.unused, int64(len(c.requests))+1)
	}
	cell := c.unused[0]
	if err := c.store(cell, now.UnixNano()); err != nil {
		return err
	}
	c.unused, c.requests = c.unused[1:], append(c.requests, request{now, cell})
	return nil
}

func (c *count) addUpload(quota *policy.Quota, size int64) error {
	if quota.UploadTotal == 0 {
		return nil
	}
	if err := c.store(0, c.uploaded+size); err != nil {
		return err
	}
	c.uploaded += size
	return nil
}

func (c *count) store(cell, value int64) error {
	file, err := os.OpenFile(c.path, os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	_, err = file.WriteAt(binary.BigEndian.AppendUint64(nil, uint64(value)), cell*cellSize)
	return errors.Join(err, file.Close())
}
