package image

import (
	"cmp"
	"context"
	"fmt"
	"io/fs"
	"strings"

	"github.com/postern-sandbox/postern/internal/host/debian"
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
}

// Images holds the IDs that GatewayName and AgentName point at.
type Images struct {
	Gateway, Agent string
	// Sidecars holds those that SidecarName points at, by the sidecar's name.
	Sidecars map[string]string
}

// Ensure makes GatewayName and AgentName point at images that are up to date,
// building only those whose inputs changed. With nothing to do it runs one
// docker command.
func (b *Builder) Ensure(ctx context.Context, spec Spec, sidecars ...Spec) (Images, error) {
	if err := spec.validate(); err != nil {
		return Images{}, err
	}
	job, err := b.newJob(ctx)
	if err != nil {
		return Images{}, err
	}
	defer job.close()
	return job.ensure(ctx, spec, sidecars)
}

// Start returns what AgentRecipe needs to know of the agent's base, which it
// pulls or builds if need be. Unless spec.NeedsStart(), it does not use the engine.
func (b *Builder) Start(ctx context.Context, spec Spec) (Start, error) {
	if !spec.NeedsStart() {
		return Start{}, nil
	}
	job, err := b.newJob(ctx)
	if err != nil {
		return Start{}, err
	}
	defer job.close()
	base, err := job.ownBase(ctx, spec)
	if err != nil {
		return Start{}, err
	}
	details, err := job.inspect(ctx, base.ref)
	return details.Config.Start, err
}

// Base returns the name of a Debian image on the engine: DefaultBase, or where
// no registry answers the one made from the host's packages.
func (b *Builder) Base(ctx context.Context) (string, error) {
	job, err := b.newJob(ctx)
	if err != nil {
		return "", err
	}
	defer job.close()
	base, err := job.base(ctx)
	return base.ref, err
}

// Remove deletes a sandbox's own image names. The shared cache stays.
func (b *Builder) Remove(ctx context.Context, sandbox string) error {
	job, err := b.newJob(ctx)
	if err != nil {
		return err
	}
	defer job.close()
	for _, name := range append(job.sidecarNames(sandbox), GatewayName(sandbox), AgentName(sandbox), builtName(sandbox)) {
		if _, ok := job.lookup(name); !ok {
			continue
		}
		if _, err := b.Engine.Output(ctx, "image", "rm", name); err != nil {
			return fmt.Errorf("remove the image %s: %w", name, err)
		}
	}
	return nil
}

// image is a name on the engine, and the ID that it had.
type image struct {
	ref, id string
}

// job is the state of one call to a Builder.
type job struct {
	*Builder
	// ids holds the engine's image IDs by name.
	ids map[string]string
	// used holds the cache tags that this job relied on.
	used []string
	// built says whether this job added to the cache.
	built bool
	// contextDir is the build context, once a build needed it.
	contextDir string
	// prebuilt says whether the context holds a binary in place of the source.
	prebuilt bool
}

func (b *Builder) newJob(ctx context.Context) (*job, error) {
	j := &job{Builder: b}
	return j, j.list(ctx)
}

func (j *job) say(format string, args ...any) {
	if j.Progress != nil {
		j.Progress(fmt.Sprintf(format, args...))
	}
}

func (j *job) ensure(ctx context.Context, spec Spec, sidecars []Spec) (Images, error) {
	source, err := sourceHash(j.Source)
	if err != nil {
		return Images{}, fmt.Errorf("read Postern's source: %w", err)
	}
	base, err := j.base(ctx)
	if err != nil {
		return Images{}, err
	}
	gateway, err := j.cached(ctx, cacheTag("gateway", source, base.id), func(tag string) error {
		j.say("Building the gateway's image")
		return j.build(ctx, tag, GatewayRecipe(), base, image{})
	})
	if err != nil {
		return Images{}, fmt.Errorf("build the gateway's image: %w", err)
	}
	agent, err := j.agent(ctx, spec, base, gateway, source)
	if err != nil {
		return Images{}, fmt.Errorf("build the agent's image: %w", err)
	}
	if err := j.point(ctx, GatewayName(spec.Name), gateway); err != nil {
		return Images{}, err
	}
	if err := j.point(ctx, AgentName(spec.Name), agent); err != nil {
		return Images{}, err
	}
	sidecarIDs, err := j.sidecars(ctx, sidecars, base, gateway, source)
	if err != nil {
		return Images{}, err
	}
	if j.built {
		j.trim(ctx)
	}
	return Images{Gateway: gateway.id, Agent: agent.id, Sidecars: sidecarIDs}, nil
}

func (j *job) agent(ctx context.Context, spec Spec, base, gateway image, source string) (image, error) {
	from := base
	if spec.OwnBase() {
		var err error
		if from, err = j.ownBase(ctx, spec); err != nil {
			return image{}, err
		}
	}
	packages := spec.packages()
	return j.cached(ctx, cacheTag("agent", source, from.id, strings.Join(packages, " "), stepsText(spec.Steps)), func(tag string) error {
		details, err := j.inspect(ctx, from.ref)
		if err != nil {
			return err
		}
		var start Start
		if spec.NeedsStart() {
			start = details.Config.Start
		}
		if details.Config.Labels[debian.Label] != "" {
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
		return j.build(ctx, tag, recipe, base, gateway)
	})
}
