package render

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/compose-spec/compose-go/v2/types"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/contract"
)

// hostMounts returns the workspace and agent.mounts.
// Sources are given after symbolic links. The validator judges them.
func hostMounts(cfg *config.Config, opts Options) ([]types.ServiceVolumeConfig, error) {
	workspace, err := resolveSource(cfg, "agent.workspace", cfg.Agent.Workspace)
	if err != nil {
		return nil, err
	}
	if info, err := os.Stat(workspace); err != nil || !info.IsDir() {
		return nil, cfg.Errorf("agent.workspace", "%s is not a folder; name the folder that the agent is to work in", workspace)
	}
	mounts := []types.ServiceVolumeConfig{bind(workspace, contract.Workspace, false)}

	for i, mount := range cfg.Agent.Mounts {
		key := fmt.Sprintf("agent.mounts[%d]", i)
		source, err := resolveSource(cfg, key, mount.Source)
		if err != nil {
			return nil, err
		}
		mounts = append(mounts, bind(source, mount.Target, mount.ReadOnly))
	}
	if opts.Portable {
		if err := makeRelative(mounts, cfg.Dir); err != nil {
			return nil, err
		}
	}
	return mounts, nil
}

func bind(source, target string, readOnly bool) types.ServiceVolumeConfig {
	return types.ServiceVolumeConfig{Type: types.VolumeTypeBind, Source: source, Target: target, ReadOnly: readOnly}
}

// resolveSource refuses a missing source, for which Docker might make a folder owned by root.
func resolveSource(cfg *config.Config, key, source string) (string, error) {
	resolved, err := filepath.EvalSymlinks(source)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return "", cfg.Errorf(key, "%s does not exist; create it, or correct the path", source)
	case err != nil:
		return "", cfg.Errorf(key, "cannot mount %s: %v", source, err)
	}
	return resolved, nil
}

// makeRelative starts each source at dir, and with "./" as docker-compose 1.29 needs.
func makeRelative(binds []types.ServiceVolumeConfig, dir string) error {
	dir, err := filepath.EvalSymlinks(dir)
	if err != nil {
		return err
	}
	for i := range binds {
		relative, err := filepath.Rel(dir, binds[i].Source)
		if err != nil {
			return err
		}
		binds[i].Source = "./" + relative
	}
	return nil
}

// within reports whether name is dir or lies under it, going by their spelling.
func within(name, dir string) bool {
	relative, err := filepath.Rel(dir, name)
	return err == nil && filepath.IsLocal(relative)
}
