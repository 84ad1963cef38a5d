package render

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"

	"github.com/compose-spec/compose-go/v2/types"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/contract"
)

var (
	// ownTargets are Postern's mounts and files, which no other mount may cover.
	ownTargets = []string{contract.Workspace, contract.Home, contract.SystemBundle, "/tmp", "/var/run", "/etc/passwd",
		"/etc/group", "/etc/resolv.conf"}
	// sealedTargets also admit no mount inside them.
	sealedTargets = []string{contract.SharedDir, contract.RunDir, "/var" + contract.RunDir, "/proc", "/sys"}
)

// hostMounts returns the workspace, agent.mounts and the masks of agent.hide.
// Sources are given after symbolic links, as they were judged.
func hostMounts(cfg *config.Config, opts Options) ([]types.ServiceVolumeConfig, error) {
	workspace, err := resolveSource(cfg, "agent.workspace", cfg.Agent.Workspace)
	if err != nil {
		return nil, err
	}
	if info, err := os.Stat(workspace); err != nil || !info.IsDir() {
		return nil, cfg.Errorf("agent.workspace", "%s is not a folder; name the folder that the agent is to work in", workspace)
	}
	masks, err := findMasks(cfg, workspace)
	if err != nil {
		return nil, err
	}
	if err := checkSource(cfg, "agent.workspace", workspace, opts.Protected, masks); err != nil {
		return nil, err
	}
	mounts := []types.ServiceVolumeConfig{bind(workspace, contract.Workspace, false)}

	for i, mount := range cfg.Agent.Mounts {
		key := fmt.Sprintf("agent.mounts[%d]", i)
		source, err := resolveSource(cfg, key, mount.Source)
		if err != nil {
			return nil, err
		}
		if err := checkSource(cfg, key, source, opts.Protected, nil); err != nil {
			return nil, err
		}
		if err := checkTarget(cfg, i, masks); err != nil {
			return nil, err
		}
		mounts = append(mounts, bind(source, mount.Target, mount.ReadOnly))
	}
	if opts.Portable {
		if err := makeRelative(mounts, cfg.Dir); err != nil {
			return nil, err
		}
	}
	for _, mask := range masks {
		mounts = append(mounts, mask.mount())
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

// checkTarget judges where agent.mounts[i] appears in the container.
func checkTarget(cfg *config.Config, i int, masks []mask) error {
	key, target := fmt.Sprintf("agent.mounts[%d]", i), path.Clean(cfg.Agent.Mounts[i].Target)
	for _, own := range slices.Concat(ownTargets, sealedTargets) {
		if within(own, target) || (within(target, own) && slices.Contains(sealedTargets, own)) {
			return cfg.Errorf(key, "a mount at %s would cover or change %s, which Postern provides; choose a target such as /mnt/data",
				target, own)
		}
	}
	for _, mask := range masks {
		if within(target, mask.target()) || within(mask.target(), target) {
			return cfg.Errorf(key, "a mount at %s overlaps %s, which agent.hide covers; choose another target", target, mask.target())
		}
	}
	for j, earlier := range cfg.Agent.Mounts[:i] {
		if path.Clean(earlier.Target) == target {
			return cfg.Errorf(key, "agent.mounts[%d] is already mounted at %s; choose another target", j, target)
		}
	}
	return nil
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
