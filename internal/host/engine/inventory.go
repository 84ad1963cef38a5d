package engine

import (
	"context"
	"regexp"
	"slices"

	"github.com/moby/moby/api/types/container"
	"github.com/moby/moby/api/types/network"
	"github.com/moby/moby/api/types/volume"
	"github.com/moby/moby/client"
	"golang.org/x/sync/errgroup"
)

// The labels by which every Compose knows what it made.
const (
	ProjectLabel = "com.docker.compose.project"
	ServiceLabel = "com.docker.compose.service"
	NetworkLabel = "com.docker.compose.network"
	VolumeLabel  = "com.docker.compose.volume"
	OneOffLabel  = "com.docker.compose.oneoff"
)

// Container is an inspected container. The methods of the zero Container describe one that is absent.
type Container struct{ container.InspectResponse }

// Status is the engine's word for the container's state, such as "running", or "absent".
func (c Container) Status() string {
	if c.State == nil {
		return "absent"
	}
	return string(c.State.Status)
}

// Running reports whether a command can be run in the container.
func (c Container) Running() bool { return c.Status() == "running" }

// Active reports whether the container runs, or will go on running by itself.
func (c Container) Active() bool {
	return c.Running() || c.Status() == "restarting" || c.Status() == "paused"
}

// Label returns the value of a label, or "".
func (c Container) Label(name string) string {
	if c.Config == nil {
		return ""
	}
	return c.Config.Labels[name]
}

// Service is the container's Compose service, or "" for one made by `compose run`.
func (c Container) Service() string {
	if c.Label(OneOffLabel) == "True" {
		return ""
	}
	return c.Label(ServiceLabel)
}

var anonymousName = regexp.MustCompile(`^[0-9a-f]{64}$`)

// IsAnonymous reports whether m is a volume that the engine made for its container alone.
func IsAnonymous(m container.MountPoint) bool { return anonymousName.MatchString(m.Name) }

// Inventory is all that the engine holds of one Compose project.
type Inventory struct {
	Containers []Container
	Networks   []network.Inspect
	Volumes    []volume.Volume
}

// Container returns the container of a service, or the zero Container.
func (i Inventory) Container(service string) Container {
	for _, c := range i.Containers {
		if c.Service() == service {
			return c
		}
	}
	return Container{}
}

// Volume returns the volume that has this name in the Compose file.
func (i Inventory) Volume(key string) (volume.Volume, bool) {
	for _, v := range i.Volumes {
		if v.Labels[VolumeLabel] == key {
			return v, true
		}
	}
	return volume.Volume{}, false
}

// Labelled returns a filter for the objects that have every one of labels, each "NAME" or "NAME=VALUE".
func Labelled(labels ...string) client.Filters { return client.Filters{}.Add("label", labels...) }

// Inventory lists a Compose project by its labels, which is quicker than asking Compose.
func (e *Engine) Inventory(ctx context.Context, project string) (found Inventory, _ error) {
	filter := Labelled(ProjectLabel + "=" + project)
	var group errgroup.Group
	group.Go(func() (err error) {
		found.Containers, err = e.Containers(ctx, filter)
		return err
	})
	group.Go(func() error {
		list, err := e.API.NetworkList(ctx, client.NetworkListOptions{Filters: filter})
		for _, item := range list.Items {
			inspected, err := e.API.NetworkInspect(ctx, item.ID, client.NetworkInspectOptions{})
			if err == nil {
				found.Networks = append(found.Networks, inspected.Network)
			} else if !IsNotFound(err) {
				return err
			}
		}
		return err
	})
	group.Go(func() error {
		list, err := e.API.VolumeList(ctx, client.VolumeListOptions{Filters: filter})
		found.Volumes = list.Items
		return err
	})
	err := group.Wait()
	return found, e.Explain(ctx, err)
}

// Containers inspects all that match filter, running or not.
func (e *Engine) Containers(ctx context.Context, filter client.Filters) ([]Container, error) {
	list, err := e.API.ContainerList(ctx, client.ContainerListOptions{All: true, Filters: filter})
	if err != nil {
		return nil, e.Explain(ctx, err)
	}
	var found []Container
	for _, item := range list.Items {
		c, err := e.Inspect(ctx, item.ID)
		if err != nil {
			return nil, err
		}
		found = append(found, c)
	}
	return slices.DeleteFunc(found, func(c Container) bool { return c.ID == "" }), nil
}

// Inspect returns the zero Container for one that does not exist.
func (e *Engine) Inspect(ctx context.Context, id string) (Container, error) {
	inspected, err := e.API.ContainerInspect(ctx, id, client.ContainerInspectOptions{})
	if IsNotFound(err) {
		err = nil
	}
	return Container{inspected.Container}, err
}
