package image

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/containerd/errdefs"
	"github.com/moby/moby/client"

	"github.com/postern-sandbox/postern/internal/host/debian"
	"github.com/postern-sandbox/postern/internal/host/engine"
)

// NoRegistryVar, when set to anything, keeps Postern from pulling images. It
// saves the wait on a network that drops packets without an answer.
const NoRegistryVar = "POSTERN_NO_REGISTRY"

// hostBasePackages are all that the Dockerfile's defaults install, as a build
// that has no registry is unlikely to reach a package mirror.
var hostBasePackages = []string{"ca-certificates", "curl", "git", "iptables"}

const (
	// registryInterval is how long the host's base serves before a registry is tried again.
	registryInterval = 15 * time.Minute
	// registryTimeout bounds that try on a network that drops packets.
	registryTimeout = 5 * time.Second
)

// debianBase returns DefaultBase or, while no registry supplies it, a base made from
// the host's packages.
func (j *job) debianBase(ctx context.Context) (image, error) {
	if base, err := j.find(ctx, DefaultBase); !engine.IsNotFound(err) {
		return base, err
	}
	tag := cacheTag("debian", debian.Revision(), strings.Join(hostBasePackages, " "))
	fallback, err := j.find(ctx, tag)
	if err != nil || j.retryRegistry(ctx, fallback) {
		base, err := j.pull(ctx, DefaultBase)
		if err == nil || ctx.Err() != nil {
			return base, err
		}
		j.say("No registry supplies %s (%v)", DefaultBase, err)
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

// retryRegistry reports whether it is time to try a registry again, and one answers.
func (j *job) retryRegistry(ctx context.Context, fallback image) bool {
	if os.Getenv(NoRegistryVar) != "" || time.Since(fallback.touched).Abs() < registryInterval {
		return false
	}
	if !j.preview {
		j.touch(ctx, fallback.ref)
	}
	return j.registryAnswers(ctx, DefaultBase)
}

// registryAnswers reports whether a pull of ref is worth trying.
func (j *job) registryAnswers(ctx context.Context, ref string) bool {
	ctx, cancel := context.WithTimeout(ctx, registryTimeout)
	defer cancel()
	_, err := j.Engine.API.DistributionInspect(ctx, ref, client.DistributionInspectOptions{})
	// This call has none of the user's credentials, and not every engine has it. A pull will tell.
	return err == nil || errdefs.IsUnauthorized(err) || errdefs.IsPermissionDenied(err) || errdefs.IsNotFound(err) || errdefs.IsNotImplemented(err)
}

// orSubstitute returns spec, or its Substitute while its image cannot be had. That has known
// flaws, so the registry is asked again every time.
func (j *job) orSubstitute(ctx context.Context, spec Spec) Spec {
	if _, err := j.find(ctx, spec.Image); !engine.IsNotFound(err) {
		return spec
	}
	// A registry that has supplied the base may only be slow, so the first time it gets a whole pull.
	_, err := j.find(ctx, SidecarName(spec.Name, spec.Sidecar))
	isLikely := engine.IsNotFound(err) && j.base.ref == DefaultBase
	if os.Getenv(NoRegistryVar) == "" && (isLikely || j.registryAnswers(ctx, spec.Image)) {
		_, err := j.pull(ctx, spec.Image)
		if err == nil || ctx.Err() != nil {
			return spec
		}
		j.say("No registry supplies %s (%v)", spec.Image, err)
	}
	spec.Image, spec.Packages = "", spec.Substitute
	return spec
}

// ownBase returns the image that agent.image names or agent.build makes.
func (j *job) ownBase(ctx context.Context, spec Spec) (image, error) {
	if spec.Build != "" {
		return j.buildUserBase(ctx, spec)
	}
	if base, err := j.find(ctx, spec.Image); !engine.IsNotFound(err) {
		return base, err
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
	if j.preview {
		return image{ref: ref, id: Unbuilt}, nil
	}
	j.say("Pulling %s", ref)
	if _, err := engine.Run(ctx, j.Engine.Command(ctx, "pull", "--quiet", "--", ref)); err != nil {
		return image{}, err
	}
	return j.find(ctx, ref)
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
	version, err := j.Engine.API.ServerVersion(ctx, client.ServerVersionOptions{})
	return version.Arch, err
}
