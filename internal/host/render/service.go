package render

import (
	"time"

	"github.com/compose-spec/compose-go/v2/types"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/contract"
)

// The volumes of a project.
const (
	// StateVolume holds the CA's key and the stored secrets.
	StateVolume  = "state"
	sharedVolume = "shared"
	homeVolume   = "home"
)

// openFiles stays within the lowest hard limit known among hosts: a container
// that asks for more than its engine has does not start.
const openFiles = 20000

const noNewPrivileges = "no-new-privileges:true"

// newService returns what every service has: no privilege but its grants, and
// bounds on all that can grow.
func newService(name string, image Image, grants contract.Grants, limits config.Resources) types.ServiceConfig {
	service := types.ServiceConfig{Name: name, Restart: types.RestartPolicyUnlessStopped}
	service.Image = image.Name
	service.Build = image.Build
	service.PullPolicy = types.PullPolicyNever // no registry's image of that name is ours
	service.User = contract.ContainerUser
	service.CapDrop = []string{"ALL"}
	service.CapAdd = grants.Capabilities
	service.Sysctls = grants.Sysctls
	service.Tmpfs = grants.Tmpfs
	service.SecurityOpt = []string{noNewPrivileges}
	service.MemLimit = types.UnitBytes(limits.Memory)
	service.PidsLimit = int64(limits.PIDs)
	service.CPUS = float32(limits.CPUs)
	service.Ulimits = map[string]*types.UlimitsConfig{"nofile": {Single: openFiles}}
	service.Logging = boundedLog()
	service.Environment = types.MappingWithEquals{}
	return service
}

func boundedLog() *types.LoggingConfig {
	return &types.LoggingConfig{Driver: "json-file", Options: types.Options{"max-size": "10m", "max-file": "3"}}
}

func healthCheck(command ...string) *types.HealthCheckConfig {
	return &types.HealthCheckConfig{
		Test:        append(types.HealthCheckTest{"CMD"}, command...),
		Interval:    new(types.Duration(10 * time.Second)),
		Timeout:     new(types.Duration(5 * time.Second)),
		StartPeriod: new(types.Duration(30 * time.Second)),
	}
}

func volume(name, target string) types.ServiceVolumeConfig {
	return types.ServiceVolumeConfig{Type: types.VolumeTypeVolume, Source: name, Target: target}
}

// readOnlyVolume is one that another service fills. The reader's image adds nothing to it.
func readOnlyVolume(name, target string) types.ServiceVolumeConfig {
	mount := volume(name, target)
	mount.ReadOnly, mount.Volume = true, &types.ServiceVolumeVolume{NoCopy: true}
	return mount
}

// importVar has Compose set the service's variable name from its own variable from.
func (p *Project) importVar(service *types.ServiceConfig, name, from string) {
	service.Environment[name] = new("")
	p.imports = append(p.imports, envImport{service: service.Name, name: name, from: from})
}
