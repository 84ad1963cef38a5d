// Package dockerd readies the Docker sidecar's container for the daemon, and configures it.
package dockerd

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"os/exec"
	"slices"
	"strings"

	"github.com/postern-sandbox/postern/internal/atomicfile"
	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/link"
)

const (
	configFile   = contract.RunDir + "/daemon.json"
	notifySocket = contract.RunDir + "/notify.sock"
	// readyFile exists once the daemon serves, and holds the warning about it.
	readyFile = contract.RunDir + "/engine-ready"
	// wrapperDir comes first in PATH. BuildKit looks runc up there, whatever runtime is configured.
	wrapperDir = contract.RunDir + "/bin"
)

// config is daemon.json.
type config struct {
	Hosts     []string          `json:"hosts"`
	TLSVerify bool              `json:"tlsverify"`
	Client    string            `json:"tlscacert"`
	Cert      string            `json:"tlscert"`
	Key       string            `json:"tlskey"`
	DataRoot  string            `json:"data-root"`
	DNS       []string          `json:"dns"`
	LogLevel  string            `json:"log-level"`
	LogOpts   map[string]string `json:"log-opts"`
	Builder   struct {
		Entitlements map[string]bool `json:"entitlements"`
		GC           struct {
			Enabled bool `json:"enabled"`
		} `json:"gc"`
	} `json:"builder"`
}

// Prepare returns the daemon's command, and sets this process's environment for it.
func Prepare(spec contract.DindSpec, warn func(any)) ([]string, error) {
	program, err := exec.LookPath("dockerd")
	if err != nil {
		return nil, fmt.Errorf("docker.image must hold a Docker engine: %w", err)
	}
	version, err := exec.Command(program, "--version").Output()
	if err != nil {
		return nil, fmt.Errorf("ask the engine for its version: %w", err)
	}
	warning := contract.OldEngineWarning(string(version))
	if warning != "" && spec.RefuseOldEngine {
		return nil, errors.New(warning + ". To accept the risk, set docker.allow_old_engine to true and render again")
	}
	if warning != "" {
		warn("warning: " + warning)
	}
	l := spec.Link
	c := config{
		Hosts:     []string{fmt.Sprintf("tcp://%s:%d", l.PeerAddr(), link.DaemonPort)},
		TLSVerify: true, Client: contract.DaemonClient, Cert: contract.DaemonIdentity, Key: contract.DaemonIdentity,
		DataRoot: contract.DockerDataDir, DNS: []string{l.GatewayAddr().String()},
		LogLevel: "warn", LogOpts: map[string]string{"max-size": "10m", "max-file": "3"},
	}
	c.Builder.Entitlements = map[string]bool{"network-host": false, "security-insecure": false, "device": false}
	c.Builder.GC.Enabled = true
	text, err := json.Marshal(c)
	return []string{program, "--config-file", configFile}, errors.Join(err,
		os.WriteFile(configFile, text, 0o600),
		os.Mkdir(wrapperDir, 0o755), os.Symlink(contract.SharedBinary, wrapperDir+"/runc"),
		os.Setenv("PATH", wrapperDir+":"+os.Getenv("PATH")),
		os.Setenv("DOCKER_MIN_API_VERSION", "1.24"), // some Testcontainers libraries insist on 1.32
		os.Setenv("NOTIFY_SOCKET", notifySocket), awaitReady(warning, warn),
	)
}

// LeaveWrapper sets this process's environment for the real runc.
func LeaveWrapper() error {
	dirs := slices.DeleteFunc(strings.Split(os.Getenv("PATH"), ":"), func(dir string) bool { return dir == wrapperDir })
	// runc would mount that socket in the container.
	return errors.Join(os.Setenv("PATH", strings.Join(dirs, ":")), os.Unsetenv("NOTIFY_SOCKET"))
}

// awaitReady waits for the daemon's sd_notify message, since only the gateway may use the daemon's port.
func awaitReady(warning string, warn func(any)) error {
	conn, err := net.ListenPacket("unixgram", notifySocket)
	if err != nil {
		return err
	}
	go func() {
		for message := make([]byte, 4096); ; {
			n, _, err := conn.ReadFrom(message)
			if err == nil && strings.Contains(string(message[:n]), "READY=1") {
				err = atomicfile.Write(readyFile, []byte(warning), 0o644)
			}
			if err != nil {
				warn(err)
				return
			}
		}
	}()
	return nil
}

// Ready fails unless the daemon serves.
func Ready() (warning string, _ error) {
	text, err := os.ReadFile(readyFile)
	if errors.Is(err, fs.ErrNotExist) {
		err = errors.New("the engine has not finished starting")
	}
	return string(text), err
}
