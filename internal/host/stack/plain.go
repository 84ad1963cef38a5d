package stack

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/compose-spec/compose-go/v2/types"

	"github.com/postern-sandbox/postern/internal/atomicfile"
	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/host/engine"
	"github.com/postern-sandbox/postern/internal/host/image"
	"github.com/postern-sandbox/postern/internal/host/render"
)

// contextDir is the build context, beside a plain project's Compose file.
const contextDir = "context"

// Plain renders a sandbox for plain `docker compose up`, with no Postern on the host.
type Plain struct {
	Config *config.Config
	// Sources is what the images are built from.
	Sources fs.FS
	// Progress receives progress and warnings.
	Progress io.Writer
}

// YAML returns the Compose file. It needs no engine and no secret.
func (p Plain) YAML(ctx context.Context) ([]byte, error) {
	opts, err := p.options(ctx)
	if err != nil {
		return nil, err
	}
	for _, spec := range ownBases(p.Config) {
		say(p.Progress, "The %s's image has no build section here, as that depends on its base: run `postern build`, or use -o.",
			cmp.Or(spec.Sidecar, render.Agent))
	}
	return p.render(ctx, opts)
}

// Write makes dir a folder in which `docker compose up` starts the sandbox. It
// asks confirm before it replaces a Compose file that Postern did not write.
func (p Plain) Write(ctx context.Context, dir string, confirm func(ctx context.Context, question string) error) error {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return err
	}
	opts, err := p.options(ctx)
	if err != nil {
		return err
	}
	for _, spec := range ownBases(p.Config) {
		build, err := p.ownBaseBuild(ctx, spec)
		if err != nil {
			return err
		}
		setBuild(&opts, spec, build)
	}
	text, err := p.render(ctx, opts)
	if err != nil {
		return err
	}
	file := filepath.Join(dir, composeFile)
	if existing, err := os.ReadFile(file); !errors.Is(err, fs.ErrNotExist) && !render.Wrote(existing) {
		if err := confirm(ctx, file+" exists, and Postern did not write it. Replace it?"); err != nil {
			return err
		}
	}
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	if err := image.WriteContext(p.Sources, filepath.Join(dir, contextDir)); err != nil {
		return err
	}
	if err := atomicfile.Write(file, text, 0o644); err != nil {
		return err
	}
	if render.Exposes(p.Config, dir) {
		say(p.Progress, "Warning: the agent can reach %s, and so read a secret that you put in its .env, "+
			"or rewrite its own sandbox. Prefer a folder outside the workspace.", dir)
	}
	return p.nameProject(filepath.Join(dir, ".env"))
}

// nameProject names the project in .env, as docker-compose 1.29 rejects a name in
// the Compose file. An existing .env may hold the user's secrets, and is left alone.
func (p Plain) nameProject(file string) error {
	line := "COMPOSE_PROJECT_NAME=" + render.ProjectName(p.Config.Name)
	existing, err := os.ReadFile(file)
	if errors.Is(err, fs.ErrNotExist) {
		return atomicfile.Write(file, []byte(line+"\n"), 0o600)
	}
	if err == nil && !strings.Contains(string(existing)+"\n", line+"\n") {
		say(p.Progress, "%s was left as it is. For `postern exec` and `status` to find the sandbox, it needs %s", file, line)
	}
	return err
}

// options leaves out each build section that depends on a base of the user's.
func (p Plain) options(ctx context.Context) (render.Options, error) {
	if _, err := CheckPolicy(p.Config, p.Progress); err != nil {
		return render.Options{}, err
	}
	opts, err := plainOptions(p.Config, "./"+contextDir)
	if err != nil {
		return opts, err
	}
	var endpoint engine.Endpoint // without docker, the usual sockets are still protected
	if docker, err := engine.New(secretVariables(p.Config)...); err == nil {
		endpoint = docker.Endpoint
	}
	opts.BlankProxies = engine.InjectsProxies()
	opts.Git = gitIdentity(ctx, p.Config)
	opts.Protected, err = protectedPaths(endpoint)
	return opts, err
}

// ownBaseBuild asks the engine how the user's base image starts its program.
func (p Plain) ownBaseBuild(ctx context.Context, spec image.Spec) (*types.BuildConfig, error) {
	sandbox, err := Open(p.Config, p.Progress)
	if err != nil {
		return nil, err
	}
	start, err := sandbox.builder(p.Sources).Start(ctx, spec)
	if err != nil {
		return nil, fmt.Errorf("reading the entrypoint of the %s's base image: %w", cmp.Or(spec.Sidecar, render.Agent), err)
	}
	recipe, err := image.AgentRecipe(spec, start)
	return buildSection(recipe, "./"+contextDir), err
}

// plainOptions holds the options of a plain project that do not depend on this machine.
func plainOptions(cfg *config.Config, buildContext string) (render.Options, error) {
	opts := imageOptions(cfg)
	opts.Plain = true
	opts.GatewayImage.Build = buildSection(image.GatewayRecipe(), buildContext)
	for _, spec := range append(sidecarSpecs(cfg), image.SpecOf(cfg)) {
		if spec.NeedsStart() {
			continue
		}
		recipe, err := image.AgentRecipe(spec, image.Start{})
		if err != nil {
			return opts, err
		}
		setBuild(&opts, spec, buildSection(recipe, buildContext))
	}
	return opts, nil
}

// ownBases returns the images whose build sections depend on a base of the user's.
func ownBases(cfg *config.Config) []image.Spec {
	return slices.DeleteFunc(append(sidecarSpecs(cfg), image.SpecOf(cfg)), func(spec image.Spec) bool { return !spec.NeedsStart() })
}

func setBuild(opts *render.Options, spec image.Spec, build *types.BuildConfig) {
	if spec.Sidecar == "" {
		opts.AgentImage.Build = build
		return
	}
	opts.SidecarImages[spec.Sidecar] = render.Image{Name: opts.SidecarImages[spec.Sidecar].Name, Build: build}
}

func buildSection(recipe image.Recipe, buildContext string) *types.BuildConfig {
	return &types.BuildConfig{
		Context:    buildContext,
		Dockerfile: recipe.Dockerfile,
		Target:     recipe.Target,
		Args:       types.Mapping(recipe.Args).ToMappingWithEquals(),
	}
}

func (p Plain) render(ctx context.Context, opts render.Options) ([]byte, error) {
	if !opts.Portable {
		if err := prepareWorkspace(p.Config, p.Progress); err != nil {
			return nil, err
		}
	}
	project, err := render.New(p.Config, opts)
	if err != nil {
		return nil, err
	}
	warnOfOverrides(p.Progress, project)
	return project.YAML(ctx)
}
