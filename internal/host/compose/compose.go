// Package compose encodes a plan as a Compose file, and has Compose create its containers.
// It makes no decision about safety. The same inputs give the same bytes.
package compose

import (
	"context"
	"fmt"
	"path"
	"strconv"

	"github.com/postern-sandbox/postern/internal/atomicfile"
	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/host/engine"
	"github.com/postern-sandbox/postern/internal/host/plan"
)

// FileName is the name of a Compose file.
const FileName = "compose.yaml"

// openFiles stays within the lowest hard limit known among hosts: a container
// that asks for more than its engine has does not start.
const openFiles = 20000

// Plain returns the file of a project that `docker compose up` starts by itself.
// Every container, network and volume gets labels.
func Plain(s *plan.Sandbox, labels map[string]string) ([]byte, error) {
	f := newFile()
	for _, c := range s.Containers {
		encoded := encodeContainer(c)
		encoded.Labels = labels
		encoded.HealthCheck = healthCheck{
			Test: append([]string{"CMD"}, c.Ready...), Interval: "10s", Timeout: "5s", StartPeriod: c.ReadyTimeout.String(),
		}
		if c.Name != plan.Gateway {
			encoded.DependsOn = map[string]dependency{plan.Gateway: {"service_started"}}
		}
		f.Services[c.Name] = encoded
	}
	for _, sidecar := range s.Sidecars() {
		f.Services[plan.Agent].DependsOn[sidecar.Name] = dependency{"service_healthy"}
	}
	for _, network := range s.Networks {
		encoded := resource{Driver: "bridge", DriverOpts: network.BridgeOptions(), Internal: network.Internal, Labels: labels}
		if network.Internal {
			encoded.EnableIPv6 = new(false) // whatever the engine's default
		}
		if network.External != "" {
			encoded = resource{Name: network.External, External: true}
		}
		f.Networks[network.Name] = encoded
	}
	for _, volume := range s.Volumes {
		f.Volumes[volume] = resource{Labels: labels}
	}
	return f.encode()
}

// Managed is a sandbox whose networks and volumes Postern has created, and which Postern will start.
type Managed struct {
	*plan.Sandbox
	// Labels holds each container's, by its name.
	Labels map[string]map[string]string
	// CopyDir is the folder of the workspace volume on the engine's machine.
	CopyDir string
}

// Create writes the Compose file at path, has program create the containers that are missing,
// and returns what then exists.
func (m Managed) Create(ctx context.Context, docker *engine.Engine, program *engine.Compose, path string) (none engine.Inventory, _ error) {
	var subpathOptions *bindOptions
	if m.HasSubpaths() {
		var err error
		if subpathOptions, err = strictBind(ctx, program); err != nil {
			return none, err
		}
	}
	text, err := m.file(subpathOptions).encode()
	if err != nil {
		return none, err
	}
	if err := atomicfile.Write(path, text, 0o600); err != nil {
		return none, err
	}
	if _, err := engine.Run(ctx, program.Command(ctx, m.ComposeProject(), path, createOnly...)); err != nil {
		return none, err
	}
	found, err := docker.Inventory(ctx, m.ComposeProject())
	if err != nil {
		return none, err
	}
	if changed, err := attachNetworks(ctx, docker, m.Sandbox, found); err != nil || !changed {
		return found, err
	}
	return docker.Inventory(ctx, m.ComposeProject())
}

func (m Managed) file(subpathOptions *bindOptions) file {
	f := newFile()
	for _, c := range m.Containers {
		encoded := encodeContainer(c)
		encoded.Labels = m.Labels[c.Name]
		// Postern asks for itself. The image's own check would run with the init's capabilities.
		encoded.HealthCheck = healthCheck{Disable: true}
		for i, wanted := range c.Mounts {
			if wanted.Kind == plan.Subpath {
				bind := &encoded.Volumes[i]
				bind.Type, bind.Source, bind.Bind = string(plan.Bind), path.Join(m.CopyDir, wanted.Source), subpathOptions
			}
		}
		f.Services[c.Name] = encoded
	}
	for _, network := range m.Networks {
		f.Networks[network.Name] = resource{Name: m.NetworkName(network), External: true}
	}
	for _, volume := range m.Volumes {
		f.Volumes[volume] = resource{Name: m.VolumeName(volume), External: true}
	}
	return f
}

func newFile() file {
	return file{Services: map[string]service{}, Networks: map[string]resource{}, Volumes: map[string]resource{}}
}

func encodeContainer(c plan.Container) service {
	s := service{
		Image: c.Image.Name, Build: c.Image.Build,
		PullPolicy: "never", // no registry's image of that name is ours
		Entrypoint: c.Entrypoint, WorkingDir: c.WorkingDir, Environment: map[string]variable{}, Restart: "no",
		User: contract.ContainerUser, CapDrop: []string{"ALL"}, CapAdd: c.Privileges.Capabilities, SecurityOpt: c.SecurityOptions(),
		Sysctls: c.Privileges.Sysctls, ReadOnly: c.ReadOnly, Tmpfs: c.Privileges.Tmpfs,
		Networks: map[string]endpoint{}, ExtraHosts: c.Hosts,
		MemLimit: strconv.FormatInt(int64(c.Limits.Memory), 10), PidsLimit: c.Limits.PIDs, CPUs: c.Limits.CPUs,
		Ulimits: map[string]int{"nofile": openFiles},
		Logging: logging{"json-file", map[string]string{"max-size": "10m", "max-file": "3"}},
	}
	if c.Restart {
		s.Restart = "unless-stopped"
	}
	for name, text := range c.Env {
		s.Environment[name] = variable{text: text}
	}
	for name, from := range c.Imports {
		s.Environment[name] = variable{from: from}
	}
	for _, m := range c.Mounts {
		encoded := mount{Type: string(m.Kind), Source: m.Source, Target: m.Target, ReadOnly: m.ReadOnly}
		if m.NoCopy {
			encoded.Volume = &volumeOptions{NoCopy: true}
		}
		s.Volumes = append(s.Volumes, encoded)
	}
	for _, attachment := range c.Networks {
		var encoded endpoint
		if attachment.Alias != "" {
			encoded.Aliases = []string{attachment.Alias}
		}
		s.Networks[attachment.Network] = encoded
	}
	if c.DNS.IsValid() {
		s.DNS = []string{c.DNS.String()}
	}
	for _, port := range c.Ports {
		s.Ports = append(s.Ports, fmt.Sprintf("127.0.0.1:%d:%d", port.Host, port.Gateway))
	}
	return s
}
