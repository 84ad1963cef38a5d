package dockercheck

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"reflect"
	"regexp"
	"slices"
	"strings"

	"github.com/moby/moby/api/types/container"
	"github.com/moby/moby/api/types/network"
	"github.com/moby/moby/api/types/registry"

	"github.com/postern-sandbox/postern/internal/contract"
)

// These are the request types of Docker's library, with the fields that clients add.
type (
	config struct {
		container.Config
		MacAddress network.HardwareAddr `json:",omitempty"` // before API 1.52
	}
	// createRequest always has a HostConfig. Without one, engines before 27 take its fields from the top level.
	createRequest struct {
		config
		HostConfig       container.HostConfig
		NetworkingConfig *network.NetworkingConfig `json:",omitempty"`

		Name, Platform, AuthConfig ignored `json:",omitzero"`
	}
	execRequest struct {
		container.ExecCreateRequest

		Detach, Container, ContainerID, ID ignored `json:",omitzero"`
	}
)

// ignored takes any JSON value.
type ignored struct{}

func (*ignored) UnmarshalJSON([]byte) error { return nil }

var (
	createBody = bodyOf[createRequest]{finish: confine}
	commitBody = bodyOf[*config]{}
	updateBody = bodyOf[container.UpdateConfig]{}
	execBody   = bodyOf[execRequest]{}
	loginBody  = bodyOf[registry.AuthConfig]{lenient: true}

	execStartBody = bodyOf[container.ExecStartRequest]{lenient: true, finish: func(j *judge, start *container.ExecStartRequest) error {
		if start.Detach {
			j.Upgrade = ""
		}
		return nil
	}}
)

const (
	leavesLimits = "it would leave the Docker sidecar's limits; leave it out"
	windowsOnly  = "it is for Windows; leave it out"
	noDevices    = "the devices are the host's; leave it out"
)

func confine(_ *judge, request *createRequest) error {
	host := &request.HostConfig
	host.CapDrop = append(host.CapDrop, contract.StepCapabilities()...)
	// Older API versions have other defaults.
	host.CgroupnsMode = container.CgroupnsModePrivate
	if host.IpcMode == "" {
		host.IpcMode = container.IPCModePrivate
	}
	return nil
}

func init() {
	describe[createRequest](allow("HostConfig NetworkingConfig"), drop("Name Platform AuthConfig"))
	describe[config](allow("MacAddress"))
	describe[container.Config](
		allow(`Hostname Domainname User AttachStdin AttachStdout AttachStderr ExposedPorts Tty OpenStdin StdinOnce Env Cmd Healthcheck
			ArgsEscaped Image WorkingDir Entrypoint NetworkDisabled OnBuild Labels StopSignal StopTimeout Shell`),
		check("Volumes", checkAnonymousVolumes),
	)
	describe[container.HealthConfig](allow("Test Interval Timeout StartPeriod StartInterval Retries"))
	describe[container.HostConfig](
		allow(`ContainerIDFile LogConfig RestartPolicy AutoRemove VolumesFrom ConsoleSize CapDrop Dns GroupAdd Links PublishAllPorts
			ReadonlyRootfs ShmSize Umask Init`),
		refuse("Privileged", "a privileged container would control the Docker sidecar; leave out --privileged"),
		refuse("UTSMode UsernsMode", "the namespaces of the Docker sidecar are not shared; leave it out"),
		refuse("Cgroup", leavesLimits),
		refuse("Runtime Annotations", "the runtime and its settings are the sandbox's; leave it out"),
		choose("CgroupnsMode", "use --cgroupns private", "private"),
		choose("Isolation", windowsOnly, "default"),
		choose("VolumeDriver", localVolumesOnly, "local"),
		check("NetworkMode", checkNetworkMode),
		namespace("PidMode"),
		namespace("IpcMode", "private", "shareable", "none"),
		checkEach("CapAdd", checkCapability),
		checkEach("SecurityOpt", checkSecurityOption),
		check("MaskedPaths ReadonlyPaths", func(_ *judge, paths *[]string) error {
			if *paths != nil {
				return errors.New("even an empty list would uncover /proc and /sys; leave out --security-opt systempaths=unconfined")
			}
			return nil
		}),
		check("OomScoreAdj", func(_ *judge, score *int) error {
			if *score < 0 {
				return errors.New("the engine would be killed before the container; use 0 or more")
			}
			return nil
		}),
		chooseKeys("Sysctls", "it is not known to be the container's own",
			"net.core.somaxconn", "net.ipv4.ip_unprivileged_port_start", "net.ipv4.ping_group_range", "net.ipv6.conf.all.disable_ipv6"),
		chooseKeys("StorageOpt", "the storage is the sandbox's", "size"),
		checkEach("Binds", checkBind),
		checkEach("Mounts", checkMount),
		check("Tmpfs", checkTmpfsMounts),
		check("PortBindings", checkPortBindings),
		checkEach("DnsOptions DnsSearch", checkWord),
		checkEach("ExtraHosts", checkExtraHost),
	)
	describe[container.Resources](
		allow(`CpuShares Memory NanoCpus BlkioWeight CpuPeriod CpuQuota CpusetCpus CpusetMems MemoryReservation MemorySwap
			MemorySwappiness PidsLimit Ulimits`),
		refuse("CgroupParent", leavesLimits),
		refuse(`Devices DeviceCgroupRules DeviceRequests BlkioWeightDevice BlkioDeviceReadBps BlkioDeviceWriteBps BlkioDeviceReadIOps
			BlkioDeviceWriteIOps`, noDevices),
		refuse("CpuRealtimePeriod CpuRealtimeRuntime", "real-time scheduling can starve the host; use --cpu-shares"),
		refuse("OomKillDisable", "the engine would be killed in the container's place; raise --memory"),
		refuse("CpuCount CpuPercent IOMaximumIOps IOMaximumBandwidth", windowsOnly),
	)
	describe[container.Ulimit](allow("Name Hard Soft"))
	describe[container.RestartPolicy](allow("Name MaximumRetryCount"))
	describe[container.LogConfig](
		choose("Type", "that driver writes outside the container; use json-file, local or none", "json-file", "local", "none"),
		chooseKeys("Config", "it is no option of a local log", "max-size", "max-file", "compress", "mode", "max-buffer-size", "tag", "labels", "env"),
	)
	describe[network.PortBinding](allow("HostIp HostPort")) // see checkPortBindings
	describe[container.UpdateConfig](allow("RestartPolicy"))

	describe[execRequest](drop("Detach Container ContainerID ID"))
	describe[container.ExecCreateRequest](
		allow("User Tty ConsoleSize AttachStdin AttachStderr AttachStdout DetachKeys Env WorkingDir Cmd"),
		refuse("Privileged", "the command would hold every capability; leave out --privileged"),
	)
	describe[container.ExecStartRequest](allow("Detach Tty ConsoleSize"))
	describe[registry.AuthConfig](allow("username password auth serveraddress identitytoken registrytoken"))
}

// joinsContainer reports whether mode is container:NAME. Every container has passed these checks, so any may be joined.
func joinsContainer(mode string) bool {
	name, ok := strings.CutPrefix(mode, "container:")
	return ok && plainName.MatchString(strings.TrimPrefix(name, "/"))
}

// namespace lets a container have its own, or join another's.
func namespace(name string, own ...string) fields {
	return each(name, fieldCheck{apply: func(_ *judge, mode reflect.Value) error {
		if joinsContainer(mode.String()) {
			return nil
		}
		return oneOf(mode.String(), "the namespaces of the Docker sidecar are not shared; leave it out, or use container:NAME", own...)
	}})
}

func checkCapability(_ *judge, name *string) error {
	*name = strings.TrimPrefix(strings.ToUpper(*name), "CAP_")
	allowed := slices.DeleteFunc(contract.ContainerCapabilities(), func(c string) bool { return slices.Contains(contract.StepCapabilities(), c) })
	if !slices.Contains(allowed, *name) {
		return about(*name, "--cap-add can only give back "+strings.Join(allowed, ", "))
	}
	return nil
}

func checkSecurityOption(_ *judge, option *string) error {
	if !slices.Contains([]string{"no-new-privileges", "no-new-privileges=true", "no-new-privileges:true"}, *option) {
		return about(*option, "it would change the container's confinement; use only no-new-privileges")
	}
	return nil
}

var word = regexp.MustCompile(`^[[:graph:]]+$`)

func checkWord(_ *judge, text *string) error {
	if !word.MatchString(*text) {
		return about(*text, "write it with no space or control character")
	}
	return nil
}

func checkExtraHost(_ *judge, entry *string) error {
	name, address, _ := strings.Cut(*entry, ":")
	if _, err := netip.ParseAddr(strings.Trim(address, "[]")); err != nil && address != "host-gateway" || name == "" || !word.MatchString(*entry) {
		return about(*entry, "write NAME:ADDRESS")
	}
	return nil
}

func checkPortBindings(_ *judge, ports *network.PortMap) error {
	for _, binding := range slices.Concat(slices.Collect(maps.Values(*ports))...) {
		if ip := binding.HostIP; ip.IsValid() && !ip.IsUnspecified() && ip != netip.AddrFrom4([4]byte{127, 0, 0, 1}) && ip != netip.IPv6Loopback() {
			return about(ip.String(), "ports are published at the agent's localhost; give 127.0.0.1 or no address")
		}
		if binding.HostPort == "" || binding.HostPort == "0" {
			continue
		}
		span, err := network.ParsePortRange(binding.HostPort)
		if err != nil || span.Start() <= contract.LastReservedPort && span.End() >= contract.FirstReservedPort {
			return about(binding.HostPort, fmt.Sprintf("use a port outside %d-%d, which the sandbox keeps", contract.FirstReservedPort, contract.LastReservedPort))
		}
	}
	return nil
}
