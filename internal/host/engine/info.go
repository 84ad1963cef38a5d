package engine

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"slices"
	"strings"
)

// Info describes the engine.
type Info struct {
	Version      string `json:"ServerVersion"`
	OS           string `json:"OSType"`
	Architecture string `json:"Architecture"` // as uname prints it, such as x86_64
	CPUs         int    `json:"NCPU"`
	// Security holds entries such as "name=seccomp,profile=default".
	Security []string `json:"SecurityOptions"`
}

// Rootless reports whether root in a container is the user who runs the engine.
func (i Info) Rootless() bool { return slices.Contains(i.Security, "name=rootless") }

// Info asks the engine about itself, and so tells whether it answers.
func (e *Engine) Info(ctx context.Context) (Info, error) {
	output, err := e.Output(ctx, "info", "--format", "{{json .}}")
	// Some versions report an absent engine only in the JSON, and exit with 0.
	var reply struct {
		Info
		ServerErrors []string
	}
	decodeErr := json.Unmarshal([]byte(output), &reply)
	switch {
	case len(reply.ServerErrors) > 0:
		err = explain(&Error{Stderr: strings.Join(reply.ServerErrors, "\n")})
		if errors.As(err, new(*Error)) {
			err = fmt.Errorf("%w: %w", ErrNoDaemon, err)
		}
		return Info{}, err
	case err != nil:
		return Info{}, err
	case decodeErr != nil:
		return Info{}, fmt.Errorf("reading `docker info`: %w", decodeErr)
	}
	return reply.Info, nil
}

// Endpoint is the engine's address, such as unix:///var/run/docker.sock.
type Endpoint string

// Endpoint returns the address that DOCKER_HOST or the current context selects,
// without contacting it.
func (e *Engine) Endpoint(ctx context.Context) (Endpoint, error) {
	host, err := e.Output(ctx, "context", "inspect", "--format", "{{.Endpoints.docker.Host}}")
	return Endpoint(host), err
}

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
	return fmt.Errorf("%w (%s), so it cannot mount your workspace, and your secrets would leave this one. "+
		"Run Postern on that machine, or choose a local engine: unset DOCKER_HOST, or run `docker context use default`",
		ErrRemote, address.Redacted())
}
