package setup

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/postern-sandbox/postern/internal/atomicfile"
	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/gatewayconf"
)

// Config returns the configuration in force, or nil if there is none yet.
func (m *Manager) Config(context.Context) (*gatewayconf.Config, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.current == nil {
		return nil, nil
	}
	return new(m.current.Config), nil
}

// EraseInherited erases a setup that another container stored. Rules may have
// changed while there was no gateway to tell, so a new one waits for `postern up`.
func EraseInherited(stateDir, container string) error {
	marker := filepath.Join(stateDir, "container")
	last, err := os.ReadFile(marker)
	if err == nil && string(last) == container {
		return nil
	}
	if err == nil {
		if err := Erase(stateDir); err != nil {
			return err
		}
	}
	_ = atomicfile.Write(marker, []byte(container), 0o600) // a full disk must not keep the gateway from starting
	return nil
}

// Stored implements control.Commands on the state folder of a gateway that is not running.
type Stored struct{ StateDir string }

// Load replaces the stored setup. If none is stored it stores nothing: that gateway will wait for `postern up`.
func (s Stored) Load(_ context.Context, setup contract.Setup) error {
	last, err := restore(s.StateDir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return Erase(s.StateDir)
	}
	if setup.RulesOnly {
		setup = withRules(last, setup.Config.Egress)
	}
	if err := save(s.StateDir, setup); err != nil {
		return errors.Join(err, Erase(s.StateDir)) // the old rules must not come back
	}
	return nil
}

// Forget erases the stored setup.
func (s Stored) Forget(context.Context) error { return Erase(s.StateDir) }

// Health always fails.
func (Stored) Health(context.Context) error { return errors.New("the gateway is not running") }

// Config returns nil, as none is in force.
func (Stored) Config(context.Context) (*gatewayconf.Config, error) { return nil, nil }
