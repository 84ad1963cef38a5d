package sandbox

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/containerd/errdefs"
	"github.com/moby/moby/api/types/container"
	"github.com/moby/moby/api/types/volume"
	"github.com/moby/moby/client"
	"golang.org/x/sync/errgroup"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/host/compose"
	"github.com/postern-sandbox/postern/internal/host/consent"
	"github.com/postern-sandbox/postern/internal/host/engine"
	"github.com/postern-sandbox/postern/internal/host/plan"
	"github.com/postern-sandbox/postern/internal/termtext"
)

// DownOptions says how much Down removes.
type DownOptions struct {
	// Volumes also removes the volumes and the state folder, after saving the agent's unapplied
	// work. With the project's last task go its logins, its images' names and its consent.
	Volumes bool
	// Force removes them even if that work cannot be saved.
	Force bool
	// AfterRun is for `run --rm`. It leaves a sandbox that has a live session, and returns ErrInUse.
	// It keeps the project's pause, which must hold for the next `run` of a script.
	AfterRun bool
	// UnlessBusy returns ErrInUse if anything runs in the agent.
	UnlessBusy bool
}

// ErrInUse is returned for a sandbox that was not removed because something runs in it.
var ErrInUse = errors.New("a live session or a background command runs in it")

// Down removes the containers and networks, and erases the gateway's copy of the secrets.
func (s *Sandbox) Down(ctx context.Context, opts DownOptions) error {
	state, err := s.lockSandbox(ctx)
	if err != nil {
		return err
	}
	defer state.unlock()
	found, err := s.inventory(ctx)
	if foreign, ok := errors.AsType[*ForeignError](err); ok && foreign.Owner != "" && isGone(foreign.Owner) {
		err = s.Confirm(ctx, fmt.Sprintf("The sandbox %s belongs to %s, which is gone. Take it down?", foreign.Name(), foreign.Owner))
		s.file = filepath.Join(foreign.Owner, config.FileName)
	}
	if err != nil {
		return err
	}
	if agent := found.Container(plan.Agent); opts.AfterRun || opts.UnlessBusy {
		if now := s.agentState(ctx, agent); now.Sessions > 0 || opts.UnlessBusy && isBusy(agent, now) {
			return fmt.Errorf("the sandbox %s was not removed: %w", s.Name(), ErrInUse)
		}
	}
	if err := s.stopPeers(ctx, found); err != nil {
		return err
	}
	var saveErr error
	if opts.Volumes {
		if saveErr = s.saveWork(ctx, found, opts.Force); saveErr == nil {
			return s.destroy(ctx, state, found, opts)
		}
	}
	forgetErr := s.forgetSecrets(ctx, found)
	if err := errors.Join(forgetErr, s.removeKeepingData(ctx, engine.Inventory{Containers: found.Containers, Networks: found.Networks})); err != nil {
		return errors.Join(saveErr, err)
	}
	s.sayDone(ctx, found, "stopped")
	return errors.Join(saveErr, os.RemoveAll(state.path(compose.FileName)))
}

// sayDone reports the result. If there was nothing to take down, the user may have meant another sandbox.
func (s *Sandbox) sayDone(ctx context.Context, found engine.Inventory, result string) {
	if len(found.Containers)+len(found.Volumes) > 0 {
		s.say("Sandbox %s is %s", s.Name(), result)
	} else {
		s.say("There is no sandbox %s, so nothing was %s", s.Name(), result)
	}
	for _, note := range s.othersRunning(ctx, len(found.Containers) == 0) {
		s.say("  %s", note)
	}
}

// othersRunning names the project's other tasks that run and, with lost, the sandboxes that run although their folder is gone.
func (s *Sandbox) othersRunning(ctx context.Context, lost bool) (notes []string) {
	list, _ := s.docker.API.ContainerList(ctx, client.ContainerListOptions{Filters: engine.Labelled(ownerLabel, engine.ServiceLabel+"="+plan.Gateway)})
	tasks := 0
	for _, c := range list.Items {
		other := s.location
		other.id, _ = plan.ParseComposeProject(c.Labels[engine.ProjectLabel])
		switch folder := other.folderOf(c.Labels[ownerLabel]); {
		case other.id == s.ID:
		case other.id.Project == s.Project:
			tasks++
		case lost && isGone(folder):
			notes = append(notes, fmt.Sprintf("The sandbox %s still runs, and its folder %s is gone. To stop it: `postern down --sandbox %[1]s`",
				other.id.Name(), termtext.Escape(folder)))
		}
	}
	if tasks > 0 && s.Task == "" {
		notes = append(notes, fmt.Sprintf("Other tasks of this project that run: %d; see `postern ls`", tasks))
	}
	return notes
}

// saveWork keeps the agent's unapplied work, if the sandbox has a private copy.
func (s *Sandbox) saveWork(ctx context.Context, found engine.Inventory, force bool) error {
	if _, hasCopy := found.Volume(plan.WorkspaceVolume); !hasCopy {
		return nil
	}
	private, err := s.newCopy(s.cfg)
	if err == nil {
		err = private.Save(ctx)
	}
	switch {
	case err == nil || ctx.Err() != nil:
		return ctx.Err()
	case force:
		s.say("Warning: the agent's unapplied work is deleted unsaved: %v", err)
		return nil
	}
	return fmt.Errorf("the sandbox's volumes were kept, because the agent's unapplied work could not be saved: %w\n"+
		"To delete them with that work, run %s", err, s.command("down --volumes --force"))
}

// destroy removes all of the sandbox, and all of the project if this was its last task.
func (s *Sandbox) destroy(ctx context.Context, state *lock, found engine.Inventory, opts DownOptions) error {
	if err := s.remove(ctx, found); err != nil {
		return err
	}
	if private, err := s.newCopy(s.cfg); err == nil && private.Exists() {
		if err := private.Forget(ctx); err != nil {
			s.say("Warning: the sandbox's refs under refs/postern/ were not removed: %v", err)
		}
	}
	policy, err := s.lockPolicy(ctx, syscall.LOCK_EX) // so that one of two last tasks is the last
	if err != nil {
		return err
	}
	defer policy.unlock()
	if err := errors.Join(os.RemoveAll(state.dir), s.removeProjectIfUnused(ctx, opts)); err != nil {
		return err
	}
	s.sayDone(ctx, found, "removed")
	return nil
}

func (s *Sandbox) removeProjectIfUnused(ctx context.Context, opts DownOptions) error {
	ids, _ := stateDirs()
	if slices.ContainsFunc(ids, func(id plan.ID) bool { return id.Project == s.Project }) {
		return nil
	}
	list, err := s.docker.API.VolumeList(ctx, client.VolumeListOptions{Filters: engine.Labelled(ownerLabel)})
	if err != nil {
		return err
	}
	var logins []volume.Volume
	for _, v := range list.Items {
		if id, _ := plan.ParseComposeProject(v.Labels[engine.ProjectLabel]); id.Project != s.Project {
			continue
		}
		if !isLogins(v) || s.requireOwn(v.Labels) != nil {
			return nil //nolint:nilerr // another task has it
		}
		logins = append(logins, v)
	}
	err = errors.Join(s.remove(ctx, engine.Inventory{Volumes: logins}), s.builder().Remove(ctx, s.Project))
	if !opts.AfterRun {
		err = errors.Join(err, s.storePause(false))
	}
	if err != nil || s.file == "" {
		return err
	}
	return consent.Forget(&config.Config{Name: s.Project, File: s.file, Dir: filepath.Dir(s.file)})
}

// forgetSecrets erases the stored secrets, through the running gateway or else offline.
func (s *Sandbox) forgetSecrets(ctx context.Context, found engine.Inventory) error {
	gateway := found.Container(plan.Gateway)
	live, offline := s.controlOf(gateway.ID), s.offlineControl()
	defer live.Close()
	defer offline.Close()
	if gateway.Running() && live.Forget(ctx) == nil {
		return nil
	}
	if err := offline.Forget(ctx); err != nil && !errors.Is(err, errNoVolume) {
		return fmt.Errorf("the gateway's copy of the secrets was not erased; %s deletes it: %w", s.command("down --volumes"), err)
	}
	return nil
}

// stop gives a container Docker's ten seconds to end by itself.
func (s *Sandbox) stop(ctx context.Context, c engine.Container) error {
	if c.ID == "" {
		return nil
	}
	if _, err := s.docker.API.ContainerStop(ctx, c.ID, client.ContainerStopOptions{}); err != nil && !engine.IsNotFound(err) {
		return fmt.Errorf("stopping the %s: %w", cmp.Or(c.Service(), "container"), err)
	}
	return nil
}

// stopPeers stops the agent and then the sidecars. Each may use those after it as it shuts down.
func (s *Sandbox) stopPeers(ctx context.Context, found engine.Inventory) error {
	if err := s.stop(ctx, found.Container(plan.Agent)); err != nil {
		return err
	}
	var group errgroup.Group
	for _, c := range found.Containers {
		if c.Service() != plan.Agent && c.Service() != plan.Gateway {
			group.Go(func() error { return s.stop(ctx, c) })
		}
	}
	return group.Wait()
}

// remove deletes objects, each kind before the kinds that it holds on to.
func (s *Sandbox) remove(ctx context.Context, objects engine.Inventory) error {
	if err := s.stopPeers(ctx, objects); err != nil {
		return err
	}
	if err := s.stop(ctx, objects.Container(plan.Gateway)); err != nil {
		return err
	}
	var group errgroup.Group
	for _, c := range objects.Containers {
		group.Go(func() error { return s.removeContainer(ctx, c.ID) })
	}
	if err := group.Wait(); err != nil {
		return fmt.Errorf("removing the containers: %w", err)
	}
	for _, network := range objects.Networks {
		group.Go(func() error {
			_, err := s.docker.API.NetworkRemove(ctx, network.ID, client.NetworkRemoveOptions{})
			return unlessGone(err)
		})
	}
	err := group.Wait()
	for _, v := range objects.Volumes {
		err = errors.Join(err, s.removeVolume(ctx, v.Name))
	}
	return err
}

// removeContainer also removes its anonymous volumes, which an image's VOLUME makes.
func (s *Sandbox) removeContainer(ctx context.Context, id string) error {
	_, err := s.docker.API.ContainerRemove(ctx, id, client.ContainerRemoveOptions{Force: true, RemoveVolumes: true})
	if !errdefs.IsConflict(err) {
		return unlessGone(err)
	}
	removal := s.docker.API.ContainerWait(ctx, id, client.ContainerWaitOptions{Condition: container.WaitConditionRemoved}) // it is removing itself
	select {
	case <-removal.Result:
		return nil
	case err := <-removal.Error:
		return unlessGone(err)
	}
}

// removeVolume also removes what still holds the volume and is in no inventory: a helper, or
// a container that the engine finished creating after Compose had failed or been interrupted.
func (s *Sandbox) removeVolume(ctx context.Context, name string) error {
	const maxTries = 100
	for try := 1; ; try++ {
		_, err := s.docker.API.VolumeRemove(ctx, name, client.VolumeRemoveOptions{})
		if !errdefs.IsConflict(err) || try == maxTries {
			return unlessGone(err)
		}
		holders, err := s.docker.API.ContainerList(ctx, client.ContainerListOptions{All: true, Filters: client.Filters{}.Add("volume", name)})
		for _, c := range holders.Items {
			if c.Labels[helperLabel] == name || c.Labels[engine.ProjectLabel] == s.ComposeProject() {
				err = errors.Join(err, s.removeContainer(ctx, c.ID))
			}
		}
		if err := cmp.Or(err, sleep(ctx, exitInterval)); err != nil {
			return err
		}
	}
}

func unlessGone(err error) error {
	if engine.IsNotFound(err) {
		return nil
	}
	return err
}
