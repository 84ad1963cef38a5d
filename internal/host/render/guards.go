package render

import (
	"slices"

	"github.com/compose-spec/compose-go/v2/types"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/host/workspace"
)

// withGuards lays the workspace's guards over binds, and returns both. A portable
// project gets none for git, since it is written before the workspace is filled.
func withGuards(cfg *config.Config, opts Options, binds []types.ServiceVolumeConfig) ([]types.ServiceVolumeConfig, []contract.Guard, error) {
	guards, err := workspace.Guards(cfg, !opts.Portable)
	if err != nil {
		return nil, nil, err
	}
	binds, err = layGuards(cfg, opts, binds, guards)
	return append(binds, haltVolume(guards)...), guards, err
}

// haltVolume returns the mount that an init needs to watch guards, if it needs one.
func haltVolume(guards []contract.Guard) []types.ServiceVolumeConfig {
	if !slices.ContainsFunc(guards, func(g contract.Guard) bool { return g.Kind == contract.Hidden }) {
		return nil
	}
	return []types.ServiceVolumeConfig{volume("", contract.HaltDir)}
}

func layGuards(cfg *config.Config, opts Options, binds []types.ServiceVolumeConfig, guards []contract.Guard) ([]types.ServiceVolumeConfig, error) {
	var masks []types.ServiceVolumeConfig
	for _, g := range guards {
		existing := slices.IndexFunc(binds, func(b types.ServiceVolumeConfig) bool { return b.Target == g.Target })
		switch {
		case g.Kind == contract.Hidden && g.IsDir:
			masks = append(masks, types.ServiceVolumeConfig{Type: types.VolumeTypeTmpfs, Target: g.Target, ReadOnly: true})
		case g.Kind == contract.Hidden:
			masks = append(masks, bind("/dev/null", g.Target, true))
		case existing >= 0: // a declared mount that is part of something read-only
			binds[existing].ReadOnly = true
		default:
			added := []types.ServiceVolumeConfig{bind(g.Source, g.Target, g.Kind == contract.ReadOnly)}
			if opts.Portable {
				if err := makeRelative(added, cfg.Dir); err != nil {
					return nil, err
				}
			}
			binds = append(binds, added...)
		}
	}
	return append(binds, masks...), nil
}

// anchorFiles has each file that a guard makes read-only mounted from its anchor in dir.
func (p *Project) anchorFiles(cfg *config.Config, dir string) (err error) {
	p.Anchors = workspace.Anchors{}
	for name, service := range p.Services {
		declared := cfg.Services[name].Mounts
		if name == Agent || name == Dind {
			declared = cfg.Agent.Mounts
		}
		for i, mount := range service.Volumes {
			guarded := slices.ContainsFunc(p.Guards, func(g contract.Guard) bool {
				return g.Kind == contract.ReadOnly && !g.IsDir && g.Source == mount.Source
			})
			if dir == "" || !guarded || slices.ContainsFunc(declared, func(m config.Mount) bool { return m.Target == mount.Target }) {
				continue
			}
			if service.Volumes[i].Source, err = p.Anchors.Add(dir, mount.Source); err != nil {
				return err
			}
		}
	}
	return nil
}
