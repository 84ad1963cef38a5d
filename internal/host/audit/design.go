package audit

import (
	"cmp"
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"

	"github.com/moby/moby/api/types/mount"
	"github.com/moby/moby/api/types/network"

	"github.com/postern-sandbox/postern/internal/host/engine"
	"github.com/postern-sandbox/postern/internal/host/plan"
)

// Design holds what should run beside what does.
type Design struct {
	Wanted *plan.Sandbox
	Found  engine.Inventory
}

// each gathers the faults of every container, by its service's name.
func (d Design) each(faultsOf func(plan.Container, engine.Container) []string) (faults []string) {
	for _, container := range d.Found.Containers {
		name := cmp.Or(container.Service(), container.ID)
		service := d.Wanted.Container(name)
		if service.Name == "" {
			faults = append(faults, fmt.Sprintf("the project has a container %.20s, which is not configured", name))
			continue
		}
		for _, fault := range faultsOf(service, container) {
			faults = append(faults, "the "+name+" "+fault)
		}
	}
	return faults
}

// differences says how two sets differ.
func differences(has, lacks string, found, wanted []string) (faults []string) {
	for _, item := range found {
		if !slices.Contains(wanted, item) {
			faults = append(faults, has+" "+item)
		}
	}
	for _, item := range wanted {
		if !slices.Contains(found, item) {
			faults = append(faults, lacks+" "+item)
		}
	}
	slices.Sort(faults)
	return faults
}

// Networks checks that each container is on its own networks alone, and that the
// internal ones have no address of the host's and no other container.
func (d Design) Networks() []string {
	faults := d.each(func(service plan.Container, container engine.Container) []string {
		var wanted []string
		for _, attachment := range service.Networks {
			wanted = append(wanted, d.Wanted.NetworkName(d.Wanted.Network(attachment.Network)))
		}
		return differences("is on the network", "is not on the network", slices.Collect(maps.Keys(container.NetworkSettings.Networks)), wanted)
	})
	for _, wanted := range d.Wanted.Networks {
		if !wanted.Internal {
			continue
		}
		at := slices.IndexFunc(d.Found.Networks, func(found network.Inspect) bool { return found.Name == d.Wanted.NetworkName(wanted) })
		if at < 0 || !d.Found.Networks[at].Internal || !hasOptions(d.Found.Networks[at].Options, wanted.BridgeOptions()) {
			faults = append(faults, fmt.Sprintf("the network %s is not internal, or the host has an address on it", wanted.Name))
			continue
		}
		for id, member := range d.Found.Networks[at].Containers {
			if !slices.ContainsFunc(d.Found.Containers, func(own engine.Container) bool { return own.ID == id }) {
				faults = append(faults, fmt.Sprintf("the network %s has a container that is not the sandbox's, %s", wanted.Name, member.Name))
			}
		}
	}
	return faults
}

func hasOptions(found, wanted map[string]string) bool {
	for name, value := range wanted {
		if found[name] != value {
			return false
		}
	}
	return true
}

// Capabilities checks that each container has just its planned privileges.
func (d Design) Capabilities() []string {
	return d.each(func(service plan.Container, container engine.Container) (faults []string) {
		host := container.HostConfig
		if host.Privileged || !slices.Contains(host.CapDrop, "ALL") || len(host.Devices) > 0 {
			faults = append(faults, "is privileged, keeps Docker's capabilities, or has a device")
		}
		for _, mode := range []string{string(host.NetworkMode), string(host.PidMode), string(host.IpcMode), string(host.UTSMode)} {
			if mode == "host" || strings.HasPrefix(mode, "container:") {
				faults = append(faults, "shares a namespace with "+mode)
			}
		}
		// Engines and Composes spell these differently.
		plain := func(items []string) (same []string) {
			for _, item := range items {
				same = append(same, strings.TrimSuffix(strings.Replace(strings.TrimPrefix(item, "CAP_"), "=", ":", 1), ":true"))
			}
			return same
		}
		return slices.Concat(faults, differences("has the capability", "lacks the capability", plain(host.CapAdd), plain(service.Privileges.Capabilities)),
			differences("has the option", "lacks the option", plain(host.SecurityOpt), plain(service.SecurityOptions())))
	})
}

// Mounts checks that each container has just the planned ones, apart from the volumes of its image.
func (d Design) Mounts() []string {
	describe := func(source, target string, writable bool) string {
		return fmt.Sprintf("%s at %s, %s", source, target, map[bool]string{true: "writable", false: "read-only"}[writable])
	}
	return d.each(func(service plan.Container, container engine.Container) []string {
		var found, wanted []string
		for _, m := range container.Mounts {
			isOfImage := engine.IsAnonymous(m) || m.Name == d.Wanted.VolumeName(plan.ImageVolume(service.Name, m.Destination))
			if m.Type != mount.TypeTmpfs && !isOfImage {
				// Docker Desktop gives a bind's path as its virtual machine sees it.
				found = append(found, describe(cmp.Or(m.Name, strings.TrimPrefix(m.Source, "/host_mnt")), m.Destination, m.RW))
			}
		}
		for _, m := range service.Mounts {
			switch m.Kind {
			case plan.Volume:
				m.Source = d.Wanted.VolumeName(m.Source)
			case plan.Bind:
				if m.Source == plan.PlainWorkspace {
					m.Source = path.Join(container.Label("com.docker.compose.project.working_dir"), m.Source)
				}
			case plan.Subpath:
				workspace, _ := d.Found.Volume(plan.WorkspaceVolume)
				m.Source = path.Join(workspace.Mountpoint, m.Source)
			}
			wanted = append(wanted, describe(m.Source, m.Target, !m.ReadOnly))
		}
		return differences("mounts", "does not mount", found, wanted)
	})
}

// Subpaths checks that the engine would create nothing through a mount of a part of the private
// copy: neither its source, nor a folder inside it. The agent may have made that source a link.
func (d Design) Subpaths() []string {
	return d.each(func(service plan.Container, container engine.Container) (faults []string) {
		created := append(slices.Collect(maps.Keys(container.Config.Volumes)), container.Config.WorkingDir)
		for _, m := range service.Mounts {
			if m.Kind != plan.Subpath {
				continue
			}
			if !slices.ContainsFunc(container.HostConfig.Mounts, func(made mount.Mount) bool {
				return made.Target == m.Target && (made.BindOptions == nil || !made.BindOptions.CreateMountpoint)
			}) {
				faults = append(faults, "would have a missing source of "+m.Target+" created by this version of Compose: use a newer one, or mount the whole workspace")
			}
			for _, dir := range created {
				if strings.HasPrefix(path.Clean(dir), m.Target+"/") {
					faults = append(faults, fmt.Sprintf("has its image's WORKDIR or VOLUME %s inside %s, which shows a part of the private copy: "+
						"mount the whole workspace there, or choose another target", dir, m.Target))
				}
			}
		}
		return faults
	})
}
