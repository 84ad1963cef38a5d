package plan

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/contract"
)

const workspaceKey = "agent.workspace"

func volume(name, target string) Mount { return Mount{Kind: Volume, Source: name, Target: target} }

// readOnlyVolume is one that another container fills. The reader's image adds nothing to it.
func readOnlyVolume(name, target string) Mount {
	return Mount{Kind: Volume, Source: name, Target: target, ReadOnly: true, NoCopy: true}
}

// ownVolumes returns the mounts of a `volumes` key.
func ownVolumes(prefix string, targets map[string]string) (mounts []Mount) {
	for _, name := range slices.Sorted(maps.Keys(targets)) {
		mounts = append(mounts, volume(prefix+name, targets[name]))
	}
	return mounts
}

// workspaceMounts returns the mounts that make up what c sees at contract.Workspace.
func workspaceMounts(c Container) []Mount {
	return slices.DeleteFunc(slices.Clone(c.Mounts), func(m Mount) bool { return !contract.InWorkspace(m.Target) })
}

// workspace returns the agent's mount at contract.Workspace.
func (p planner) workspace() (Mount, error) {
	if p.Plain && !p.cfg.Agent.Share {
		return Mount{Kind: Bind, Source: PlainWorkspace, Target: contract.Workspace}, nil
	}
	folder, err := p.resolveSource(workspaceKey, p.cfg.Agent.Workspace)
	if err != nil {
		return Mount{}, err
	}
	if info, err := os.Stat(folder); err != nil || !info.IsDir() {
		return Mount{}, p.cfg.Errorf(workspaceKey, "%s is not a folder; name the folder that the agent is to work in", folder)
	}
	if p.cfg.Agent.Share {
		return Mount{Kind: Bind, Source: folder, Target: contract.Workspace}, nil
	}
	return Mount{Kind: Volume, Source: WorkspaceVolume, Target: contract.Workspace, NoCopy: true}, nil
}

// inCopy returns the path within the workspace that a configured mount shows, if it shows
// the sandbox's own workspace in place of the user's folder.
func (p planner) inCopy(mount config.Mount) (relative string, ok bool) {
	if p.cfg.Agent.Share || mount.Unsafe || mount.Source == "" {
		return "", false
	}
	return locate(resolve(mount.Source), p.cfg.Agent.Workspace)
}

// configuredMounts returns the mounts of a container's `mounts` key. They are judged later, by check.
func (p planner) configuredMounts(container string, configured []config.Mount) (mounts []Mount, _ error) {
	for i, wanted := range configured {
		key := fmt.Sprintf("%s.mounts[%d]", configKey(container), i)
		var mount Mount
		var err error
		switch relative, inCopy := p.inCopy(wanted); {
		case !inCopy:
			mount.Kind = Bind
			mount.Source, err = p.resolveSource(key, wanted.Source)
		case relative == ".":
			mount, err = p.workspace()
		case p.Plain:
			err = p.cfg.Errorf(key, "plain Compose cannot mount a part of the workspace (%s) safely: "+
				"mount the whole workspace, or move that part out of it", relative)
		default:
			mount = Mount{Kind: Subpath, Source: filepath.ToSlash(relative)}
		}
		if err != nil {
			return nil, err
		}
		mount.Target, mount.ReadOnly = wanted.Target, wanted.ReadOnly
		mounts = append(mounts, mount)
	}
	return mounts, nil
}

// resolveSource refuses a missing source, for which Docker might make a folder owned by root.
func (p planner) resolveSource(key, source string) (string, error) {
	resolved, err := filepath.EvalSymlinks(source)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return "", p.cfg.Errorf(key, "%s does not exist; create it, or correct the path", source)
	case err != nil:
		return "", p.cfg.Errorf(key, "cannot mount %s: %v", source, err)
	}
	return resolved, nil
}

// HasSubpaths reports whether any mount is a Subpath.
func (s *Sandbox) HasSubpaths() bool {
	return slices.ContainsFunc(s.Containers, func(c Container) bool { return c.Env[contract.SubpathsVar] != "" })
}

// listSubpaths tells c's init what each Subpath must show. Docker Engine 20.10 has no volume
// subpaths, so such a mount is a bind of a path in the volume's folder, where the agent could
// put a link to any path of the host. The init starts nothing if the engine has followed one.
func (s *Sandbox) listSubpaths(c Container) {
	roots := map[string]string{}
	for _, mount := range c.Mounts {
		if mount.Kind == Subpath {
			roots[mount.Target] = path.Join("/", s.VolumeName(WorkspaceVolume), "_data", mount.Source)
		}
	}
	if len(roots) > 0 {
		c.Env[contract.SubpathsVar] = encode(roots)
	}
}

// locate returns the path from dir to name, if name is dir or lies under it. It
// compares files and not spellings, which differ where case is ignored.
func locate(name, dir string) (relative string, inside bool) {
	want, err := os.Stat(dir)
	if err != nil {
		return "", false
	}
	for ancestor := name; ; ancestor = filepath.Dir(ancestor) {
		if info, err := os.Stat(ancestor); err == nil && os.SameFile(info, want) {
			relative, err := filepath.Rel(ancestor, name)
			return relative, err == nil
		}
		if ancestor == filepath.Dir(ancestor) {
			return "", false
		}
	}
}

// within reports whether name is dir or lies under it, going by their spelling.
func within(name, dir string) bool {
	relative, err := filepath.Rel(dir, name)
	return err == nil && filepath.IsLocal(relative)
}
