// Package control carries commands to the running gateway, as HTTP over a Unix
// socket. Only a process in the gateway's container can reach it.
package control

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"os"
	"strings"
	"syscall"

	"github.com/postern-sandbox/postern/internal/contract"
)

// MaxSetupSize bounds a contract.Setup as JSON.
const MaxSetupSize = 16 << 20

// Commands is what the gateway can be told. A Client passes each on to a Handler's.
type Commands interface {
	// Load validates, applies and stores a setup.
	Load(context.Context, contract.Setup) error
	// Forget erases the secrets.
	Forget(context.Context) error
	// Health returns nil when the gateway is ready, and else the reason.
	Health(context.Context) error
}

// Listen opens the socket at path for this user alone, in place of an earlier one.
func Listen(path string) (net.Listener, error) {
	if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	l, err := net.Listen("unix", path)
	if err != nil {
		return nil, err
	}
	if err := os.Chmod(path, 0o600); err != nil {
		return nil, errors.Join(err, l.Close())
	}
	return l, nil
}

// Handler serves commands.
func Handler(commands Commands) http.Handler {
	mux := http.NewServeMux()
	handle := func(pattern string, do func(*http.Request) error) {
		mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
			if err := do(r); err != nil {
				http.Error(w, err.Error(), http.StatusConflict)
			}
		})
	}
	handle("PUT /setup", func(r *http.Request) error {
		setup, err := ReadSetup(r.Body)
		if err != nil {
			return err
		}
		return commands.Load(r.Context(), setup)
	})
	handle("DELETE /secrets", func(r *http.Request) error { return commands.Forget(r.Context()) })
	handle("GET /health", func(r *http.Request) error { return commands.Health(r.Context()) })
	return mux
}

// ReadSetup decodes a setup. An unknown field is an error, since it may be a
// restriction that this gateway would fail to enforce.
func ReadSetup(r io.Reader) (contract.Setup, error) {
	decoder := json.NewDecoder(io.LimitReader(r, MaxSetupSize))
	decoder.DisallowUnknownFields()
	var setup contract.Setup
	if err := decoder.Decode(&setup); err != nil {
		return contract.Setup{}, fmt.Errorf("read the setup, as JSON of at most %d MiB: %w", MaxSetupSize>>20, err)
	}
	return setup, nil
}

// ErrNotRunning means that no gateway listens on the socket.
var ErrNotRunning = errors.New("the gateway is not running")

// Client sends Commands to the gateway.
type Client struct {
	// Socket is the path that the gateway listens on.
	Socket string
}

// Load implements Commands.
func (c Client) Load(ctx context.Context, setup contract.Setup) error {
	body, err := json.Marshal(setup)
	if err != nil {
		return err
	}
	return c.call(ctx, http.MethodPut, "/setup", body)
}

// Forget implements Commands.
func (c Client) Forget(ctx context.Context) error {
	return c.call(ctx, http.MethodDelete, "/secrets", nil)
}

// Health implements Commands.
func (c Client) Health(ctx context.Context) error { return c.call(ctx, http.MethodGet, "/health", nil) }

func (c Client) call(ctx context.Context, method, path string, body []byte) error {
	request, err := http.NewRequestWithContext(ctx, method, "http://gateway"+path, bytes.NewReader(body))
	if err != nil {
		return err
	}
	transport := &http.Transport{DialContext: c.dial, DisableKeepAlives: true}
	response, err := transport.RoundTrip(request)
	if err != nil {
		return err
	}
	defer func() { _ = response.Body.Close() }()
	if response.StatusCode == http.StatusOK {
		return nil
	}
	reason, err := io.ReadAll(response.Body)
	return errors.Join(errors.New(strings.TrimSpace(string(reason))), err)
}

func (c Client) dial(ctx context.Context, _, _ string) (net.Conn, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "unix", c.Socket)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ECONNREFUSED) {
		return nil, ErrNotRunning
	}
	return conn, err
}
