package image

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/postern-sandbox/postern/internal/host/debian"
)

// NoRegistryVar, when set to anything, keeps Postern from pulling images. It
// saves the wait on a network that drops packets without an answer.
const NoRegistryVar = "POSTERN_NO_REGISTRY"

// hostBasePackages are all that the Dockerfile's defaults install, as a build
// that has no registry is unlikely to reach a package mirror.
var hostBasePackages = []string{"ca-certificates", "curl", "git", "iptables"}

// base returns the gateway's base. One that is on the engine already is taken
// without asking a registry; DefaultBase comes first, so pulling it ends the
// use of the host's packages.
func (j *job) base(ctx context.Context) (image, error) {
	if base, ok := j.lookup(DefaultBase); ok {
		return base, nil
	}
	tag := cacheTag("debian", debian.Revision(), strings.Join(hostBasePackages, " "))
	var pullErr error
	if _, ok := j.lookup(tag); !ok {
		var base image
		if base, pullErr = j.pull(ctx, DefaultBase); pullErr == nil || ctx.Err() != nil {
			return base, pullErr
		}
		j.say("No registry supplies %s (%v)", DefaultBase, pullErr)
	}
	base, err := j.cached(ctx, tag, func(tag string) error {
		j.say("Making a base image from this host's Debian packages, once; nothing is installed on the host")
		arch, err := j.architecture(ctx)
		if err != nil {
			return err
		}
		return debian.Bootstrap(ctx, j.Engine, arch, hostBasePackages, tag)
	})
	if err != nil {
		return image{}, fmt.Errorf("no registry supplies %s, and making a base from the host's packages failed; "+
			"pull or `docker load` that image, or fix this: %w", DefaultBase, err)
	}
	return base, nil
}

// ownBase returns the image that agent.image names or agent.build makes.
func (j *job) ownBase(ctx context.Context, spec Spec) (image, error) {
	if spec.Build != "" {
		return j.buildOwn(ctx, spec)
	}
	if base, ok := j.lookup(spec.Image); ok {
		return base, nil
	}
	// The list of names misses digests and long spellings.
	if details, err := j.inspect(ctx, spec.Image); err == nil {
		return image{ref: spec.Image, id: details.ID}, nil
	}
	base, err := j.pull(ctx, spec.Image)
	if err != nil {
		return image{}, fmt.Errorf("%[1]s.image: %[2]s is not on the engine and cannot be pulled; "+
			"check its name, `docker load` it, or remove %[1]s.image: %[3]w", spec.key(), spec.Image, err)
	}
	return base, nil
}

func (j *job) pull(ctx context.Context, ref string) (image, error) {
	if os.Getenv(NoRegistryVar) != "" {
		return image{}, errors.New(NoRegistryVar + " is set")
	}
	j.say("Pulling %s", ref)
	if _, err := j.Engine.Output(ctx, "pull", "--quiet", "--", ref); err != nil {
		return image{}, err
	}
	details, err := j.inspect(ctx, ref)
	return image{ref: ref, id: details.ID}, err
}

// withHostPackages returns from with the packages added by the host's apt.
func (j *job) withHostPackages(ctx context.Context, from image, packages []string) (image, error) {
	wanted := slices.DeleteFunc(slices.Clone(packages), func(name string) bool {
		return slices.Contains(hostBasePackages, name)
	})
	if len(wanted) == 0 {
		return from, nil
	}
	return j.cached(ctx, cacheTag("packages", debian.Revision(), from.id, strings.Join(wanted, " ")), func(tag string) error {
		j.say("Adding %s from this host's Debian mirror", strings.Join(wanted, ", "))
		return debian.Add(ctx, j.Engine, from.ref, wanted, tag)
	})
}

// architecture returns the engine's, as a GOARCH.
func (j *job) architecture(ctx context.Context) (string, error) {
	return j.Engine.Output(ctx, "version", "--format", "{{.Server.Arch}}")
}
