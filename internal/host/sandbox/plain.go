package sandbox

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/postern-sandbox/postern/internal/atomicfile"
	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/host/compose"
	"github.com/postern-sandbox/postern/internal/host/engine"
	"github.com/postern-sandbox/postern/internal/host/image"
	"github.com/postern-sandbox/postern/internal/host/plan"
)

// contextDir is the build context, beside a plain project's Compose file.
const contextDir = "./context"

// Plain renders a sandbox for plain `docker compose up`, with no Postern on the host.
type Plain struct {
	Host
	Config *config.Config
	// Accepted is image.Builder's, for Write.
	Accepted func(path string) ([]byte, bool)
}

// YAML returns the Compose file. It needs no engine and no secret.
func (p Plain) YAML(ctx context.Context) ([]byte, error) {
	return p.render(ctx, func(spec image.Spec) (*image.Start, error) {
		p.say("The %s's image has no build section here, as that depends on its base: run `postern build`, or use -o.", cmp.Or(spec.Sidecar, plan.Agent))
		return nil, nil
	})
}

// Write makes dir a folder in which `docker compose up` starts the sandbox. It
// asks before it replaces a Compose file that Postern did not write.
func (p Plain) Write(ctx context.Context, dir string) error {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return err
	}
	text, err := p.render(ctx, func(spec image.Spec) (*image.Start, error) { return p.startOf(ctx, spec) })
	if err != nil {
		return err
	}
	file := filepath.Join(dir, compose.FileName)
	if existing, err := os.ReadFile(file); !errors.Is(err, fs.ErrNotExist) && !compose.Wrote(existing) {
		if err := p.Confirm(ctx, file+" exists, and Postern did not write it. Replace it?"); err != nil {
			return err
		}
	}
	deepest := filepath.Join(dir, plan.PlainWorkspace)
	if p.Config.Agent.Share {
		deepest = dir
	}
	if err := os.MkdirAll(deepest, 0o755); err != nil {
		return err
	}
	if err := image.WriteContext(p.Sources, filepath.Join(dir, contextDir)); err != nil {
		return err
	}
	if err := atomicfile.Write(file, text, 0o644); err != nil {
		return err
	}
	if plan.Exposes(p.Config, dir) {
		p.say("Warning: the agent can reach %s, and so read a secret that you put in its .env, "+
			"or rewrite its own sandbox. Prefer a folder outside the workspace.", dir)
	}
	return p.nameProject(filepath.Join(dir, ".env"))
}

// nameProject leaves an existing .env alone, as it may hold the user's secrets.
func (p Plain) nameProject(file string) error {
	line := compose.ProjectLine(plan.ID{Project: p.Config.Name})
	existing, err := os.ReadFile(file)
	if errors.Is(err, fs.ErrNotExist) {
		return atomicfile.Write(file, []byte(line+"\n"), 0o600)
	}
	if err == nil && !strings.Contains(string(existing)+"\n", line+"\n") {
		p.say("%s was left as it is. For `postern exec` and `status` to find the sandbox, it needs %s", file, line)
	}
	return err
}

// startOf asks the engine how the user's base image starts its program.
func (p Plain) startOf(ctx context.Context, spec image.Spec) (*image.Start, error) {
	s, err := open(location{cfg: p.Config}, p.Host)
	if err != nil {
		return nil, err
	}
	builder := s.builder()
	builder.Accepted = p.Accepted
	start, err := builder.Start(ctx, spec)
	if err != nil {
		return nil, fmt.Errorf("reading the entrypoint of the %s's base image: %w", cmp.Or(spec.Sidecar, plan.Agent), err)
	}
	return &start, nil
}

// startFinder returns how a base image of the user's starts. With nil, that image gets no build section.
type startFinder func(image.Spec) (*image.Start, error)

func (p Plain) render(ctx context.Context, startOf startFinder) ([]byte, error) {
	cfg := p.Config
	if _, err := checkPolicy(cfg, p.Progress); err != nil {
		return nil, err
	}
	var endpoint engine.Endpoint // without docker, the usual sockets are still protected
	if docker, err := engine.New(); err == nil {
		endpoint = docker.Endpoint
	}
	opts, err := hostOptions(ctx, cfg, endpoint)
	if err != nil {
		return nil, err
	}
	opts.Plain = true
	var volumes map[string][]string
	if opts.Images, volumes, err = buildableImages(cfg, contextDir, startOf); err != nil {
		return nil, err
	}
	wanted, err := plan.New(cfg, opts)
	if err != nil {
		return nil, err
	}
	for _, name := range cfg.ServiceNames() {
		wanted.KeepImageVolumes(name, volumes[name])
	}
	for _, override := range wanted.Overrides {
		p.say("Warning: %s", override.Text)
	}
	return compose.Plain(wanted, map[string]string{ownerLabel: cfg.Dir})
}

// buildableImages returns the project's images with the sections by which Compose builds them,
// and the VOLUMEs of those that it knows.
func buildableImages(cfg *config.Config, buildContext string, startOf startFinder) (map[string]plan.Image, map[string][]string, error) {
	images, volumes := imageNames(cfg), map[string][]string{}
	set := func(name string, recipe image.Recipe) {
		build := &plan.Build{Context: buildContext, Dockerfile: recipe.Dockerfile, Target: recipe.Target, Args: recipe.Args}
		images[name] = plan.Image{Name: images[name].Name, Build: build}
	}
	set(plan.Gateway, image.GatewayRecipe())
	for _, spec := range append(sidecarSpecs(cfg), image.SpecOf(cfg)) {
		start := &image.Start{}
		if spec.NeedsStart() {
			var err error
			if start, err = startOf(spec); err != nil {
				return nil, nil, err
			}
		}
		if start == nil {
			continue
		}
		recipe, err := image.AgentRecipe(spec, *start)
		if err != nil {
			return nil, nil, err
		}
		set(cmp.Or(spec.Sidecar, plan.Agent), recipe)
		volumes[spec.Sidecar] = start.Volumes
	}
	return images, volumes, nil
}
