package workspace

import (
	"cmp"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"slices"
	"unicode/utf8"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/contract"
)

// wish asks for a guard on a path of the host, wherever the agent sees it.
type wish struct {
	kind contract.GuardKind
	path string
}

// Guards returns the mounts to lay over the workspace and agent.mounts, each after
// its parents. Any other container that sees those files needs the same ones.
// Without git, the list does not depend on what repositories there are.
func Guards(cfg *config.Config, git bool) ([]contract.Guard, error) {
	return guardsOver(cfg, viewsOf(cfg), git)
}

// SidecarGuards is Guards for the mounts of a sidecar.
func SidecarGuards(cfg *config.Config, name string, git bool) ([]contract.Guard, error) {
	if len(cfg.Services[name].Mounts) == 0 {
		return nil, nil
	}
	return guardsOver(cfg, viewsThrough(cfg.Services[name].Mounts), git)
}

func guardsOver(cfg *config.Config, views []view, git bool) ([]contract.Guard, error) {
	wishes, err := wishesOf(cfg, viewsOf(cfg))
	if err != nil {
		return nil, err
	}
	if git {
		wishes = append(wishes, gitWishes(viewsOf(cfg))...)
	}
	var guards []contract.Guard
	for _, w := range wishes {
		source, err := filepath.EvalSymlinks(w.path)
		if err != nil {
			continue // Docker would create it, and as root
		}
		info, err := os.Stat(source)
		if err != nil {
			continue
		}
		for _, v := range views {
			placed := v.place(contract.Guard{Kind: w.kind, Source: source, IsDir: info.IsDir()})
			if len(placed) > 0 && !utf8.ValidString(source) {
				return nil, fmt.Errorf("%s needs a mount, and Docker takes only names in UTF-8; rename it", quote(source))
			}
			guards = append(guards, slices.DeleteFunc(placed, func(g contract.Guard) bool { return v.covered(g.Target, views) })...)
		}
	}
	return prune(guards), nil
}

// Verify fails if a guard's source is no longer where Guards found it. An agent that
// was still running then could have put a link there, which Docker would follow.
func Verify(guards []contract.Guard) error {
	for _, g := range guards {
		if resolved, err := filepath.EvalSymlinks(g.Source); err != nil || resolved != g.Source {
			return fmt.Errorf("%s was moved or replaced by a link while the sandbox was starting; check it, and run `postern up` again",
				quote(g.Source))
		}
	}
	return nil
}

// wishesOf lists what the configuration itself needs guarded.
func wishesOf(cfg *config.Config, views []view) ([]wish, error) {
	hidden, err := Hidden(cfg)
	if err != nil {
		return nil, err
	}
	var wishes []wish
	for _, name := range hidden {
		wishes = append(wishes, wish{contract.Hidden, filepath.Join(cfg.Agent.Workspace, name)})
	}
	if cfg.File != "" {
		wishes = append(wishes, wish{contract.ReadOnly, cfg.File})
	}
	for _, use := range cfg.Plugins {
		if use.Dir == "" {
			continue
		}
		if _, holdsWork := Locate(views[0].source, use.Dir); !holdsWork {
			wishes = append(wishes, wish{contract.ReadOnly, use.Dir})
		}
		wishes = append(wishes, wish{contract.ReadOnly, filepath.Join(use.Dir, "plugin.yaml")})
	}
	return wishes, nil
}

// place returns the guard as this view needs it, if it does, and a pin for each of its parents.
func (v view) place(g contract.Guard) []contract.Guard {
	if v.readOnly && g.Kind != contract.Hidden {
		return nil
	}
	if _, isPart := Locate(v.source, g.Source); isPart {
		if g.Kind != contract.ReadOnly {
			return nil // it is a mount point already, and the user asked to see it
		}
		info, err := os.Stat(v.source)
		return []contract.Guard{{Kind: g.Kind, Source: v.source, Target: v.target, IsDir: err == nil && info.IsDir()}}
	}
	relative, inside := Locate(g.Source, v.source)
	if !inside {
		return nil
	}
	g.Target = path.Join(v.target, relative)
	guards := []contract.Guard{g}
	for parent := path.Dir(relative); parent != "." && !v.readOnly; parent = path.Dir(parent) {
		guards = append(guards, contract.Guard{
			Kind: contract.Pinned, Source: filepath.Join(v.source, parent), Target: path.Join(v.target, parent), IsDir: true,
		})
	}
	return guards
}

// covered reports whether another view is mounted over this view's target.
func (v view) covered(target string, views []view) bool {
	return slices.ContainsFunc(views, func(other view) bool {
		return below(other.target, v.target) && (target == other.target || below(target, other.target))
	})
}

// prune sorts guards, and drops those that a stronger one, there or above, makes needless.
func prune(guards []contract.Guard) []contract.Guard {
	strength := map[contract.GuardKind]int{contract.Pinned: 0, contract.ReadOnly: 1, contract.Hidden: 2}
	slices.SortFunc(guards, func(a, b contract.Guard) int {
		return cmp.Or(cmp.Compare(a.Target, b.Target), strength[b.Kind]-strength[a.Kind])
	})
	var kept []contract.Guard
	for _, g := range guards {
		if !slices.ContainsFunc(kept, func(k contract.Guard) bool {
			return k.Target == g.Target || (below(g.Target, k.Target) && k.Kind != contract.Pinned && strength[k.Kind] >= strength[g.Kind])
		}) {
			kept = append(kept, g)
		}
	}
	return kept
}
