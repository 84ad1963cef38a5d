package gateway

import (
	"io/fs"
	"strconv"
	"strings"
)

// heapLimit returns the size at which Go should collect harder, so that the
// kernel does not kill the container first. The rest of the container's memory is
// left for socket buffers. It returns false if the cgroup sets no limit.
func heapLimit(cgroup fs.FS) (int64, bool) {
	const unlimited = 1 << 60 // cgroup v1 reports a huge number where v2 says "max"
	for _, name := range []string{"memory.max", "memory/memory.limit_in_bytes"} {
		text, err := fs.ReadFile(cgroup, name)
		if err != nil {
			continue
		}
		limit, err := strconv.ParseInt(strings.TrimSpace(string(text)), 10, 64)
		if err == nil && limit > 0 && limit < unlimited {
			return limit / 4 * 3, true
		}
	}
	return 0, false
}
