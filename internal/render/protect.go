package render

import (
	"os"
	"path/filepath"

	"github.com/postern-sandbox/postern/internal/config"
)

// Protected is a file or folder of the host that the agent must not see. It need not exist.
type Protected struct {
	Path string
	// What names it in a refusal, such as "the Docker engine's socket".
	What string
}

// Exposes reports whether the agent would see name, an absolute path that need
// not exist, through the workspace or agent.mounts. It disregards agent.hide.
func Exposes(cfg *config.Config, name string) bool {
	name = resolve(name)
	_, exposed := locate(name, cfg.Agent.Workspace)
	for _, mount := range cfg.Agent.Mounts {
		_, inside := locate(name, mount.Source)
		exposed = exposed || inside
	}
	return exposed
}

// checkSource refuses a mount that exposes something protected, or a secret's
// file that masks do not cover.
func checkSource(cfg *config.Config, key, source string, protected []Protected, masks []mask) error {
	for _, item := range protected {
		resolved := resolve(item.Path)
		_, holds := locate(resolved, source)
		_, holdsLink := locate(item.Path, source) // which the agent could point elsewhere
		_, isPart := locate(source, resolved)
		if holds || holdsLink || isPart {
			return cfg.Errorf(key, "mounting %s would give the agent %s (%s); name a folder that holds only the agent's work",
				source, item.What, item.Path)
		}
	}
	sources := cfg.SecretSources()
	for _, name := range cfg.ValueNames() {
		file := sources[name].File
		if file == "" {
			continue
		}
		relative, inside := locate(resolve(file), source)
		if !inside || masked(relative, masks) {
			continue
		}
		fix := "move the file elsewhere"
		if key == "agent.workspace" {
			fix += ", or add " + relative + " to agent.hide"
		}
		return cfg.Errorf(key, "mounting %s would give the agent the value of %s (%s); %s", source, name, file, fix)
	}
	return nil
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

// resolve follows symbolic links in as much of name as exists.
func resolve(name string) string {
	if resolved, err := filepath.EvalSymlinks(name); err == nil {
		return resolved
	}
	if parent := filepath.Dir(name); parent != name {
		return filepath.Join(resolve(parent), filepath.Base(name))
	}
	return name
}
