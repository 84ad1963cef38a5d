package audit

import (
	"cmp"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/compose-spec/compose-go/v2/types"

	"github.com/postern-sandbox/postern/internal/host/engine"
)

// Design holds what should run beside what does.
type Design struct {
	Wanted *types.Project
	Found  engine.Inventory
}

// each gathers the faults of every container, by its service's name.
func (d Design) each(faultsOf func(types.ServiceConfig, engine.Container) []string) (faults []string) {
	for _, container := range d.Found.Containers {
		name := cmp.Or(container.Service(), container.ID)
		service, wanted := d.Wanted.Services[name]
		if !wanted {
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

func (d Design) dockerName(key, given string) string { return cmp.Or(given, d.Wanted.Name+"_"+key) }

// Networks wants each container on its own networks alone, and those closed to the host and to strangers.
func (d Design) Networks() []string {
	faults := d.each(func(service types.ServiceConfig, container engine.Container) []string {
		var wanted []string
		for key := range service.Networks {
			wanted = append(wanted, d.dockerName(key, d.Wanted.Networks[key].Name))
		}
		return differences("is on the network", "is not on the network", slices.Collect(maps.Keys(container.NetworkSettings.Networks)), wanted)
	})
	for _, key := range slices.Sorted(maps.Keys(d.Wanted.Networks)) {
		wanted := d.Wanted.Networks[key]
		at := slices.IndexFunc(d.Found.Networks, func(found engine.Resource) bool { return found.Name == d.dockerName(key, wanted.Name) })
		if !wanted.Internal {
			continue
		}
		if at < 0 || !d.Found.Networks[at].Internal || !hasOptions(d.Found.Networks[at].Options, wanted.DriverOpts) {
			faults = append(faults, fmt.Sprintf("the network %s is not internal, or the host has an address on it", key))
			continue
		}
		for id, member := range d.Found.Networks[at].Containers {
			if !slices.ContainsFunc(d.Found.Containers, func(own engine.Container) bool { return own.ID == id }) {
				faults = append(faults, fmt.Sprintf("the network %s has a stranger on it, %s", key, member.Name))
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

// Capabilities wants no container to hold more than its grants.
func (d Design) Capabilities() []string {
	return d.each(func(service types.ServiceConfig, container engine.Container) (faults []string) {
		host := container.HostConfig
		if host.Privileged || !slices.Contains(host.CapDrop, "ALL") || len(host.Devices) > 0 {
			faults = append(faults, "is privileged, keeps Docker's capabilities, or has a device")
		}
		for _, mode := range []string{host.NetworkMode, host.PidMode, host.IpcMode, host.UTSMode} {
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
		return slices.Concat(faults, differences("has the capability", "lacks the capability", plain(host.CapAdd), plain(service.CapAdd)),
			differences("has the option", "lacks the option", plain(host.SecurityOpt), plain(service.SecurityOpt)))
	})
}

// Mounts wants each container to have just the configured ones. A volume with no name is the container's own.
func (d Design) Mounts() []string {
	describe := func(source, target string, writable bool) string {
		return fmt.Sprintf("%s at %s, %s", source, target, map[bool]string{true: "writable", false: "read-only"}[writable])
	}
	return d.each(func(service types.ServiceConfig, container engine.Container) []string {
		var found, wanted []string
		for _, mount := range container.Mounts {
			if mount.Type != types.VolumeTypeTmpfs && !anonymous.MatchString(mount.Name) {
				// Docker Desktop gives a bind's path as its virtual machine sees it.
				found = append(found, describe(cmp.Or(mount.Name, strings.TrimPrefix(mount.Source, "/host_mnt")), mount.Destination, mount.RW))
			}
		}
		for _, mount := range service.Volumes {
			if source := mount.Source; source != "" {
				if mount.Type == types.VolumeTypeVolume {
					source = d.dockerName(source, d.Wanted.Volumes[source].Name)
				}
				wanted = append(wanted, describe(source, mount.Target, !mount.ReadOnly))
			}
		}
		return differences("mounts", "does not mount", found, wanted)
	})
}

var anonymous = regexp.MustCompile(`^[0-9a-f]{64}$`)
