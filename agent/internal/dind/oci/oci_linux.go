// Package oci sits between the Docker daemon and runc. Every container, exec, build step
// and automatic restart passes here. It adds the gateway's CA, mounts the workspace's
// paths safely, and repeats the gateway's checks, because the gateway cannot read
// BuildKit's calls.
package oci

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/postern-sandbox/postern/agent/internal/dind/setid"
	"github.com/postern-sandbox/postern/internal/contract"
)

// SetIDSocket is where the sidecar's init runs setid.Serve.
const SetIDSocket = contract.RunDir + "/setid.sock"

// Wrapper changes the files that runc is about to read.
type Wrapper struct {
	// Pin pins a bind anew, and returns the flags that statfs gives for it.
	Pin func(contract.Bind) (flags int64, err error)
}

// Prepare takes runc's arguments. A refusal also goes to runc's log, where the daemon looks for it.
func (w Wrapper) Prepare(args []string) error {
	var err error
	verb, options := parse(args)
	switch verb {
	case "create", "run", "restore":
		err = edit(filepath.Join(cmp.Or(options["bundle"], options["b"]), "config.json"), w.adjust)
	case "exec":
		err = edit(cmp.Or(options["process"], options["p"]), adjustExec)
	}
	if err != nil && options["log"] != "" {
		err = errors.Join(err, appendLog(options["log"], err))
	}
	return err
}

// valued lists the options of runc and of those verbs that take a value.
var valued = []string{
	"root", "log", "log-format", "criu", "rootless", "bundle", "b", "process", "p", "console-socket", "pidfd-socket", "pid-file", "preserve-fds",
}

func parse(args []string) (verb string, options map[string]string) {
	options = map[string]string{}
	for i := 0; i < len(args); i++ {
		name, value, joined := strings.Cut(strings.TrimLeft(args[i], "-"), "=")
		switch {
		case !strings.HasPrefix(args[i], "-"):
			verb = cmp.Or(verb, args[i])
		case !joined && slices.Contains(valued, name) && i+1 < len(args):
			i++
			options[name] = args[i]
		default:
			options[name] = value
		}
	}
	return verb, options
}

func edit[T any](file string, change func(*T) error) error {
	text, err := os.ReadFile(file)
	var value T
	if err == nil {
		err = json.Unmarshal(text, &value)
	}
	if err == nil {
		err = change(&value)
	}
	if err == nil {
		text, err = json.Marshal(value)
	}
	if err != nil {
		return err
	}
	return os.WriteFile(file, text, 0o600)
}

func appendLog(name string, cause error) error {
	file, err := os.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	return errors.Join(json.NewEncoder(file).Encode(struct {
		Level string    `json:"level"`
		Msg   string    `json:"msg"`
		Time  time.Time `json:"time"`
	}{"error", "Postern: " + cause.Error(), time.Now()}), file.Close())
}

// ownNamespaces are the sidecar's, which no container may keep or join.
var ownNamespaces = map[specs.LinuxNamespaceType]string{
	specs.NetworkNamespace: "/proc/self/ns/net", specs.PIDNamespace: "/proc/self/ns/pid",
	specs.MountNamespace: "/proc/self/ns/mnt", specs.IPCNamespace: "/proc/self/ns/ipc",
}

func sameFile(a, b string) bool {
	first, err := os.Stat(a)
	second, other := os.Stat(b)
	return err == nil && other == nil && os.SameFile(first, second)
}

func (w Wrapper) adjust(spec *specs.Spec) error {
	if spec.Process == nil || spec.Linux == nil {
		return errors.New("the container has no process, or is not for Linux")
	}
	for kind, own := range ownNamespaces {
		if !slices.ContainsFunc(spec.Linux.Namespaces, func(ns specs.LinuxNamespace) bool { return ns.Type == kind && !sameFile(ns.Path, own) }) {
			return fmt.Errorf("the host's %s namespace is refused: leave that option out", kind)
		}
	}
	if err := adjustProcess(spec.Process); err != nil {
		return err
	}
	isStep, err := keepStepsApart(spec)
	if err != nil {
		return err
	}
	for i := range spec.Mounts {
		bind, isPinned := contract.ParsePinned(spec.Mounts[i].Source)
		if isPinned && isStep || contract.InWorkspace(filepath.Clean(spec.Mounts[i].Source)) {
			return fmt.Errorf("the mount at %s did not come through the gateway", spec.Mounts[i].Destination)
		}
		if isPinned {
			if err := w.repin(&spec.Mounts[i], bind); err != nil {
				return err
			}
		}
	}
	if !isStep {
		spec.Linux.Seccomp = setid.Intercept(spec.Linux.Seccomp, SetIDSocket)
	}
	spec.Mounts = append(spec.Mounts, specs.Mount{
		Destination: trustDir, Type: "bind", Source: trustSource, Options: []string{"rbind", "ro", "nosuid", "nodev", "noexec"},
	})
	return nil
}

// repin lists every mount option, because runc would clear any flag of the source that is not listed.
func (w Wrapper) repin(mount *specs.Mount, bind contract.Bind) error {
	flags, err := w.Pin(bind)
	options := []string{"rbind", "rprivate", "nosuid"}
	if flags&unix.ST_NODEV != 0 {
		options = append(options, "nodev")
	}
	// The workspace may contain further mounts, which `ro` alone would leave writable.
	if slices.Contains(mount.Options, "rro") || slices.Contains(mount.Options, "ro") && hasMountSetattr() {
		options = append(options, "rro")
	}
	if slices.Contains(mount.Options, "ro") || flags&unix.ST_RDONLY != 0 {
		options = append(options, "ro")
	}
	mount.Options = options
	return err
}

// hasMountSetattr is false before Linux 5.12.
func hasMountSetattr() bool {
	return !errors.Is(unix.MountSetattr(-1, "", 0, &unix.MountAttr{}), unix.ENOSYS)
}

func adjustProcess(process *specs.Process) error {
	held := cmp.Or(process.Capabilities, &specs.LinuxCapabilities{})
	for _, name := range slices.Concat(held.Bounding, held.Effective, held.Permitted, held.Inheritable, held.Ambient) {
		if !slices.Contains(contract.ContainerCapabilities(), strings.TrimPrefix(name, "CAP_")) {
			return fmt.Errorf("the capability %s is refused: run the container without it", name)
		}
	}
	process.Capabilities = held // with none given, runc would leave its own
	trust(process)
	return nil
}
