package image

import (
	"cmp"
	"context"
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"github.com/moby/moby/client"

	"github.com/postern-sandbox/postern/internal/host/engine"
)

// Builder makes images on an engine. It is safe for concurrent use, also by
// several processes.
type Builder struct {
	Engine *engine.Engine
	// Source is the source tree: the embedded one, or a checkout.
	Source fs.FS
	// Progress, if set, is given a sentence before each slow step. It is not
	// called when everything is cached.
	Progress func(message string)
	// Accepted, if set, returns the content that the user has accepted of a Dockerfile
	// which the agent can write. That is built, whatever the file holds by then.
	Accepted func(path string) ([]byte, bool)
}

// Images holds the IDs that GatewayName and AgentName point at.
type Images struct {
	Gateway, Agent string
	// Sidecars holds those that SidecarName points at, by the sidecar's name.
	Sidecars map[string]string
	// Volumes holds the VOLUMEs of each sidecar's image.
	Volumes map[string][]string
}

// Ensure makes GatewayName and AgentName point at images that are up to date,
// building only those whose inputs changed. With nothing to do it only
// looks up a few images.
func (b *Builder) Ensure(ctx context.Context, spec Spec, sidecars ...Spec) (Images, error) {
	return (&job{Builder: b}).ensure(ctx, spec, sidecars)
}

// Unbuilt stands for the ID of an image that Ensure would have to pull or build.
const Unbuilt = "unbuilt"

// Preview returns what Ensure would, and changes nothing.
func (b *Builder) Preview(ctx context.Context, spec Spec, sidecars ...Spec) (Images, error) {
	return (&job{Builder: &Builder{Engine: b.Engine, Source: b.Source, Accepted: b.Accepted}, preview: true}).ensure(ctx, spec, sidecars)
}

func (j *job) ensure(ctx context.Context, spec Spec, sidecars []Spec) (Images, error) {
	for _, spec := range append([]Spec{spec}, sidecars...) {
		if err := spec.validate(); err != nil {
			return Images{}, err
		}
	}
	defer j.close()
	if err := j.ensureGateway(ctx); err != nil {
		return Images{}, err
	}
	agent, err := j.peer(ctx, spec, AgentName(spec.Name))
	if err != nil {
		return Images{}, fmt.Errorf("build the agent's image: %w", err)
	}
	images := Images{Gateway: j.gateway.id, Agent: agent.id, Sidecars: map[string]string{}, Volumes: map[string][]string{}}
	for _, spec := range sidecars {
		sidecar, err := j.peer(ctx, spec, SidecarName(spec.Name, spec.Sidecar))
		if err != nil {
			return Images{}, fmt.Errorf("build the image of the sidecar %s: %w", spec.Sidecar, err)
		}
		images.Sidecars[spec.Sidecar], images.Volumes[spec.Sidecar] = sidecar.id, sidecar.start.Volumes
	}
	if err := j.point(ctx, GatewayName(spec.Name), j.gateway); err != nil {
		return Images{}, err
	}
	if j.built {
		j.trim(ctx)
	}
	return images, nil
}

// Gateway is Ensure for the gateway's image alone. It returns the image's ID.
func (b *Builder) Gateway(ctx context.Context, project string) (id string, _ error) {
	j := &job{Builder: b}
	defer j.close()
	if err := j.ensureGateway(ctx); err != nil {
		return "", err
	}
	return j.gateway.id, j.point(ctx, GatewayName(project), j.gateway)
}

// Start returns what AgentRecipe needs to know of the agent's base, which it
// pulls or builds if need be. Unless spec.NeedsStart(), it does not use the engine.
func (b *Builder) Start(ctx context.Context, spec Spec) (Start, error) {
	if !spec.NeedsStart() {
		return Start{}, nil
	}
	base, err := (&job{Builder: b}).ownBase(ctx, spec)
	return base.start, err
}

// Base returns the name of a Debian image on the engine: DefaultBase, or where
// no registry answers the one made from the host's packages.
func (b *Builder) Base(ctx context.Context) (string, error) {
	base, err := (&job{Builder: b}).debianBase(ctx)
	return base.ref, err
}

// Remove deletes a sandbox's own image names. The shared cache stays.
func (b *Builder) Remove(ctx context.Context, sandbox string) error {
	repositories := []string{GatewayName(sandbox), AgentName(sandbox), builtName(sandbox), strings.TrimSuffix(SidecarName(sandbox, ""), ":")}
	found, err := b.Engine.API.ImageList(ctx, client.ImageListOptions{Filters: client.Filters{}.Add("reference", repositories...)})
	if err != nil {
		return b.Engine.Explain(ctx, err)
	}
	for _, image := range found.Items {
		for _, name := range image.RepoTags {
			if repository, _, _ := strings.Cut(name, ":"); !slices.Contains(repositories, repository) {
				continue
			}
			if _, err := b.Engine.API.ImageRemove(ctx, name, client.ImageRemoveOptions{PruneChildren: true}); err != nil && !engine.IsNotFound(err) {
				return fmt.Errorf("remove the image %s: %w", name, err)
			}
		}
	}
	return nil
}

// job is the state of one call to a Builder.
type job struct {
	*Builder
	// preview is set if the job must change nothing.
	preview bool
	// sourceHash, base and gateway are set by ensureGateway.
	sourceHash    string
	base, gateway image
	// used holds the cache tags that this job relied on.
	used []string
	// built says whether this job added to the cache.
	built bool
	// contextDir is the build context, once a build needed it.
	contextDir string
	// prebuilt says whether the context holds a binary in place of the source.
	prebuilt bool
}

func (j *job) say(format string, args ...any) {
	if j.Progress != nil {
		j.Progress(fmt.Sprintf(format, args...))
	}
}

func (j *job) ensureGateway(ctx context.Context) (err error) {
	if j.sourceHash, err = sourceHash(j.Source); err != nil {
		return fmt.Errorf("read Postern's source: %w", err)
	}
	if j.base, err = j.debianBase(ctx); err != nil {
		return err
	}
	j.gateway, err = j.cached(ctx, cacheTag("gateway", j.sourceHash, j.base.id), func(tag string) error {
		j.say("Building the gateway's image")
		return j.build(ctx, tag, GatewayRecipe())
	})
	if err != nil {
		return fmt.Errorf("build the gateway's image: %w", err)
	}
	return nil
}

// peer returns the up-to-date image of the agent or of a sidecar, and points name at it.
func (j *job) peer(ctx context.Context, spec Spec, name string) (_ image, err error) {
	if spec.Substitute != nil {
		spec = j.orSubstitute(ctx, spec)
	}
	from := j.base
	if spec.OwnBase() {
		if from, err = j.ownBase(ctx, spec); err != nil {
			return image{}, err
		}
	}
	tag := cacheTag("agent", j.sourceHash, from.id, strings.Join(spec.packages(), " "), stepsText(spec.Steps))
	built, err := j.cached(ctx, tag, func(tag string) error { return j.buildPeer(ctx, tag, spec, from) })
	if err != nil {
		return image{}, err
	}
	return built, j.point(ctx, name, built)
}

func (j *job) buildPeer(ctx context.Context, tag string, spec Spec, from image) (err error) {
	var start Start
	if spec.NeedsStart() {
		start = from.start
	}
	packages := spec.packages()
	if from.ofHostPackages {
		if from, err = j.withHostPackages(ctx, from, packages); err != nil {
			return err
		}
		packages = nil
	}
	recipe, err := agentRecipe(from.ref, packages, spec.Steps, start)
	if err != nil {
		return err
	}
	j.say("Building the %s's image", cmp.Or(spec.Sidecar, "agent"))
	return j.build(ctx, tag, recipe)
}
