package plan

import (
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/contract"
)

var (
	// ownTargets are Postern's mounts and files, which no other mount may cover.
	ownTargets = []string{contract.SystemBundle, "/tmp", "/dev", "/var/run", "/etc/passwd", "/etc/group", "/etc/resolv.conf"}
	// sealedTargets also admit no mount inside them.
	sealedTargets = []string{contract.SharedDir, contract.SharedDir + "-image", contract.RunDir, "/var" + contract.RunDir, "/proc", "/sys"}

	engineSocket = regexp.MustCompile(`^(docker|podman|containerd|buildkit|crio).*\.sock$`)
)

// declared is a mount that the configuration asks for. A volume has no Source.
type declared struct {
	config.Mount
	container, key string
}

// declaredMounts starts with the workspace.
func declaredMounts(cfg *config.Config) []declared {
	list := []declared{{config.Mount{Source: cfg.Agent.Workspace, Target: contract.Workspace}, Agent, workspaceKey}}
	add := func(container string, mounts []config.Mount, volumes map[string]string) {
		for i, mount := range mounts {
			list = append(list, declared{mount, container, fmt.Sprintf("%s.mounts[%d]", configKey(container), i)})
		}
		for _, name := range slices.Sorted(maps.Keys(volumes)) {
			list = append(list, declared{config.Mount{Target: volumes[name]}, container, configKey(container) + ".volumes." + name})
		}
	}
	add(Agent, cfg.Agent.Mounts, cfg.Agent.Volumes)
	for _, name := range cfg.ServiceNames() {
		add(name, cfg.Services[name].Mounts, cfg.Services[name].Volumes)
	}
	return list
}

// isLive reports whether d shows the host's own files, and not a volume or the sandbox's own workspace.
func (p planner) isLive(d declared) bool {
	if d.key == workspaceKey {
		return p.cfg.Agent.Share
	}
	_, inCopy := p.inCopy(d.Mount)
	return d.Source != "" && !inCopy
}

// Exposes reports whether a container would see the host's file name, an absolute path that need not exist.
func Exposes(cfg *config.Config, name string) bool {
	return slices.ContainsFunc(declaredMounts(cfg), func(d declared) bool {
		_, inside := locate(resolve(name), d.Source)
		return inside && planner{cfg: cfg}.isLive(d)
	})
}

// Override is a mount that is marked unsafe. Risk is "" if none is known.
type Override struct{ Text, Risk string }

// OpensEngine reports whether the mount shows a container engine's socket.
func (o Override) OpensEngine() bool { return strings.Contains(o.Risk, EngineSocket) }

// declaredMount judges both ends of a mount. Only its source can be marked unsafe.
func (k *checker) declaredMount(d declared) {
	if d.key != workspaceKey {
		k.target(d)
	}
	var risk, fix string
	if k.isLive(d) {
		risk, fix = k.liveRisk(d)
	} else if d.key == workspaceKey && !k.Plain { // the copy gets the folder's files
		risk, fix = k.protectedRisk(d)
	}
	switch {
	case d.Unsafe:
		text := fmt.Sprintf("%q is mounted at %q with the flag `unsafe`", d.Source, d.Target)
		if risk != "" {
			text += ", and can " + risk
		}
		k.overrides = append(k.overrides, Override{k.cfg.Errorf(d.key, "%s", text).Error(), risk})
	case risk != "" && d.key == workspaceKey:
		k.refuse(d.key, "working in %s would %s; %s", d.Source, risk, fix)
	case risk != "":
		k.refuse(d.key, "mounting %s would %s; %s (or accept the risk with the mount's flag `unsafe`, in postern.yaml)", d.Source, risk, fix)
	}
}

// target judges where a mount appears in its container.
func (k *checker) target(d declared) {
	own := slices.Concat(sealedTargets, ownTargets)
	if d.container == Agent {
		own = append(own, contract.Workspace, contract.Home)
	}
	for _, path := range own {
		if within(path, d.Target) || within(d.Target, path) && slices.Contains(sealedTargets, path) {
			k.refuse(d.key, "a mount at %s would cover or change %s, which Postern provides; choose a target such as /mnt/data", d.Target, path)
			return
		}
	}
	count := 0
	for _, mount := range k.sandbox.Container(d.container).Mounts {
		if mount.Target == d.Target {
			count++
		} else if mount.Kind == Subpath && within(d.Target, mount.Target) {
			// The engine makes the inner mount point before the init can check the outer mount.
			k.refuse(d.key, "%s lies in %s, which shows a part of the private copy; mount the whole workspace there, or choose another target", d.Target, mount.Target)
		}
	}
	if count > 1 {
		k.refuse(d.key, "something else is mounted at %s too; choose another target", d.Target)
	}
}

// liveRisk says what a bind gives away, if anything, and what to do instead.
func (k *checker) liveRisk(d declared) (risk, fix string) {
	for _, find := range []func(declared) (string, string){k.protectedRisk, k.secretRisk, k.folderRisk, k.swapRisk} {
		if risk, fix := find(d); risk != "" {
			return risk, fix
		}
	}
	return "", ""
}

func (k *checker) protectedRisk(d declared) (risk, fix string) {
	source := resolve(d.Source)
	const narrower = "name a folder that holds only the agent's work"
	for _, item := range k.protected {
		if item.exposedBy(source, d.ReadOnly) {
			return fmt.Sprintf("give the agent %s (%s)", item.What, item.Path), narrower
		}
	}
	if info, err := os.Stat(source); err == nil && info.Mode()&fs.ModeSocket != 0 && engineSocket.MatchString(info.Name()) {
		return "give the agent " + EngineSocket, narrower
	}
	return "", ""
}

// secretRisk looks for a secret's file.
func (k *checker) secretRisk(d declared) (risk, fix string) {
	sources := k.cfg.SecretSources()
	for _, name := range k.cfg.ValueNames() {
		file := sources[name].File
		if _, inside := locate(resolve(file), d.Source); file != "" && inside {
			return fmt.Sprintf("give the agent the value of %s (%s)", name, file), "move the file elsewhere"
		}
	}
	return "", ""
}

// folderRisk looks for a way around the private copy.
func (k *checker) folderRisk(d declared) (risk, fix string) {
	if _, contains := locate(resolve(k.cfg.Agent.Workspace), d.Source); contains && !k.cfg.Agent.Share {
		return "show the agent your own folder, ignored files included, beside its private copy", "name a folder that does not contain the workspace"
	}
	return "", ""
}

// swapRisk looks for a source that a container could replace with a link. The
// engine follows a source's path anew at each restart, when nothing judges it.
// The workspace takes no flag, so there the fault is the other mount's.
func (k *checker) swapRisk(d declared) (risk, fix string) {
	if d.key == workspaceKey {
		return "", ""
	}
	if k.cfg.Agent.Share && k.canSwap(d, k.declared[0]) {
		return "let the agent replace the workspace with a link to any folder of this machine", "add :ro, or name a folder beside the workspace"
	}
	for _, writer := range k.declared {
		if k.canSwap(writer, d) {
			return fmt.Sprintf("let the agent replace it with a link to any path of this machine, as it lies in %s (%s)", writer.Source, writer.key),
				"move it out of that folder, or use it where it is"
		}
	}
	return "", ""
}

// canSwap reports whether any step on the way to victim's source can be renamed
// through writer. A folder that is a mount point there cannot. A file can: its
// mount comes off when an editor on the host saves it.
func (k *checker) canSwap(writer, victim declared) bool {
	if !k.isLive(writer) || writer.ReadOnly {
		return false
	}
	return slices.ContainsFunc(trail(victim.Source), func(stop string) bool {
		relative, inside := locate(filepath.Dir(stop), writer.Source)
		if !inside || stop == "/" {
			return false
		}
		for step := path.Join(relative, filepath.Base(stop)); step != "."; step = path.Dir(step) {
			target := path.Join(writer.Target, step)
			info, err := os.Lstat(filepath.Join(writer.Source, step))
			pinned := err == nil && info.IsDir() && k.mountOver(writer.container, target).Target == target
			if !pinned && !k.mountOver(writer.container, path.Dir(target)).ReadOnly {
				return true
			}
		}
		return false
	})
}

// mountOver returns the innermost of a container's mounts that holds target.
func (k *checker) mountOver(container, target string) (innermost Mount) {
	for _, mount := range k.sandbox.Container(container).Mounts {
		if within(target, mount.Target) && len(mount.Target) > len(innermost.Target) {
			innermost = mount
		}
	}
	return innermost
}
