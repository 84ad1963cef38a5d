package stack

import (
	"cmp"
	"context"
	"fmt"
	"io/fs"
	"time"

	"github.com/postern-sandbox/postern/internal/atomicfile"
	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/host/engine"
	"github.com/postern-sandbox/postern/internal/host/image"
	"github.com/postern-sandbox/postern/internal/host/render"
	"github.com/postern-sandbox/postern/internal/host/workspace"
)

// Workload says what Up does about the agent's own command.
type Workload int

const (
	// StartWorkload runs the command in the background.
	StartWorkload Workload = iota
	// HoldWorkload does not run it, so that Exec can.
	HoldWorkload
	// KeepWorkload leaves a running agent as it is, and otherwise starts only an agent.command.
	KeepWorkload
)

// readyTimeout bounds the wait for a started agent to come online.
const readyTimeout = time.Minute

// Up makes the sandbox run as configured, and returns when the agent is online.
// What already runs as configured is left alone. Images are built from sources.
func (s *Sandbox) Up(ctx context.Context, sources fs.FS, workload Workload) error {
	began := time.Now()
	setup, err := ResolveSetup(ctx, s.cfg, s.progress)
	if err != nil {
		return err
	}
	opts, err := s.managedOptions(ctx)
	if err != nil {
		return err
	}
	state, err := s.lockState(ctx)
	if err != nil {
		return err
	}
	defer state.unlock()
	found, err := s.inventory(ctx)
	if err != nil {
		return err
	}
	opts.Idle = workload == HoldWorkload || s.cfg.Agent.Interactive || workload == KeepWorkload && s.staysIdle(found)
	if err := prepareWorkspace(s.cfg, s.progress); err != nil {
		return err
	}
	wanted, err := newPlan(s.cfg, opts)
	if err != nil {
		return err
	}
	warnOfOverrides(s.progress, wanted.Project)
	if err := s.admitWorkspace(ctx, state, setup); err != nil {
		return err
	}
	if err := s.recordSource(state); err != nil {
		return err
	}
	images, err := s.builder(sources).Ensure(ctx, image.SpecOf(s.cfg), sidecarSpecs(s.cfg)...)
	if err != nil {
		return err
	}
	wanted.setImages(images)
	if found, err = s.removeUnguarded(ctx, wanted, found); err != nil {
		return err
	}
	if err := wanted.Anchors.Make(opts.AnchorDir); err != nil {
		return err
	}
	if found, err = s.converge(ctx, state, wanted, found); err != nil {
		return err
	}
	if err := workspace.Verify(wanted.Guards); err != nil { // a replaced agent is gone by now
		return err
	}
	if err := s.start(ctx, found, setup); err != nil {
		return cmp.Or(s.watchForExit(ctx, found), err)
	}
	// A command that cannot start fails just after the agent has come online.
	if hasWorkload(s.cfg) && !opts.Idle && !found.Container(render.Agent).Running() || s.hasUnprovenSidecar(found) {
		if err := s.watchForExit(ctx, found); err != nil {
			return err
		}
	}
	s.say("Sandbox %s is online (%.1f s)", s.cfg.Name, time.Since(began).Seconds())
	if s.cfg.Agent.Interactive && workload == StartWorkload {
		s.say("  The agent needs a terminal: start it with `postern run`")
	}
	for _, port := range s.cfg.Agent.Ports {
		s.say("  127.0.0.1:%d leads to the agent's port %d", port.Host, port.Agent)
	}
	return nil
}

// staysIdle is for KeepWorkload. A stock image's command is an interpreter, which would end at once.
func (s *Sandbox) staysIdle(found engine.Inventory) bool {
	return isIdle(found) || !found.Container(render.Agent).Running() && hasWorkload(s.cfg) && len(s.cfg.Agent.Command) == 0
}

// recordSource lets Recall find the sandbox.
func (s *Sandbox) recordSource(state *state) error {
	if former, ok := Recall(s.cfg.Path()); ok && former.Name != s.cfg.Name {
		s.say("Warning: this configuration used to be the sandbox %q, which is left as it was. "+
			"To remove it, run `postern down --volumes` with `name: %s`.", former.Name, former.Name)
	}
	return atomicfile.Write(state.path(sourceFile), []byte(s.cfg.Path()), 0o600)
}

// converge removes what differs from the plan and has Compose create what is
// missing. Compose never recreates: 1.29 cannot on new engines, nor change a network.
func (s *Sandbox) converge(ctx context.Context, state *state, wanted plan, found engine.Inventory) (engine.Inventory, error) {
	outdated := wanted.outdated(found)
	if len(outdated.Containers) == 0 && len(found.Containers) == len(wanted.Services) {
		return found, nil
	}
	compose, err := s.docker.Compose(ctx)
	if err != nil {
		return found, err
	}
	text, err := wanted.YAML(ctx)
	if err != nil {
		return found, err
	}
	if err := atomicfile.Write(state.path(composeFile), text, 0o600); err != nil {
		return found, err
	}
	for _, container := range outdated.Containers {
		if _, kept := wanted.Services[container.Service()]; !kept && container.Service() != "" {
			s.say("Removing the %s, which is no longer configured; its volumes stay until `postern down --volumes`", container.Service())
		} else if container.Running() {
			s.say("Replacing the %s, whose settings or image changed", container.Service())
		}
	}
	if err := s.remove(ctx, outdated); err != nil {
		return found, err
	}
	s.say("Creating the containers of %s", s.cfg.Name)
	create := compose.Command(ctx, s.project(), state.path(composeFile), "up", "--no-start", "--no-build", "--no-recreate")
	if _, err := engine.Run(ctx, create); err != nil {
		return found, withAdvice(fmt.Errorf("creating the containers: %w", err))
	}
	if found, err = s.inventory(ctx); err != nil {
		return found, err
	}
	return found, s.connect(ctx, wanted, found)
}

// connect attaches new containers to the networks that they lack. docker-compose
// 1.29 creates a container on one network, and adds the others only if it starts it.
func (s *Sandbox) connect(ctx context.Context, wanted plan, found engine.Inventory) error {
	for name, service := range wanted.Services {
		container := found.Container(name)
		for key, endpoint := range service.Networks {
			network := cmp.Or(wanted.Networks[key].Name, s.project()+"_"+key)
			if _, attached := container.NetworkSettings.Networks[network]; attached || container.Running() {
				continue
			}
			args := []string{"network", "connect", "--alias", name}
			for _, alias := range endpoint.Aliases {
				args = append(args, "--alias", alias)
			}
			if _, err := s.docker.Output(ctx, append(args, "--", network, container.ID)...); err != nil {
				return fmt.Errorf("connecting the %s to %s: %w", name, network, err)
			}
		}
	}
	return nil
}

// start starts the agent only once the gateway has published the init and the trust
// bundle, and the sidecars are ready.
func (s *Sandbox) start(ctx context.Context, found engine.Inventory, setup contract.Setup) error {
	gateway, agent := found.Container(render.Gateway), found.Container(render.Agent)
	if err := s.startContainer(ctx, gateway); err != nil {
		return err
	}
	if err := s.load(ctx, gateway.ID, setup); err != nil {
		return err
	}
	if err := s.startSidecars(ctx, found); err != nil {
		return err
	}
	if err := s.startContainer(ctx, agent); err != nil {
		return err
	}
	if _, err := s.docker.Output(ctx, "exec", agent.ID, contract.SharedBinary, "ready", "--wait", readyTimeout.String()); err != nil {
		return fmt.Errorf("the agent did not come online: %w", err)
	}
	return nil
}

func (s *Sandbox) startContainer(ctx context.Context, container engine.Container) error {
	if container.Running() {
		return nil
	}
	s.say("Starting the %s", container.Service())
	if _, err := s.docker.Output(ctx, "start", container.ID); err != nil {
		return withAdvice(fmt.Errorf("starting the %s: %w", container.Service(), err))
	}
	return nil
}
