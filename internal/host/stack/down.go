package stack

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strconv"

	"golang.org/x/sync/errgroup"

	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/host/consent"
	"github.com/postern-sandbox/postern/internal/host/engine"
	"github.com/postern-sandbox/postern/internal/host/image"
	"github.com/postern-sandbox/postern/internal/host/render"
)

// DownOptions says how much Down removes.
type DownOptions struct {
	// Volumes also removes the volumes, the sandbox's image names and its host state.
	Volumes bool
	// Confirm returns nil if the user agrees. When it is nil, nobody does.
	Confirm func(ctx context.Context, question string) error
}

// Down removes the containers and networks, and erases the gateway's copy of the
// secrets. Of the configuration it needs only the name and the folder.
func (s *Sandbox) Down(ctx context.Context, sources fs.FS, opts DownOptions) error {
	state, err := s.lockState(ctx)
	if err != nil {
		return err
	}
	defer state.unlock()
	found, err := s.inventory(ctx)
	var foreign *ForeignError
	if errors.As(err, &foreign) && foreign.orphaned() && opts.Confirm != nil {
		err = opts.Confirm(ctx, fmt.Sprintf("The sandbox %s belongs to %s, which is gone. Take it down?", foreign.Name, foreign.Owner))
	}
	if err != nil {
		return err
	}
	// The agent goes first, and may use the network as it shuts down.
	if err := s.stop(ctx, found.Container(render.Agent)); err != nil {
		return err
	}
	if opts.Volumes {
		s.closeGitReport(ctx, state)
		return s.destroy(ctx, state, found)
	}
	defer s.closeGitReport(ctx, state)
	forgetErr := s.forget(ctx, sources, found)
	if forgetErr != nil {
		forgetErr = fmt.Errorf("the gateway's copy of the secrets was not erased; `postern down --volumes` deletes it: %w", forgetErr)
	}
	if err := errors.Join(forgetErr, s.remove(ctx, engine.Inventory{Containers: found.Containers, Networks: found.Networks})); err != nil {
		return err
	}
	if err := os.RemoveAll(state.path(anchorDir)); err != nil {
		return err
	}
	s.say("Sandbox %s is stopped", s.cfg.Name)
	return nil
}

// orphaned reports whether the owner's folder no longer exists.
func (e *ForeignError) orphaned() bool {
	_, err := os.Stat(e.Owner)
	return e.Owner != "" && errors.Is(err, fs.ErrNotExist)
}

func (s *Sandbox) destroy(ctx context.Context, state *state, found engine.Inventory) error {
	if err := s.remove(ctx, found); err != nil {
		return err
	}
	if err := s.builder(nil).Remove(ctx, s.cfg.Name); err != nil {
		return err
	}
	if err := errors.Join(os.RemoveAll(state.dir), consent.Forget(s.cfg)); err != nil {
		return err
	}
	s.say("Sandbox %s is removed", s.cfg.Name)
	return nil
}

// forget erases the stored secrets through the running gateway, or else through
// a container of its own on the gateway's volume.
func (s *Sandbox) forget(ctx context.Context, sources fs.FS, found engine.Inventory) error {
	gateway := found.Container(render.Gateway)
	if gateway.Running() {
		if _, err := s.docker.Output(ctx, "exec", gateway.ID, contract.ImageBinary, "gateway", "forget"); err == nil {
			return nil
		}
	}
	args, err := s.onStateVolume(ctx, sources, found, "forget")
	if args != nil {
		_, err = s.docker.Output(ctx, args...)
	}
	return err
}

// onStateVolume returns docker's arguments for a verb of the gateway's in a container of
// its own, or nil if the sandbox has no state.
func (s *Sandbox) onStateVolume(ctx context.Context, sources fs.FS, found engine.Inventory, verb string) ([]string, error) {
	for _, volume := range found.Volumes {
		if volume.Labels[engine.VolumeLabel] != render.StateVolume {
			continue
		}
		gatewayImage, err := s.gatewayImage(ctx, sources, found.Container(render.Gateway))
		if err != nil {
			return nil, err
		}
		return []string{
			"run", "--rm", "--interactive", "--log-driver", "none", "--pull", "never", "--network", "none", "--read-only",
			"--cap-drop", "ALL", "--security-opt", "no-new-privileges", "--user", strconv.Itoa(contract.GatewayUID),
			"--volume", volume.Name + ":" + contract.StateDir, "--entrypoint", contract.ImageBinary, gatewayImage, "gateway", verb,
		}, nil
	}
	return nil, nil
}

// gatewayImage returns an image with the gateway in it, and builds one only if there is none.
func (s *Sandbox) gatewayImage(ctx context.Context, sources fs.FS, gateway engine.Container) (string, error) {
	for _, name := range []string{gateway.Image, image.GatewayName(s.cfg.Name)} {
		if name == "" {
			continue
		}
		if _, err := s.docker.Output(ctx, "image", "inspect", name); !engine.IsNotFound(err) {
			return name, err
		}
	}
	images, err := s.builder(sources).Ensure(ctx, image.Spec{Name: s.cfg.Name})
	return images.Gateway, err
}

func isActive(container engine.Container) bool {
	return container.Running() || container.State.Status == "restarting" || container.State.Status == "paused"
}

// stop gives a container Docker's ten seconds to end by itself.
func (s *Sandbox) stop(ctx context.Context, container engine.Container) error {
	if !isActive(container) {
		return nil
	}
	if _, err := s.docker.Output(ctx, "stop", container.ID); err != nil && !engine.IsNotFound(err) {
		return fmt.Errorf("stopping the %s: %w", container.Service(), err)
	}
	return nil
}

// remove deletes objects, each kind before the kinds that it holds on to.
func (s *Sandbox) remove(ctx context.Context, objects engine.Inventory) error {
	// Each may use the next as it shuts down.
	for _, services := range [][]string{{render.Agent}, sidecarsIn(objects), {render.Gateway}} {
		var group errgroup.Group
		for _, service := range services {
			group.Go(func() error { return s.stop(ctx, objects.Container(service)) })
		}
		if err := group.Wait(); err != nil {
			return err
		}
	}
	var containers, networks, volumes []string
	for _, container := range objects.Containers {
		containers = append(containers, container.ID)
	}
	for _, network := range objects.Networks {
		networks = append(networks, network.ID)
	}
	for _, volume := range objects.Volumes {
		volumes = append(volumes, volume.Name)
	}
	// --volumes removes the anonymous ones, which an image's VOLUME makes.
	if err := s.each(ctx, containers, "rm", "--force", "--volumes"); err != nil {
		return fmt.Errorf("removing the containers: %w", err)
	}
	return errors.Join(s.each(ctx, networks, "network", "rm"), s.each(ctx, volumes, "volume", "rm"))
}
