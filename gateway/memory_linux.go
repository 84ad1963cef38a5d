package gateway

import (
	"io/fs"
	"os"
	"runtime/debug"
	"strconv"
	"strings"

	"github.com/postern-sandbox/postern/gateway/internal/core"
	"github.com/postern-sandbox/postern/internal/contract"
)

// heapLimited reads the container's memory limit with each setup, because the host raises it for one that needs more.
type heapLimited struct{ *core.Gateway }

func (g heapLimited) Apply(setup contract.Setup) error {
	if limit, ok := heapLimit(os.DirFS("/sys/fs/cgroup")); ok && os.Getenv("GOMEMLIMIT") == "" {
		debug.SetMemoryLimit(limit)
	}
	return g.Gateway.Apply(setup)
}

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
