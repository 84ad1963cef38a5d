package sandbox

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"github.com/moby/moby/api/types/volume"
	"github.com/moby/moby/client"
	"golang.org/x/sync/errgroup"

	"github.com/postern-sandbox/postern/internal/host/audit"
	"github.com/postern-sandbox/postern/internal/host/compose"
	"github.com/postern-sandbox/postern/internal/host/engine"
	"github.com/postern-sandbox/postern/internal/host/plan"
	"github.com/postern-sandbox/postern/internal/termtext"
)

// confirmReplacement asks before an agent with a live session is replaced, and before `run` ends a command that `up` started.
func (s *Sandbox) confirmReplacement(ctx context.Context, agent engine.Container, workload Workload) error {
	agent, err := s.docker.Inspect(ctx, agent.ID) // a session may have begun during the build
	if err != nil {
		return err
	}
	switch state := s.agentState(ctx, agent); {
	case state.Sessions > 0:
		return s.Confirm(ctx, fmt.Sprintf("The agent of %s has to be replaced, which ends its live session. Replace it?", s.Name()))
	case workload == HoldWorkload && commandRuns(agent, state):
		return s.Confirm(ctx, fmt.Sprintf("The agent's command is still running in the background of %s. End it, and start it again here?", s.Name()))
	}
	return ctx.Err()
}

// prepareVolumes creates the missing volumes, and makes the private copy or searches it for new secrets.
func (l *Launcher) prepareVolumes(ctx context.Context, in built) error {
	var workspace volume.Volume
	for _, name := range in.Volumes {
		if _, exists := in.found.Volume(name); exists {
			continue
		}
		created, err := l.createVolume(ctx, name)
		if err != nil {
			return err
		}
		if name == plan.WorkspaceVolume {
			workspace = created
		}
	}
	if !slices.Contains(in.Volumes, plan.WorkspaceVolume) {
		return nil
	}
	private, err := l.copyWithSecrets(in.accepted)
	if err != nil {
		return err
	}
	isNew := workspace.Name != ""
	if !isNew && private.Exists() {
		return private.Rescan(ctx)
	}
	err = private.Create(ctx)
	if err != nil && isNew { // it holds no work, and may hold a part of what was refused
		err = errors.Join(err, l.remove(context.WithoutCancel(ctx), engine.Inventory{Volumes: []volume.Volume{workspace}}))
	}
	return err
}

// createVolume returns one that exists, as the project's logins may, as it is.
func (s *Sandbox) createVolume(ctx context.Context, name string) (volume.Volume, error) {
	created, err := s.docker.API.VolumeCreate(ctx, client.VolumeCreateOptions{Name: s.VolumeName(name), Labels: map[string]string{
		ownerLabel: s.owner(), engine.ProjectLabel: s.VolumeOwner(name).ComposeProject(), engine.VolumeLabel: name,
	}})
	if err != nil {
		return volume.Volume{}, fmt.Errorf("creating the volume %s: %w", s.VolumeName(name), err)
	}
	if created.Volume.Labels[ownerLabel] == "" {
		return volume.Volume{}, fmt.Errorf("the volume %s exists, and Postern did not make it: remove it, or choose another `name:` in postern.yaml", created.Volume.Name)
	}
	return created.Volume, nil
}

// recreate removes what is outdated, creates what is missing, and returns what then exists.
func (l *Launcher) recreate(ctx context.Context, state *lock, in built, c changes) (none engine.Inventory, _ error) {
	findCompose := sync.OnceValues(func() (*engine.Compose, error) { return l.docker.Compose(ctx) })
	go func() { _, _ = findCompose() }()
	if len(c.remove.Containers) > 0 {
		if _, err := findCompose(); err != nil { // without it nothing could be put in their place
			return none, err
		}
	}
	for _, old := range c.remove.Containers {
		if name := old.Service(); c.replaces(name) {
			l.say("Replacing the %s, whose settings or image changed", name)
		} else if name != "" && !slices.Contains(c.create, name) {
			l.say("Removing the %s, which is no longer configured; its volumes stay until %s", name, l.command("down --volumes"))
		}
	}
	if err := l.removeKeepingData(ctx, c.remove); err != nil {
		return none, err
	}
	if err := requireSameSources(in.Sandbox); err != nil {
		return none, err
	}
	l.say("Creating the containers of %s", l.Name())
	if err := l.createNetworks(ctx, in, c.networks); err != nil {
		return none, err
	}
	program, err := findCompose()
	if err != nil {
		return none, err
	}
	project := compose.Managed{Sandbox: in.Sandbox, Labels: in.labels}
	for _, labels := range project.Labels {
		labels[ownerLabel] = l.owner()
	}
	if in.HasSubpaths() {
		workspace, err := l.docker.API.VolumeInspect(ctx, l.VolumeName(plan.WorkspaceVolume), client.VolumeInspectOptions{})
		if err != nil {
			return none, err
		}
		project.CopyDir = workspace.Volume.Mountpoint
	}
	found, err := project.Create(ctx, l.docker, program, state.path(compose.FileName))
	if err != nil {
		return none, explainCreation(project, err)
	}
	return found, nil
}

// requireSameSources refuses a mount whose source has become a link since it was checked, as the old agent could make it.
func requireSameSources(wanted *plan.Sandbox) error {
	for _, c := range wanted.Containers {
		for _, mount := range c.Mounts {
			if real, err := filepath.EvalSymlinks(mount.Source); mount.Kind == plan.Bind && err == nil && real != mount.Source {
				return fmt.Errorf("%s became a link to %s while this command ran, so it was not mounted: look at it, and run the command again",
					mount.Source, termtext.Escape(real))
			}
		}
	}
	return nil
}

// requireSealed compares the containers with the plan, before any new one starts.
// If they differ, it stops those of the agent's side that run.
func (s *Sandbox) requireSealed(ctx context.Context, wanted *plan.Sandbox, found engine.Inventory) error {
	design := audit.Design{Wanted: wanted, Found: found}
	faults := slices.Concat(design.Networks(), design.Capabilities(), design.Subpaths())
	if len(faults) == 0 {
		return nil
	}
	refusal := fmt.Errorf("the sandbox is not as planned, so its agent does not run:\n  %s\nWhen that is mended, run %s again",
		termtext.EscapeLines(strings.Join(faults, "\n  ")), s.command("up"))
	return errors.Join(refusal, s.stopPeers(ctx, found))
}

// start starts the gateway, then the sidecars, and once those are ready the agent.
func (l *Launcher) start(ctx context.Context, state *lock, in applied) error {
	gateway, agent := in.created.Container(plan.Gateway), in.created.Container(plan.Agent)
	if err := l.startContainer(ctx, gateway); err != nil {
		return err
	}
	// A new gateway keeps the agent's init waiting until it is configured, so the two can overlap.
	if !gateway.Running() && len(in.Sidecars()) == 0 && in.found.Container(plan.Gateway).ID == "" {
		var group errgroup.Group
		group.Go(func() error { return l.configureGateway(ctx, state, gateway, in.accepted) })
		err := l.startContainer(ctx, agent)
		return cmp.Or(group.Wait(), err)
	}
	if err := l.configureGateway(ctx, state, gateway, in.accepted); err != nil {
		return err
	}
	for _, sidecar := range in.Sidecars() { // all before the wait for any, as one may need another
		if err := l.startContainer(ctx, in.created.Container(sidecar.Name)); err != nil {
			return err
		}
	}
	for _, sidecar := range in.Sidecars() {
		if err := l.awaitSidecar(ctx, in, sidecar); err != nil {
			return err
		}
	}
	return l.startContainer(ctx, agent)
}

func (s *Sandbox) startContainer(ctx context.Context, c engine.Container) error {
	if c.Running() {
		return nil
	}
	s.say("Starting the %s", c.Service())
	if _, err := s.docker.API.ContainerStart(ctx, c.ID, client.ContainerStartOptions{}); err != nil {
		return withAdvice(fmt.Errorf("starting the %s: %w", c.Service(), err))
	}
	return nil
}

// awaitReady waits for a container's own check, and returns its output.
func (s *Sandbox) awaitReady(ctx context.Context, in applied, name string) (string, error) {
	wanted := in.Container(name)
	argv := slices.Concat(wanted.Ready, []string{"--wait", wanted.ReadyTimeout.String()})
	output, err := s.docker.ExecOutput(ctx, in.created.Container(name).ID, argv...)
	if err != nil && ctx.Err() == nil {
		err = errors.New(termtext.EscapeLines(err.Error())) // a sidecar's own program wrote it
	}
	return termtext.EscapeLines(output), err
}

func (s *Sandbox) awaitSidecar(ctx context.Context, in applied, sidecar plan.Container) error {
	warning, err := s.awaitReady(ctx, in, sidecar.Name)
	id := in.created.Container(sidecar.Name).ID
	switch {
	case err != nil && sidecar.Name == plan.Dind:
		return fmt.Errorf("the Docker sidecar did not become ready: %w\nSee `docker logs %.12s`", err, id)
	case err != nil:
		return fmt.Errorf("the sidecar %s was not ready within %s: %w\nSee `docker logs %.12s`, and services.%[1]s.ready and ready_timeout",
			sidecar.Name, sidecar.ReadyTimeout, err, id)
	case warning != "":
		s.say("Warning: %s", warning)
	}
	return nil
}

// startsCommand reports whether this `up` has started the agent's command.
func (in applied) startsCommand() bool {
	return !in.idle && !in.created.Container(plan.Agent).Running()
}

// hasUnprovenSidecar reports whether this `up` has started one that has no readiness command.
func (in applied) hasUnprovenSidecar() bool {
	return slices.ContainsFunc(in.cfg.ServiceNames(), func(name string) bool {
		return len(in.cfg.Services[name].Ready) == 0 && !in.created.Container(name).Running()
	})
}

// unenforcedLimits names the planned limits that the engine ignores.
func unenforcedLimits(info engine.Info, wanted *plan.Sandbox) (missing []string) {
	if !info.MemoryLimit {
		missing = append(missing, "memory")
	}
	if !info.PidsLimit {
		missing = append(missing, "processes")
	}
	if !info.CPUCfsQuota && slices.ContainsFunc(wanted.Containers, func(c plan.Container) bool { return c.Limits.CPUs > 0 }) {
		missing = append(missing, "CPUs")
	}
	return missing
}
