package image

import (
	"context"
	"fmt"
	"strings"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/contract"
)

// SidecarSpec returns the Spec of a sidecar. Its image is made as an agent's is,
// since it too starts under Postern's init, and so the two share a cache.
func SidecarSpec(c *config.Config, name string) Spec {
	if name == contract.DindPeer {
		spec := Spec{Name: c.Name, Sidecar: name, Image: c.Docker.Image}
		if spec.Image == "" {
			spec.Image, spec.Substitute = config.DefaultDockerImage, []string{"docker.io", "procps"}
		}
		return spec
	}
	s := c.Services[name]
	return Spec{Name: c.Name, Sidecar: name, Image: s.Image, Build: s.Build, Packages: s.Packages, Steps: s.Steps}
}

// SidecarName is the stable name of a sidecar's image. The sidecar is the tag, so
// that no pair of names spells another sandbox's image.
func SidecarName(sandbox, sidecar string) string { return "postern-" + sandbox + "-sidecar:" + sidecar }

// builtName is the stable name of what s.Build made.
func (s Spec) builtName() string {
	if s.Sidecar == "" {
		return builtName(s.Name)
	}
	return SidecarName(s.Name, s.Sidecar+".base")
}

// key is where postern.yaml describes the image.
func (s Spec) key() string {
	switch s.Sidecar {
	case "":
		return "agent"
	case contract.DindPeer:
		return "docker"
	}
	return "services." + s.Sidecar
}

// sidecars returns the IDs of up-to-date images, by the sidecar's name.
func (j *job) sidecars(ctx context.Context, specs []Spec, base, gateway image, source string) (map[string]string, error) {
	ids := map[string]string{}
	for _, spec := range specs {
		if err := spec.validate(); err != nil {
			return nil, err
		}
		if _, present := j.lookup(spec.Image); spec.Substitute != nil && !present && base.ref != DefaultBase {
			spec.Image, spec.Packages = "", spec.Substitute
		}
		built, err := j.agent(ctx, spec, base, gateway, source)
		if err != nil {
			return nil, fmt.Errorf("build the image of the sidecar %s: %w", spec.Sidecar, err)
		}
		if err := j.point(ctx, SidecarName(spec.Name, spec.Sidecar), built); err != nil {
			return nil, err
		}
		ids[spec.Sidecar] = built.id
	}
	return ids, nil
}

// sidecarNames returns the image names of all the sidecars that a sandbox has had.
func (j *job) sidecarNames(sandbox string) (names []string) {
	for name := range j.ids {
		if strings.HasPrefix(name, SidecarName(sandbox, "")) {
			names = append(names, name)
		}
	}
	return names
}
