// Package setup decides what the gateway runs on. It takes a contract.Setup from
// the host, the environment or the last run, applies it, and fills the volume
// that the agent starts from.
package setup

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"github.com/postern-sandbox/postern/internal/atomicfile"
	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/gatewayconf"
)

// Pipeline is the data path, as far as a Manager needs it.
type Pipeline interface {
	Apply(contract.Setup) error
	TrustBundle() []byte
	Logger() *slog.Logger
}

var errUnconfigured = errors.New("the gateway has no configuration: run `postern up`")

// Manager implements control.Commands. Call Start first.
type Manager struct {
	Pipeline Pipeline
	// StateDir keeps the setup. SharedDir gets the trust bundle and a copy of Binary.
	StateDir, SharedDir, Binary string
	// Ready is called once the first setup is in force and SharedDir is filled,
	// and again with later ones until it succeeds.
	Ready func() error

	mu      sync.Mutex      // guards what follows, and both folders
	current *contract.Setup // nil until ready
	refused error           // why the stored setup is not in force
}

// Start applies the environment's setup, or else the stored one. Without a usable
// stored one the gateway stays up, refusing all traffic, so that Load can mend it.
func (m *Manager) Start(getenv func(string) string) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	log := m.Pipeline.Logger()
	given, err := fromEnvironment(getenv)
	if err != nil {
		return err
	}
	if given != nil {
		if err := m.Pipeline.Apply(*given); err != nil {
			return err
		}
		for _, name := range given.Config.ValueNames() {
			if given.Secrets[name] == "" {
				log.Warn("a secret has no value, so requests that need it are refused: "+
					"set the variable of its name and run `docker compose up` again", "name", name)
			}
		}
		return m.publish(*given)
	}

	last, err := restore(m.StateDir)
	if err == nil {
		err = m.Pipeline.Apply(last)
	}
	switch {
	case err == nil:
		return m.publish(last)
	case errors.Is(err, fs.ErrNotExist):
		log.Info("waiting for a configuration from `postern up`")
	default:
		m.refused = fmt.Errorf("the stored configuration is refused: %w; run `postern up` to replace it", err)
		log.Error(m.refused.Error())
	}
	return nil
}

// Load applies and stores setup. One that the pipeline refuses changes nothing.
func (m *Manager) Load(_ context.Context, setup contract.Setup) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if setup.RulesOnly {
		if m.current == nil {
			return errUnconfigured
		}
		setup = withRules(*m.current, setup.Config.Egress)
	}
	if err := m.Pipeline.Apply(setup); err != nil {
		return err
	}
	if m.current != nil { // whatever fails below, later changes must start from what is in force
		m.current = &setup
	}
	if err := save(m.StateDir, setup); err != nil {
		// A restart must not bring back what this setup took away.
		return errors.Join(fmt.Errorf("the configuration is in force, but will not survive a restart: %w", err), Erase(m.StateDir))
	}
	if m.refused != nil {
		m.Pipeline.Logger().Warn("replaced the stored configuration that was refused")
		m.refused = nil
	}
	return m.publish(setup)
}

// withRules leaves the plugins' rules and limits as they are, since their secrets stay too.
func withRules(setup contract.Setup, from gatewayconf.Egress) contract.Setup {
	egress := &setup.Config.Egress
	egress.Default, egress.Rules = from.Default, slices.Concat(from.OwnRules(), egress.Rules[len(egress.OwnRules()):])
	return setup
}

// Forget erases the stored setup, and goes on without secrets.
func (m *Manager) Forget(context.Context) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.refused = nil
	err := Erase(m.StateDir)
	if m.current == nil {
		return err
	}
	m.current.Secrets = nil
	return errors.Join(err, m.Pipeline.Apply(*m.current))
}

// Health returns nil when the gateway is ready, and else the reason.
func (m *Manager) Health(context.Context) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	switch {
	case m.current != nil:
		return nil
	case m.refused != nil:
		return m.refused
	default:
		return errUnconfigured
	}
}

// publish fills SharedDir for a setup that is in force, and then declares the gateway ready.
func (m *Manager) publish(setup contract.Setup) error {
	if m.current == nil {
		binary, err := os.Open(m.Binary)
		if err == nil {
			err = errors.Join(m.share(contract.SharedBinary, binary, 0o755), binary.Close())
		}
		if err != nil {
			return err
		}
	}
	if err := m.share(contract.SharedBundle, bytes.NewReader(m.Pipeline.TrustBundle()), 0o644); err != nil {
		return err
	}
	if m.current == nil {
		if err := m.Ready(); err != nil {
			return err
		}
	}
	m.current = &setup
	m.Pipeline.Logger().Info("configuration applied")
	return nil
}

// share does not rewrite a file that is up to date, because the init treats a new file as a change.
func (m *Manager) share(name string, content io.ReadSeeker, perm fs.FileMode) error {
	path := filepath.Join(m.SharedDir, filepath.Base(name))
	if holds(path, content) {
		return nil
	}
	if _, err := content.Seek(0, io.SeekStart); err != nil {
		return err
	}
	return atomicfile.Copy(path, content, perm)
}

// holds reports whether the file at path is known to have just this content.
func holds(path string, content io.Reader) bool {
	file, err := os.Open(path)
	if err != nil {
		return false
	}
	defer func() { _ = file.Close() }()
	got, want := sha256.New(), sha256.New()
	_, gotErr := io.Copy(got, file)
	_, wantErr := io.Copy(want, content)
	return gotErr == nil && wantErr == nil && bytes.Equal(got.Sum(nil), want.Sum(nil))
}
