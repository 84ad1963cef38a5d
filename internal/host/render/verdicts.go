package render

import (
	"maps"
	"reflect"
	"slices"

	"github.com/compose-spec/compose-go/v2/types"

	"github.com/postern-sandbox/postern/internal/contract"
)

// verdict reports whether a service may have one field as it is.
type verdict func(*validator, types.ServiceConfig) bool

// harmless admits any value.
func harmless(*validator, types.ServiceConfig) bool { return true }

// verdicts judges the fields of a service that may be set, by their names in compose-go.
var verdicts = map[string]verdict{
	"Name": harmless, "Image": harmless, "Labels": harmless, "WorkingDir": harmless, "ReadOnly": harmless, "Restart": harmless,
	"DependsOn": harmless, "CPUS": harmless, "Ulimits": harmless,

	"CapAdd": func(v *validator, s types.ServiceConfig) bool {
		return slices.Equal(s.CapAdd, v.grants(s).Capabilities)
	},
	"Sysctls": func(v *validator, s types.ServiceConfig) bool { return maps.Equal(s.Sysctls, v.grants(s).Sysctls) },
	"Tmpfs":   func(v *validator, s types.ServiceConfig) bool { return slices.Equal(s.Tmpfs, v.grants(s).Tmpfs) },
	"CapDrop": func(_ *validator, s types.ServiceConfig) bool { return slices.Equal(s.CapDrop, []string{"ALL"}) },
	"SecurityOpt": func(_ *validator, s types.ServiceConfig) bool {
		return slices.Equal(s.SecurityOpt, []string{noNewPrivileges}) || s.Name == Dind && slices.Equal(s.SecurityOpt, dindSecurity)
	},

	// The grants are for Postern's own program, which gives them up. Nothing else may start with them.
	"User":       func(_ *validator, s types.ServiceConfig) bool { return s.User == contract.ContainerUser },
	"Entrypoint": func(_ *validator, s types.ServiceConfig) bool { return runsPostern(s, s.Entrypoint) },
	"HealthCheck": func(_ *validator, s types.ServiceConfig) bool {
		return s.HealthCheck != nil && len(s.HealthCheck.Test) > 0 && s.HealthCheck.Test[0] == "CMD" && runsPostern(s, s.HealthCheck.Test[1:])
	},
	"PullPolicy": func(_ *validator, s types.ServiceConfig) bool { return s.PullPolicy == types.PullPolicyNever },
	"Build": func(_ *validator, s types.ServiceConfig) bool {
		return s.Build == nil || setsOnly(*s.Build, "Context", "Dockerfile", "Target", "Args")
	},
	// Compose fills a variable that has no value from its own environment, which holds secrets.
	"Environment": func(_ *validator, s types.ServiceConfig) bool {
		return !slices.Contains(slices.Collect(maps.Values(s.Environment)), nil)
	},

	"MemLimit":  func(_ *validator, s types.ServiceConfig) bool { return s.MemLimit > 0 },
	"PidsLimit": func(_ *validator, s types.ServiceConfig) bool { return s.PidsLimit > 0 },
	"Logging":   func(_ *validator, s types.ServiceConfig) bool { return reflect.DeepEqual(s.Logging, boundedLog()) },

	"Volumes": (*validator).mounts,
	"Networks": func(v *validator, s types.ServiceConfig) bool {
		return reflect.DeepEqual(s.Networks, attachments(v.cfg, s.Name))
	},
	"DNS": (*validator).resolver,
	"ExtraHosts": func(v *validator, s types.ServiceConfig) bool {
		return s.Name == Gateway || len(s.ExtraHosts) == 0 || s.Name == Agent && reflect.DeepEqual(s.ExtraHosts, dockerHost(v.cfg))
	},
	"Ports": func(v *validator, s types.ServiceConfig) bool {
		return len(s.Ports) == 0 || s.Name == Gateway && reflect.DeepEqual(s.Ports, publishedPorts(v.cfg))
	},
}

// unset lists the fields that have been looked at, and must stay empty. So must any
// that compose-go gains; a test then fails until it is listed here or given a verdict.
var unset = []string{
	// Privilege and devices.
	"Privileged", "GroupAdd", "Devices", "DeviceCgroupRules", "Gpus", "Runtime", "Isolation", "CredentialSpec", "UseAPISocket",
	"Annotations", "Deploy", "OomKillDisable", "OomScoreAdj", "CPURTPeriod", "CPURTRuntime",
	// Namespaces and networks.
	"Pid", "Ipc", "Uts", "UserNSMode", "Cgroup", "CgroupParent", "NetworkMode", "Net", "Links", "ExternalLinks",
	"DNSOpts", "DNSSearch", "MacAddress", "Hostname", "DomainName", "ContainerName",
	// Files of the host or of other containers.
	"VolumesFrom", "VolumeDriver", "Configs", "Secrets", "EnvFiles", "LabelFiles", "Extends", "Develop", "Dockerfile", "LogDriver", "LogOpt",
	// Programs that would not start through Postern's init.
	"Command", "Init", "PreStart", "PostStart", "PreStop", "Provider", "Models",
	// Postern has no use for these.
	"Profiles", "Scale", "Attach", "BlkioConfig", "CPUCount", "CPUPercent", "CPUPeriod", "CPUQuota", "CPUSet", "CPUShares",
	"CustomLabels", "MemReservation", "MemSwapLimit", "MemSwappiness", "Platform", "PullRefreshAfter", "ShmSize",
	"StopGracePeriod", "StopSignal", "StorageOpt", "Umask", "Expose", "StdinOpen", "Tty", "Extensions",
}

// grants returns those of the service's role.
func (v *validator) grants(s types.ServiceConfig) contract.Grants {
	switch s.Name {
	case Gateway:
		return contract.GatewayGrants()
	case Agent:
		return contract.AgentGrants()
	case Dind:
		return contract.DindGrants()
	}
	return contract.SidecarGrants(s.ReadOnly)
}

func runsPostern(s types.ServiceConfig, argv []string) bool {
	binary := contract.SharedBinary
	if s.Name == Gateway {
		binary = contract.ImageBinary
	}
	return len(argv) > 0 && argv[0] == binary
}

// resolver requires an address of the link block, without which Docker asks the host's resolver.
func (v *validator) resolver(s types.ServiceConfig) bool {
	switch s.Name {
	case Gateway:
		return len(s.DNS) == 0
	case Agent:
		return slices.Equal(s.DNS, []string{agentLink(v.cfg).GatewayAddr().String()})
	}
	return slices.Equal(s.DNS, []string{sidecarLink(v.cfg, s.Name).GatewayAddr().String()})
}
