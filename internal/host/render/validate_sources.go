package render

import (
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"

	"github.com/compose-spec/compose-go/v2/types"
	"github.com/postern-sandbox/postern/internal/host/workspace"
)

var engineSocket = regexp.MustCompile(`^(docker|podman|containerd|buildkit|crio).*\.sock$`)

// risk says what the source of a mount gives away, if anything, and what to do instead.
func (v *validator) risk(d declared) (risk, fix string) {
	source := resolve(d.Source)
	const narrower = "name a folder that holds only the agent's work"
	for _, item := range v.protected {
		if item.exposedBy(source, d.ReadOnly) {
			return fmt.Sprintf("give the agent %s (%s)", item.What, item.Path), narrower
		}
	}
	if info, err := os.Stat(source); err == nil && info.Mode()&fs.ModeSocket != 0 && engineSocket.MatchString(info.Name()) {
		return "give the agent " + EngineSocket, narrower
	}
	if risk, fix := v.secretRisk(d); risk != "" {
		return risk, fix
	}
	return v.swapRisk(d)
}

// secretRisk looks for a secret's file that no mask covers.
func (v *validator) secretRisk(d declared) (risk, fix string) {
	sources := v.cfg.SecretSources()
	for _, name := range v.cfg.ValueNames() {
		file := sources[name].File
		if file == "" {
			continue
		}
		relative, inside := workspace.Locate(resolve(file), d.Source)
		if !inside || isMask(v.mountOver(d.service, path.Join(d.Target, relative))) {
			continue
		}
		fix := "move the file elsewhere"
		if d.key == workspaceKey {
			fix += ", or add " + relative + " to agent.hide"
		}
		return fmt.Sprintf("give the agent the value of %s (%s)", name, file), fix
	}
	return "", ""
}

// swapRisk looks for a source that a container could replace with a link. The
// engine follows a source's path anew at each restart, when nothing judges it.
// The workspace takes no flag, so there the fault is the other mount's.
func (v *validator) swapRisk(d declared) (risk, fix string) {
	if d.key == workspaceKey {
		return "", ""
	}
	if v.canSwap(d, v.declared[0]) {
		return "let the agent replace the workspace with a link to any folder of this machine", "add :ro, or name a folder beside the workspace"
	}
	for _, writer := range v.declared {
		if v.canSwap(writer, d) {
			return fmt.Sprintf("let the agent replace it with a link to any path of this machine, as it lies in %s (%s)", writer.Source, writer.key),
				"move it out of that folder, or use it where it is"
		}
	}
	return "", ""
}

// canSwap reports whether any step on the way to victim's source can be renamed
// through writer. A folder that is a mount point there cannot. A file can: its
// mount comes off when an editor on the host saves it.
func (v *validator) canSwap(writer, victim declared) bool {
	if writer.Source == "" || writer.ReadOnly {
		return false
	}
	return slices.ContainsFunc(trail(victim.Source), func(stop string) bool {
		relative, inside := workspace.Locate(filepath.Dir(stop), writer.Source)
		if !inside || stop == "/" {
			return false
		}
		for step := path.Join(relative, filepath.Base(stop)); step != "."; step = path.Dir(step) {
			target := path.Join(writer.Target, step)
			info, err := os.Lstat(filepath.Join(writer.Source, step))
			pinned := err == nil && info.IsDir() && v.mountOver(writer.service, target).Target == target
			if !pinned && !v.mountOver(writer.service, path.Dir(target)).ReadOnly {
				return true
			}
		}
		return false
	})
}

// mountOver returns the innermost of a service's mounts that holds target.
func (v *validator) mountOver(service, target string) (innermost types.ServiceVolumeConfig) {
	for _, mount := range v.project.Services[service].Volumes {
		if within(target, mount.Target) && len(mount.Target) > len(innermost.Target) {
			innermost = mount
		}
	}
	return innermost
}
