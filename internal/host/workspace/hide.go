package workspace

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/postern-sandbox/postern/internal/config"
)

// Hidden resolves agent.hide to paths from the workspace, sorted. Docker would
// create a missing mount point, and would follow a link that the agent planted to
// anywhere in the container, so only what really is in the workspace counts.
func Hidden(cfg *config.Config) ([]string, error) {
	root, err := filepath.EvalSymlinks(cfg.Agent.Workspace)
	if err != nil {
		return nil, cfg.Errorf("agent.workspace", "%v", err)
	}
	var hidden []string
	linked := make([]string, len(cfg.Agent.Hide))
	for i, name := range cfg.Agent.Hide {
		resolved, err := filepath.EvalSymlinks(filepath.Join(root, name))
		if errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR) {
			continue
		}
		if err != nil {
			return nil, cfg.Errorf(hideKey(i), "cannot hide %s: %s", name, quote(err.Error()))
		}
		switch relative, inside := Locate(resolved, root); {
		case relative == ".":
			return nil, cfg.Errorf(hideKey(i), "%s leads to the whole workspace; name a file or folder in it", name)
		case relative == name:
			hidden = append(hidden, name)
		case inside:
			linked[i] = relative
		}
	}
	// No mount holds a link in place, so the agent could choose what the next start hides.
	for i, actual := range linked {
		if actual != "" && !slices.ContainsFunc(hidden, func(name string) bool { return actual == name || below(actual, name) }) {
			return nil, cfg.Errorf(hideKey(i), "%s leads through a symbolic link, which the agent could point elsewhere; "+
				"add the real path, %s, to agent.hide", cfg.Agent.Hide[i], quote(actual))
		}
	}
	slices.Sort(hidden)
	return slices.Compact(hidden), nil
}

func hideKey(i int) string { return fmt.Sprintf("agent.hide[%d]", i) }
