package plan

import (
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"

	"github.com/postern-sandbox/postern/internal/contract"
)

// Linux starts no program with a longer variable, or with much more in all.
const (
	maxVariable    = 128<<10 - 1
	maxEnvironment = 1 << 20
)

// checker judges a finished plan, whatever put each part there.
type checker struct {
	planner
	sandbox   *Sandbox
	protected []Protected
	declared  []declared
	overrides []Override
	faults    []error
}

// check returns the mounts that are marked unsafe, and every refusal.
func (p planner) check(s *Sandbox) ([]Override, error) {
	k := &checker{planner: p, sandbox: s, protected: slices.Concat(p.Protected, systemPaths()), declared: declaredMounts(p.cfg)}
	for _, d := range k.declared {
		k.declaredMount(d)
	}
	for _, network := range s.Networks {
		k.require(network.Name == outsideNetwork || network.Internal && network.External == "", "the network "+network.Name)
	}
	for _, c := range s.Containers {
		k.container(c)
		k.environmentSize(c)
	}
	return k.overrides, errors.Join(k.faults...)
}

// container checks what keeps a container confined.
func (k *checker) container(c Container) {
	binary, privileges := contract.SharedBinary, contract.SidecarPrivileges(c.ReadOnly)
	switch c.Name {
	case Gateway:
		binary, privileges = contract.ImageBinary, contract.GatewayPrivileges()
	case Agent:
		privileges = contract.AgentPrivileges()
	case Dind:
		privileges = contract.DindPrivileges()
	}
	of := " of the " + c.Name
	k.require(reflect.DeepEqual(c.Privileges, privileges) && (!c.Unconfined || c.Name == Dind), "the privileges"+of)
	// The privileges are for Postern's own program, which gives them up. Nothing else may start with them.
	k.require(slices.Index(c.Entrypoint, binary) == 0 && slices.Index(c.Ready, binary) == 0, "the programs"+of)
	k.require(c.Limits.Memory > 0 && c.Limits.PIDs > 0, "the limits"+of)
	k.require(slices.Equal(c.Networks, attachments(k.cfg, c.Name)), "the networks"+of)
	for _, mount := range c.Mounts {
		k.require(k.mayMount(c, mount), "the mount at "+mount.Target+of)
	}
	if c.Name == Gateway {
		return
	}
	// Without an address of the link block, Docker would ask the host's resolver.
	k.require(c.DNS == linkOf(k.cfg, c.Name).GatewayAddr(), "the resolver"+of)
	k.require(len(c.Ports) == 0, "the ports"+of)
	for _, from := range c.Imports {
		k.require(!slices.Contains(k.cfg.ValueNames(), from), "the environment"+of)
	}
}

// mayMount admits volumes that are the container's own or are meant to be shared,
// and binds that the configuration declares. Those are judged by declaredMount.
func (k *checker) mayMount(c Container, mount Mount) bool {
	if c.Name == Dind && contract.InWorkspace(mount.Target) {
		return slices.Equal(workspaceMounts(c), workspaceMounts(k.sandbox.Container(Agent)))
	}
	if mount.Kind != Volume || mount.Source == WorkspaceVolume {
		return k.isDeclared(c.Name, mount)
	}
	switch mount.Source {
	case StateVolume, LoginsVolume:
		return c.Name == Gateway
	case sharedVolume:
		return c.Name == Gateway || mount.ReadOnly && mount.Target == contract.SharedDir
	case daemonKeysVolume:
		return c.Name == Gateway || c.Name == Dind && mount.ReadOnly
	case dockerClientVolume:
		return c.Name == Dind || c.Name == Agent && mount.ReadOnly
	}
	return !slices.ContainsFunc(k.sandbox.Containers, func(other Container) bool {
		mirrors := other.Name == Dind && c.Name == Agent && contract.InWorkspace(mount.Target)
		return other.Name != c.Name && !mirrors && slices.ContainsFunc(other.Mounts, func(m Mount) bool { return m.Kind == Volume && m.Source == mount.Source })
	})
}

// isDeclared reports whether the configuration asks for mount, with at least its access.
func (k *checker) isDeclared(container string, mount Mount) bool {
	return slices.ContainsFunc(k.declared, func(d declared) bool {
		if d.container != container || d.Source == "" || d.Target != mount.Target || d.ReadOnly && !mount.ReadOnly {
			return false
		}
		if !k.isLive(d) {
			return mount.Kind != Bind || k.Plain && mount.Source == PlainWorkspace
		}
		return mount.Kind == Bind && mount.Source == resolve(d.Source)
	})
}

// environmentSize refuses an environment with which the container could not start.
func (k *checker) environmentSize(c Container) {
	total := 0
	for _, name := range slices.Sorted(maps.Keys(c.Env)) {
		size := len(name) + len("=") + len(c.Env[name])
		total += size
		if size <= maxVariable {
			continue
		}
		key := configKey(c.Name) + ".env." + name
		if name == contract.AgentSpecVar {
			key = "agent.command" // all else in that variable has a bound of its own
		}
		k.refuse(key, "has %d KiB, and Linux allows less than 128 KiB: put the text in a file, and mount that", size>>10)
	}
	if total > maxEnvironment && c.Name != Gateway {
		k.refuse(configKey(c.Name)+".env", "comes to %d KiB, and the limit is %d: put large values in files, and mount those", total>>10, maxEnvironment>>10)
	}
}

func (k *checker) refuse(key, format string, args ...any) {
	k.faults = append(k.faults, k.cfg.Errorf(key, format, args...))
}

// require is for the parts of a plan that no key of the configuration sets.
func (k *checker) require(safe bool, part string) {
	if !safe {
		k.faults = append(k.faults, fmt.Errorf("%s would weaken the sandbox, so nothing was started; this is a fault in Postern", part))
	}
}

// configKey is where postern.yaml describes a container.
func configKey(container string) string {
	switch container {
	case Agent, Gateway:
		return container
	case Dind:
		return "docker"
	}
	return "services." + container
}
