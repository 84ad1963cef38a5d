// Package stack starts, enters and stops the containers of a sandbox. Compose
// only creates them; all else goes through the docker command, which is quicker.
package stack

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/host/engine"
	"github.com/postern-sandbox/postern/internal/host/render"
)

// ErrNotRunning is returned for what needs a running sandbox.
var ErrNotRunning = errors.New("the sandbox is not running; start it with `postern up`")

// Sandbox is the containers, networks, volumes and host state of one configuration.
type Sandbox struct {
	cfg      *config.Config
	docker   *engine.Engine
	progress io.Writer
}

// Open returns the sandbox of cfg, whether or not it exists. Progress and
// warnings go to progress.
func Open(cfg *config.Config, progress io.Writer) (*Sandbox, error) {
	docker, err := engine.New(secretVariables(cfg)...)
	if err != nil {
		return nil, err
	}
	return &Sandbox{cfg: cfg, docker: docker, progress: progress}, nil
}

// secretVariables names the variables of the host that may hold a secret.
func secretVariables(cfg *config.Config) []string {
	names := cfg.ValueNames()
	for _, source := range cfg.SecretSources() {
		if source.Env != "" {
			names = append(names, source.Env)
		}
	}
	return names
}

// Name is the sandbox's name.
func (s *Sandbox) Name() string { return s.cfg.Name }

func (s *Sandbox) project() string { return render.ProjectName(s.cfg.Name) }

func (s *Sandbox) say(format string, args ...any) { say(s.progress, format, args...) }

func say(progress io.Writer, format string, args ...any) {
	fmt.Fprintf(progress, format+"\n", args...)
}

// ForeignError says that the sandbox's name is in use by another folder.
type ForeignError struct {
	Name string
	// Owner is the other folder, or "" if Postern did not make the project.
	Owner string
}

func (e *ForeignError) Error() string {
	if e.Owner == "" {
		return fmt.Sprintf("the Compose project %s exists, and Postern did not make it; choose another `name:` in postern.yaml",
			render.ProjectName(e.Name))
	}
	return fmt.Sprintf("the sandbox %q belongs to the folder %s; choose another `name:` in postern.yaml, "+
		"or run `postern down --volumes` in that folder (or here, if that folder is gone)", e.Name, e.Owner)
}

// inventory lists the sandbox's objects. It fails with a *ForeignError if any is
// another folder's; volumes outlive `down`, so a stopped sandbox keeps its owner.
func (s *Sandbox) inventory(ctx context.Context) (engine.Inventory, error) {
	return s.owned(s.docker.Inventory(ctx, s.project()))
}

// gateway is the quick way to the gateway's container, which is the zero one if there is none.
func (s *Sandbox) gateway(ctx context.Context) (engine.Container, error) {
	found, err := s.owned(s.docker.Containers(ctx, s.project()))
	return found.Container(render.Gateway), err
}

func (s *Sandbox) owned(found engine.Inventory, err error) (engine.Inventory, error) {
	if err != nil {
		return found, err
	}
	var owners []string
	for _, container := range found.Containers {
		owners = append(owners, container.Config.Labels[render.OwnerLabel])
	}
	for _, resource := range slices.Concat(found.Networks, found.Volumes) {
		owners = append(owners, resource.Labels[render.OwnerLabel])
	}
	for _, owner := range owners {
		if !samePath(owner, s.cfg.Dir) {
			return found, &ForeignError{Name: s.cfg.Name, Owner: owner}
		}
	}
	return found, nil
}

// each runs `docker ARGS IDS`, unless there are no ids.
func (s *Sandbox) each(ctx context.Context, ids []string, args ...string) error {
	if len(ids) == 0 {
		return nil
	}
	_, err := s.docker.Output(ctx, slices.Concat(args, ids)...)
	return err
}
