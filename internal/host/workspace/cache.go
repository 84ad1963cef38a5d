package workspace

import (
	"bytes"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/crypto/argon2"
	"golang.org/x/sys/unix"

	"github.com/postern-sandbox/postern/internal/atomicfile"
)

const (
	// minCachedValue is the length below which a value may be a password that could be
	// guessed. With one of those, no cache is kept.
	minCachedValue = 20
	// settleTime is the coarsest tick of a file system's clock. A file changed more
	// lately could change again and keep its ctime.
	settleTime = 2 * time.Second
	// cacheFormat changes with the layout, and with what a scan looks for.
	cacheFormat = "postern scan 1\n"
	saltSize    = 16
	checkSize   = 4
	headerSize  = len(cacheFormat) + saltSize + checkSize
)

// cleanFiles remembers which files held no secret, in 8 bytes for each. To tell that
// the values have changed, it keeps 32 bits of a slow, salted hash of them all, which
// countless other values share. A nil *cleanFiles remembers nothing.
type cleanFiles struct {
	file    string
	header  []byte
	settled time.Time
	before  []uint64 // sorted

	mu  sync.Mutex
	now []uint64
}

func loadCleanFiles(file string, values []string, now time.Time) *cleanFiles {
	if file == "" {
		return nil
	}
	if slices.ContainsFunc(values, func(value string) bool { return len(value) < minCachedValue }) {
		_ = os.Remove(file) // of other values, if there is one
		return nil
	}
	stored, _ := os.ReadFile(file) // without it the scan is only slower
	salt := []byte(rand.Text()[:saltSize])
	if len(stored) >= headerSize {
		salt = stored[len(cacheFormat):][:saltSize]
	}
	check := argon2.IDKey([]byte(strings.Join(values, "\x00")), salt, 2, 19<<10, 1, checkSize)
	c := &cleanFiles{file: file, header: slices.Concat([]byte(cacheFormat), salt, check), settled: now.Add(-settleTime)}
	if rest, ok := bytes.CutPrefix(stored, c.header); ok {
		for ; len(rest) >= 8; rest = rest[8:] {
			c.before = append(c.before, binary.BigEndian.Uint64(rest))
		}
	}
	return c
}

// version stands for one content of one file. No program can set a ctime.
func version(stat *unix.Stat_t) uint64 {
	fields := make([]byte, 0, 40)
	for _, field := range []int64{int64(stat.Dev), int64(stat.Ino), stat.Size, stat.Ctim.Nano(), stat.Mtim.Nano()} {
		fields = binary.BigEndian.AppendUint64(fields, uint64(field))
	}
	sum := sha256.Sum256(fields)
	return binary.BigEndian.Uint64(sum[:])
}

func (c *cleanFiles) has(stat *unix.Stat_t) bool {
	if c == nil {
		return false
	}
	_, found := slices.BinarySearch(c.before, version(stat))
	return found
}

func (c *cleanFiles) add(stat *unix.Stat_t) {
	if c == nil || stat.Ctim.Nano() >= c.settled.UnixNano() {
		return
	}
	key := version(stat)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.now = append(c.now, key)
}

// save keeps only the files that this scan saw.
func (c *cleanFiles) save() error {
	if c == nil {
		return nil
	}
	slices.Sort(c.now)
	if len(c.now) > 0 && slices.Equal(c.now, c.before) {
		return nil
	}
	data := c.header
	for _, key := range c.now {
		data = binary.BigEndian.AppendUint64(data, key)
	}
	return atomicfile.Write(c.file, data, 0o600)
}
