package engine

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/netip"
	"net/url"
	"os"
	"path/filepath"
	"strings"

	"github.com/moby/moby/client"
)

// Endpoint is the engine's address, such as unix:///var/run/docker.sock.
type Endpoint string

// Socket returns the path of the engine's socket, or "" if it is not reached by one.
func (e Endpoint) Socket() string {
	if path, ok := strings.CutPrefix(string(e), "unix://"); ok {
		return path
	}
	return ""
}

// RequireLocal returns ErrRemote unless the endpoint is on this machine.
func (e Endpoint) RequireLocal() error {
	if e.Socket() != "" {
		return nil
	}
	address, err := url.Parse(string(e))
	if err != nil {
		return fmt.Errorf("reading the Docker engine's address: %w", err)
	}
	ip, _ := netip.ParseAddr(address.Hostname()) // a name gives the zero address, which is no loopback
	if address.Scheme == "tcp" && (ip.IsLoopback() || address.Hostname() == "localhost") {
		return nil
	}
	return fmt.Errorf("%w (%s), so it cannot mount your folders, and your secrets would leave this one. "+
		"Run Postern on that machine, or choose a local engine: unset DOCKER_HOST, or run `docker context use default`",
		ErrRemote, address.Redacted())
}

// userSettings is what Postern needs of Docker's config.json.
type userSettings struct {
	CurrentContext string
	Proxies        map[string]json.RawMessage
}

func settingsDir() string {
	return cmp.Or(os.Getenv("DOCKER_CONFIG"), filepath.Join(os.Getenv("HOME"), ".docker"))
}

// readSettings treats an unreadable file as an empty one, as the docker command does.
func readSettings() (settings userSettings) {
	text, _ := os.ReadFile(filepath.Join(settingsDir(), "config.json"))
	_ = json.Unmarshal(text, &settings)
	return settings
}

// InjectsProxies reports whether the user's Docker configuration has Compose put
// proxy variables into every container.
func InjectsProxies() bool { return len(readSettings().Proxies) > 0 }

// selectEngine chooses as the docker command does: DOCKER_HOST, else DOCKER_CONTEXT,
// else the current context. It returns the address, and the folder of the TLS files if TLS is used.
func selectEngine() (_ Endpoint, certDir string, _ error) {
	host := os.Getenv(client.EnvOverrideHost)
	name := cmp.Or(os.Getenv("DOCKER_CONTEXT"), readSettings().CurrentContext, "default")
	if host != "" || name == "default" {
		if os.Getenv(client.EnvTLSVerify)+os.Getenv("DOCKER_TLS") != "" {
			certDir = cmp.Or(os.Getenv(client.EnvOverrideCertPath), settingsDir())
		}
		if host != "" && !strings.Contains(host, "://") {
			host = "tcp://" + host
		}
		return Endpoint(cmp.Or(host, client.DefaultDockerHost)), certDir, nil
	}

	id := fmt.Sprintf("%x", sha256.Sum256([]byte(name)))
	var meta struct {
		Endpoints struct{ Docker struct{ Host Endpoint } }
	}
	text, err := os.ReadFile(filepath.Join(settingsDir(), "contexts", "meta", id, "meta.json"))
	if err == nil {
		err = json.Unmarshal(text, &meta)
	}
	if err != nil {
		return "", "", fmt.Errorf("%w: the Docker context %q cannot be read; see `docker context ls`: %w", ErrNoDaemon, name, err)
	}
	return meta.Endpoints.Docker.Host, ifExists(filepath.Join(settingsDir(), "contexts", "tls", id, "docker")), nil
}

func ifExists(path string) string {
	if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) {
		return ""
	}
	return path
}

func newClient(endpoint Endpoint, certDir string) (*client.Client, error) {
	options := []client.Opt{client.WithHost(string(endpoint)), client.WithAPIVersionFromEnv()}
	if strings.HasPrefix(string(endpoint), "ssh://") { // RequireLocal refuses it, so no sandbox can be there
		options = append(options, client.WithDialContext(func(context.Context, string, string) (net.Conn, error) { return nil, ErrRemote }))
	}
	if certDir != "" {
		file := func(name string) string { return ifExists(filepath.Join(certDir, name)) }
		options = append(options, client.WithTLSClientConfig(file("ca.pem"), file("cert.pem"), file("key.pem")))
	}
	api, err := client.New(options...)
	if err != nil {
		return nil, fmt.Errorf("%w: check DOCKER_HOST and `docker context ls`: %w", ErrNoDaemon, err)
	}
	return api, nil
}
