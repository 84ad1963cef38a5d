package sandbox

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/moby/moby/api/types/container"
	"github.com/moby/moby/api/types/mount"
	"github.com/moby/moby/client"

	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/host/engine"
	"github.com/postern-sandbox/postern/internal/host/plan"
	"github.com/postern-sandbox/postern/internal/termtext"
)

// confirmOldEngine asks before a Docker sidecar with known flaws is created.
func (l *Launcher) confirmOldEngine(ctx context.Context, in built, c changes) error {
	if !slices.Contains(c.create, plan.Dind) || in.cfg.Docker.AllowOldEngine {
		return nil
	}
	version, err := outputOf(l.runConfined(ctx, container.Config{
		Image: in.Container(plan.Dind).Image.Name, User: "65534", Entrypoint: []string{"dockerd"}, Cmd: []string{"--version"},
	}, container.HostConfig{}))
	if err != nil {
		return fmt.Errorf("docker.image must hold a Docker engine: %s", termtext.Escape(err.Error()))
	}
	warning := contract.OldEngineWarning(version)
	if warning == "" {
		return nil
	}
	return l.Confirm(ctx, fmt.Sprintf("Warning: %s.\nTo accept that for good, set docker.allow_old_engine to true. Start it this time?", warning))
}

func outputOf(stream *engine.Stream, err error) (string, error) {
	if err != nil {
		return "", err
	}
	return stream.Output()
}

// anonymousVolumes returns those that the engine made for a VOLUME of a sidecar's image, as
// it did in the sandboxes of earlier releases.
func anonymousVolumes(c engine.Container) []container.MountPoint {
	if !plan.IsConfiguredSidecar(c.Service()) {
		return nil
	}
	return slices.DeleteFunc(slices.Clone(c.Mounts), func(m container.MountPoint) bool { return !engine.IsAnonymous(m) })
}

// removeKeepingData is remove for containers whose sandbox keeps its volumes. A sidecar's anonymous
// volumes are first copied to the named ones that take their place. If that fails, its container stays.
func (s *Sandbox) removeKeepingData(ctx context.Context, objects engine.Inventory) error {
	if err := s.stopPeers(ctx, objects); err != nil {
		return err
	}
	var err error
	rest := objects
	rest.Containers = nil
	for _, c := range objects.Containers {
		if len(anonymousVolumes(c)) == 0 {
			rest.Containers = append(rest.Containers, c)
		} else if failure := s.moveAnonymousVolumes(ctx, c); failure != nil {
			err = errors.Join(err, fmt.Errorf("the container of the sidecar %s was kept, because its data could not be copied: %w", c.Service(), failure))
		}
	}
	return errors.Join(err, s.remove(ctx, rest))
}

// copyVolume copies /from to /to, unless /to has data of its own. The marker tells that
// from a copy that was interrupted, and the lock waits for one whose command was.
const copyVolume = `marker=/to/.postern-copying
exec 9</to
flock 9
if [ ! -e $marker ] && [ -n "$(ls -A /to)" ]; then echo occupied; exit; fi
: >$marker
find /to -mindepth 1 ! -path $marker -delete
cp -a /from/. /to
sync -f /to
rm $marker`

// moveAnonymousVolumes copies those of a stopped sidecar, and then removes its container.
func (s *Sandbox) moveAnonymousVolumes(ctx context.Context, c engine.Container) error {
	var copied []string
	for _, old := range anonymousVolumes(c) {
		name, target := plan.ImageVolume(c.Service(), old.Destination), termtext.Escape(old.Destination)
		s.say("Moving the %s's %s to a volume that outlasts its container", c.Service(), target)
		if _, err := s.createVolume(ctx, name); err != nil {
			return err
		}
		output, err := outputOf(s.runHelper(ctx, name, "/to",
			container.Config{User: "0", Entrypoint: []string{"sh", "-ec", copyVolume}},
			container.HostConfig{
				CapAdd: []string{"CHOWN", "DAC_OVERRIDE", "FOWNER", "FSETID"},
				Mounts: []mount.Mount{{Type: mount.TypeVolume, Source: old.Name, Target: "/from", ReadOnly: true}},
			}))
		if err != nil {
			return errors.New(termtext.EscapeLines(err.Error())) // it may name the sidecar's files
		}
		if output == "" {
			copied = append(copied, old.Name)
		} else {
			s.say("Warning: %s has data already, so the %s uses that. What this container had in %s stays in the volume %s",
				s.VolumeName(name), c.Service(), target, old.Name)
		}
	}
	_, err := s.docker.API.ContainerRemove(ctx, c.ID, client.ContainerRemoveOptions{Force: true})
	if err := unlessGone(err); err != nil {
		return err
	}
	// One by one, since the helper that copied a volume may hold it for a moment longer.
	for _, name := range copied {
		if err := s.removeVolume(ctx, name); err != nil {
			s.say("Warning: the volume %s was copied, and could not be removed: %v", name, err)
		}
	}
	return nil
}
