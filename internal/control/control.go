// Package control carries the operator's commands to the running gateway, as HTTP over
// a Unix socket. Only a process in the gateway's container can reach that, and the host
// does through `docker exec`.
package control

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"os"

	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/gatewayconf"
)

// SocketName is the socket's, in the gateway's run folder or the proxy's state folder.
const SocketName = "control.sock"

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
	// Config returns the configuration in force, or nil if there is none.
	Config(context.Context) (*gatewayconf.Config, error)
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

// Handler serves both kinds of command. The proxy has no Commands.
func Handler(commands Commands, operator Operator) http.Handler {
	mux := http.NewServeMux()
	handleOperator(mux, operator)
	if commands == nil {
		return mux
	}
	mux.HandleFunc("PUT /setup", func(w http.ResponseWriter, r *http.Request) {
		setup, err := ReadSetup(r.Body)
		if err == nil {
			err = commands.Load(r.Context(), setup)
		}
		answer(w, none{}, err)
	})
	handle(mux, "DELETE /secrets", func(ctx context.Context, _ none) (none, error) { return none{}, commands.Forget(ctx) })
	handle(mux, "GET /health", func(ctx context.Context, _ none) (none, error) { return none{}, commands.Health(ctx) })
	handle(mux, "GET /config", func(ctx context.Context, _ none) (*gatewayconf.Config, error) { return commands.Config(ctx) })
	return mux
}

// none is the argument or result of a command that has none.
type none struct{}

func handle[In, Out any](mux *http.ServeMux, pattern string, do func(context.Context, In) (Out, error)) {
	mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
		var in In
		var out Out
		err := json.NewDecoder(io.LimitReader(r.Body, MaxSetupSize)).Decode(&in)
		if err == nil {
			out, err = do(r.Context(), in)
		}
		answer(w, out, err)
	})
}

func answer(w http.ResponseWriter, result any, err error) {
	if err != nil {
		http.Error(w, err.Error(), http.StatusConflict)
		return
	}
	_ = json.NewEncoder(w).Encode(result) // the client has left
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
