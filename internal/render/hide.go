package render

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/compose-spec/compose-go/v2/types"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/contract"
)

// mask makes a file or folder of the workspace look empty.
type mask struct {
	relative string // to the workspace, and free of symbolic links
	isDir    bool
}

func (m mask) target() string { return path.Join(contract.Workspace, m.relative) }

func (m mask) mount() types.ServiceVolumeConfig {
	if m.isDir {
		return types.ServiceVolumeConfig{Type: types.VolumeTypeTmpfs, Target: m.target(), ReadOnly: true}
	}
	return bind("/dev/null", m.target(), true)
}

// findMasks resolves agent.hide. Docker would create a missing mount point in
// the workspace, and would follow a link that the agent planted to anywhere in
// the container, so only what really is in the workspace gets a mask.
func findMasks(cfg *config.Config, workspace string) ([]mask, error) {
	var found []mask
	for i, name := range cfg.Agent.Hide {
		key := fmt.Sprintf("agent.hide[%d]", i)
		resolved, err := filepath.EvalSymlinks(filepath.Join(workspace, name))
		if errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR) {
			continue
		}
		var info fs.FileInfo
		if err == nil {
			info, err = os.Stat(resolved)
		}
		if err != nil {
			return nil, cfg.Errorf(key, "cannot hide %s: %v", name, err)
		}
		relative, inside := locate(resolved, workspace)
		if relative == "." {
			return nil, cfg.Errorf(key, "%s leads to the whole workspace; name a file or folder in it", name)
		}
		if inside {
			found = append(found, mask{relative: relative, isDir: info.IsDir()})
		}
	}

	// Nothing can be mounted inside a read-only mask, and nothing need be.
	slices.SortFunc(found, func(a, b mask) int { return strings.Compare(a.relative, b.relative) })
	var masks []mask
	for _, candidate := range found {
		if !masked(candidate.relative, masks) {
			masks = append(masks, candidate)
		}
	}
	return masks, nil
}

func masked(relative string, masks []mask) bool {
	return slices.ContainsFunc(masks, func(m mask) bool { return within(relative, m.relative) })
}
