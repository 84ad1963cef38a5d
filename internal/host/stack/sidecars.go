package stack

import (
	"context"
	"fmt"
	"slices"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/host/engine"
	"github.com/postern-sandbox/postern/internal/host/image"
	"github.com/postern-sandbox/postern/internal/host/render"
)

// sidecarNames returns the services other than the gateway and the agent.
func sidecarNames(cfg *config.Config) []string {
	if cfg.Docker.Enabled {
		return append(cfg.ServiceNames(), render.Dind)
	}
	return cfg.ServiceNames()
}

// readyCommand succeeds in a sidecar's container once it serves.
func readyCommand(container engine.Container, flags ...string) []string {
	verb := "sidecar"
	if container.Service() == render.Dind {
		verb = "dind"
	}
	return append([]string{"exec", container.ID, contract.SharedBinary, verb, "ready"}, flags...)
}

// sidecarSpecs describes the sidecars' images.
func sidecarSpecs(cfg *config.Config) (specs []image.Spec) {
	for _, name := range sidecarNames(cfg) {
		specs = append(specs, image.SidecarSpec(cfg, name))
	}
	return specs
}

// sidecarsIn returns the names of the sidecars that have a container, sorted.
// The configuration may no longer list them.
func sidecarsIn(found engine.Inventory) (names []string) {
	for _, container := range found.Containers {
		if name := container.Service(); name != "" && name != render.Agent && name != render.Gateway {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
}

// startSidecars starts them all before it waits for any, as one may need another.
func (s *Sandbox) startSidecars(ctx context.Context, found engine.Inventory) error {
	for _, name := range sidecarNames(s.cfg) {
		if err := s.startContainer(ctx, found.Container(name)); err != nil {
			return err
		}
	}
	for _, name := range s.cfg.ServiceNames() {
		timeout := s.cfg.Services[name].ReadyTimeout
		_, err := s.docker.Output(ctx, readyCommand(found.Container(name), "--wait", timeout.String())...)
		if err != nil {
			return fmt.Errorf("the sidecar %s was not ready within %s: %s\nSee `docker logs %.12s`, and services.%[1]s.ready and ready_timeout",
				name, timeout, printable([]byte(err.Error())), found.Container(name).ID)
		}
	}
	return s.awaitEngine(ctx, found.Container(render.Dind))
}

// awaitEngine waits for the Docker sidecar, if there is one, and passes on its warning.
func (s *Sandbox) awaitEngine(ctx context.Context, dind engine.Container) error {
	if !s.cfg.Docker.Enabled {
		return nil
	}
	warning, err := s.docker.Output(ctx, readyCommand(dind, "--wait", render.DindReadyTimeout.String())...)
	if err != nil {
		return fmt.Errorf("the Docker sidecar did not become ready: %s\nSee `docker logs %.12s`", printable([]byte(err.Error())), dind.ID)
	}
	if warning != "" {
		s.say("Warning: %s", printable([]byte(warning)))
	}
	return nil
}

// hasUnprovenSidecar reports whether one is about to start that no readiness
// command will show to be running.
func (s *Sandbox) hasUnprovenSidecar(found engine.Inventory) bool {
	return slices.ContainsFunc(s.cfg.ServiceNames(), func(name string) bool {
		return len(s.cfg.Services[name].Ready) == 0 && !found.Container(name).Running()
	})
}
