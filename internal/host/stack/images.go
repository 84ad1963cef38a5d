package stack

import (
	"context"
	"io/fs"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/host/image"
	"github.com/postern-sandbox/postern/internal/host/render"
)

// Build makes the sandbox's images from sources, unless they are up to date.
func (s *Sandbox) Build(ctx context.Context, sources fs.FS) (image.Images, error) {
	if _, err := s.docker.Info(ctx); err != nil {
		return image.Images{}, err
	}
	return s.builder(sources).Ensure(ctx, image.SpecOf(s.cfg), sidecarSpecs(s.cfg)...)
}

func (s *Sandbox) builder(sources fs.FS) *image.Builder {
	return &image.Builder{Engine: s.docker, Source: sources, Progress: func(message string) { s.say("%s", message) }}
}

// imageOptions names the sandbox's images.
func imageOptions(cfg *config.Config) render.Options {
	sidecars := map[string]render.Image{}
	for _, name := range sidecarNames(cfg) {
		sidecars[name] = render.Image{Name: image.SidecarName(cfg.Name, name)}
	}
	return render.Options{
		SidecarImages: sidecars,
		GatewayImage:  render.Image{Name: image.GatewayName(cfg.Name)},
		AgentImage:    render.Image{Name: image.AgentName(cfg.Name)},
	}
}
