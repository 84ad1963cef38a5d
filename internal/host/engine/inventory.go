package engine

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"
)

// The labels by which every Compose knows what it made.
const (
	ProjectLabel = "com.docker.compose.project"
	ServiceLabel = "com.docker.compose.service"
	VolumeLabel  = "com.docker.compose.volume"
	oneOffLabel  = "com.docker.compose.oneoff"
)

// Container is a part of `docker container inspect`.
type Container struct {
	ID           string
	Image        string // an ID
	RestartCount int
	Config       struct {
		Labels               map[string]string
		Env, Entrypoint, Cmd []string
	}
	HostConfig struct {
		Privileged                             bool
		CapAdd, CapDrop, SecurityOpt           []string
		NetworkMode, PidMode, IpcMode, UTSMode string
		Devices                                []struct{ PathOnHost string }
	}
	Mounts []struct {
		Type, Name, Source, Destination string
		RW                              bool
	}
	State struct {
		Status    string // created, running, paused, restarting, removing, exited or dead
		ExitCode  int
		OOMKilled bool
	}
	NetworkSettings struct {
		Ports    map[string][]struct{ HostIP, HostPort string }
		Networks map[string]struct{} // by name
	}
}

// Running reports whether a command can be run in the container. The zero Container is not running.
func (c Container) Running() bool { return c.State.Status == "running" }

// Service is the container's Compose service, or "" for one made by `compose run`.
func (c Container) Service() string {
	if c.Config.Labels[oneOffLabel] == "True" {
		return ""
	}
	return c.Config.Labels[ServiceLabel]
}

// Resource is a network or a volume.
type Resource struct {
	ID     string // a volume has none
	Name   string
	Labels map[string]string
	// The rest are a network's.
	Internal   bool
	Options    map[string]string
	Containers map[string]struct{ Name string } // by ID
	IPAM       struct{ Config []struct{ Subnet string } }
}

// Inventory is all that the engine holds of one Compose project.
type Inventory struct {
	Containers []Container
	Networks   []Resource
	Volumes    []Resource
}

// Container returns the container of a service, or the zero Container.
func (i Inventory) Container(service string) Container {
	for _, container := range i.Containers {
		if container.Service() == service {
			return container
		}
	}
	return Container{}
}

// Inventory lists a Compose project by its labels, which is quicker than asking Compose.
func (e *Engine) Inventory(ctx context.Context, project string) (Inventory, error) {
	var found Inventory
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return e.list(ctx, &found.Containers, "container", project, "--all") })
	group.Go(func() error { return e.list(ctx, &found.Networks, "network", project) })
	group.Go(func() error { return e.list(ctx, &found.Volumes, "volume", project) })
	err := group.Wait()
	return found, err
}

// Containers is Inventory without the networks and volumes, in a third of the commands.
func (e *Engine) Containers(ctx context.Context, project string) (found Inventory, err error) {
	err = e.list(ctx, &found.Containers, "container", project, "--all")
	return found, err
}

// list decodes the project's objects of one kind into the slice that into points at.
func (e *Engine) list(ctx context.Context, into any, kind, project string, flags ...string) error {
	return e.inspectAll(ctx, into, kind, append(flags, "--filter", "label="+ProjectLabel+"="+project)...)
}

func (e *Engine) inspectAll(ctx context.Context, into any, kind string, flags ...string) error {
	ids, err := e.Output(ctx, slices.Concat([]string{kind, "ls", "--quiet"}, flags)...)
	if err != nil || ids == "" {
		return err
	}
	output, err := e.Output(ctx, append([]string{kind, "inspect"}, strings.Fields(ids)...)...)
	if err != nil && !IsNotFound(err) { // one that has gone since is left out
		return err
	}
	if err := json.Unmarshal([]byte(output), into); err != nil {
		return fmt.Errorf("reading `docker %s inspect`: %w", kind, err)
	}
	return nil
}

// Networks returns all that the engine has.
func (e *Engine) Networks(ctx context.Context) (networks []Resource, err error) {
	err = e.inspectAll(ctx, &networks, "network")
	return networks, err
}
