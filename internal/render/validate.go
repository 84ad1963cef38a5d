package render

import (
	"errors"
	"slices"

	"github.com/postern-sandbox/postern/internal/config"
)

// validator judges a finished project, whatever put each part there.
type validator struct {
	project   *Project
	cfg       *config.Config
	protected []Protected
	// declared starts with the workspace.
	declared []declared
	faults   []error
}

// validate returns every refusal, and fills p.Overrides.
func (p *Project) validate(cfg *config.Config, protected []Protected) error {
	v := &validator{project: p, cfg: cfg, protected: slices.Concat(protected, systemPaths()), declared: declaredMounts(cfg)}
	p.Overrides = nil
	for _, d := range v.declared {
		v.declaredMount(d)
	}
	for _, name := range p.ServiceNames() {
		if !v.mounts(p.Services[name]) {
			v.refuse(configKey(name)+".volumes", "holds a mount that the configuration does not ask for")
		}
	}
	return errors.Join(v.faults...)
}

func (v *validator) refuse(key, format string, args ...any) {
	v.faults = append(v.faults, v.cfg.Errorf(key, format, args...))
}

// configKey is where postern.yaml describes a service.
func configKey(service string) string {
	if service == Agent || service == Gateway {
		return service
	}
	return "services." + service
}
