package agent

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/moby/sys/mountinfo"

	"github.com/postern-sandbox/postern/internal/contract"
)

// checkSubpaths fails unless each mount that contract.SubpathsVar lists shows the part of the
// private copy that it should. Every init calls it before it touches any mount.
func checkSubpaths() error {
	text := os.Getenv(contract.SubpathsVar)
	if text == "" {
		return nil
	}
	var roots map[string]string
	if err := json.Unmarshal([]byte(text), &roots); err != nil {
		return fmt.Errorf("read $%s: %w", contract.SubpathsVar, err)
	}
	mounts, err := mountinfo.GetMounts(nil)
	if err != nil {
		return err
	}
	for target, root := range roots {
		if resolved, err := filepath.EvalSymlinks(target); err != nil || !isMountOf(mounts, resolved, root) {
			return fmt.Errorf("the mount at %s is not the configured part of the private copy, so nothing was started: "+
				"its source is or lies behind a symbolic link; put the file or folder itself there", target)
		}
	}
	return nil
}

// isMountOf reports whether the topmost mount at target has a source that ends with root.
func isMountOf(mounts []*mountinfo.Info, target, root string) bool {
	matches := false
	for _, mount := range mounts {
		if mount.Mountpoint == target {
			matches = strings.HasSuffix(mount.Root, root)
		}
	}
	return matches
}
