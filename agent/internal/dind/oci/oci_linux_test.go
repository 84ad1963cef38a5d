package oci

import (
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/postern-sandbox/postern/internal/contract"
)

// create returns what runc would read, and would have logged, for an ordinary container after change.
func create(t *testing.T, change func(*specs.Spec)) (got specs.Spec, log string) {
	t.Helper()
	spec := specs.Spec{
		Process: &specs.Process{Capabilities: &specs.LinuxCapabilities{Bounding: []string{"CAP_CHOWN"}}},
		Linux:   &specs.Linux{Namespaces: []specs.LinuxNamespace{{Type: "network"}, {Type: "pid"}, {Type: "mount"}, {Type: "ipc"}}},
	}
	change(&spec)
	dir := t.TempDir()
	file := filepath.Join(dir, "config.json")
	text, _ := json.Marshal(spec)
	if err := os.WriteFile(file, text, 0o600); err != nil {
		t.Fatal(err)
	}
	wrapper := Wrapper{Pin: func(bind contract.Bind) (int64, error) {
		if bind.Source == "/workspace/link" {
			return 0, errors.New("it leads out")
		}
		return unix.ST_RDONLY | unix.ST_NODEV, nil
	}}
	err := wrapper.Prepare([]string{"--root", "exec", "--log=" + dir + "/log", "create", "--bundle", dir, "id"})
	logged, _ := os.ReadFile(dir + "/log")
	text, _ = os.ReadFile(file)
	if (err != nil) != (len(logged) > 0) || json.Unmarshal(text, &got) != nil {
		t.Fatalf("the error is %v, and the log %q", err, logged)
	}
	return got, string(logged)
}

func step(spec *specs.Spec) { spec.Process.Capabilities.Bounding = []string{"CAP_SETFCAP"} }

func mounting(source string) func(*specs.Spec) {
	return func(spec *specs.Spec) { spec.Mounts = []specs.Mount{{Source: source, Options: []string{"rw", "suid"}}} }
}

func TestRefusals(t *testing.T) {
	for want, change := range map[string]func(*specs.Spec){
		"host's network":            func(s *specs.Spec) { s.Linux.Namespaces = s.Linux.Namespaces[1:] },
		"host's ipc":                func(s *specs.Spec) { s.Linux.Namespaces[3].Path = "/proc/self/ns/ipc" },
		"CAP_SYS_ADMIN":             func(s *specs.Spec) { s.Process.Capabilities.Ambient = []string{"CAP_SYS_ADMIN"} },
		"has no process":            func(s *specs.Spec) { s.Process = nil },
		"did not come":              mounting("/workspace/a"),
		"through the gat":           func(s *specs.Spec) { step(s); mounting(contract.Bind{Source: "/workspace"}.Pinned())(s) },
		"it leads out":              mounting(contract.Bind{Source: "/workspace/link"}.Pinned()),
		"may not share a namespace": func(s *specs.Spec) { step(s); s.Linux.Namespaces[0].Path = "/proc/0/ns/net" },
	} {
		if _, log := create(t, change); !strings.Contains(log, want) {
			t.Errorf("got %q, want %q", log, want)
		}
	}
}

func TestABindKeepsItsSourcesFlags(t *testing.T) {
	got, _ := create(t, mounting(contract.Bind{Source: "/workspace/.git/hooks"}.Pinned()))
	if options := strings.Join(got.Mounts[0].Options, ","); options != "rbind,rprivate,nosuid,nodev,ro" || got.Linux.Seccomp.ListenerPath != SetIDSocket {
		t.Errorf("got %s, and the profile %+v", options, got.Linux.Seccomp)
	}
}

func TestAStepWithAVolumeIsAContainer(t *testing.T) {
	got, _ := create(t, func(s *specs.Spec) { step(s); mounting(contract.DockerDataDir + "/volumes/v/_data")(s) })
	if len(got.Process.Capabilities.Bounding) > 0 || got.Linux.Seccomp == nil {
		t.Errorf("it holds %v, with the profile %v", got.Process.Capabilities.Bounding, got.Linux.Seccomp)
	}
}

func TestVariables(t *testing.T) {
	got, _ := create(t, func(s *specs.Spec) {
		s.Process.Env = []string{"PIP_CERT=/mine", "SSL_CERT_FILE=" + contract.SystemBundle, "JAVA_TOOL_OPTIONS=-Xmx1g"}
	})
	for _, want := range []string{
		"PIP_CERT=/mine", "SSL_CERT_FILE=" + bundle, "CURL_CA_BUNDLE=" + bundle, "JAVA_TOOL_OPTIONS=-Djavax.net.ssl.trustStore=" + javaStore + " -Xmx1g",
	} {
		if !slices.Contains(got.Process.Env, want) {
			t.Errorf("no %s in %q", want, got.Process.Env)
		}
	}
}
