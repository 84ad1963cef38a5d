package mint

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/gofrs/flock"

	"github.com/postern-sandbox/postern/internal/atomicfile"
	"github.com/postern-sandbox/postern/internal/gatewayconf"
)

const (
	formatVersion = 1
	// lockTimeout outlasts another gateway's renewal.
	lockTimeout = renewTimeout + 5*time.Second
	lockPoll    = 20 * time.Millisecond
)

// storedLogin is the content of a login's file.
type storedLogin struct {
	Version int `json:"version"`
	// For is the binding of the secret that the login belongs to.
	For string `json:"for"`
	// Seed is the digest of the configured refresh token that this login descends from.
	Seed         string `json:"seed,omitempty"`
	Client       client `json:"client"`
	RefreshToken string `json:"refresh_token,omitempty"`
	lease
}

// unsavedLogin is a login that could not be written. It has the only copy of its refresh token.
type unsavedLogin struct {
	path string
	// lock keeps other gateways from using the spent refresh token that is still in the file.
	lock *flock.Flock
	storedLogin
}

// OpenStore returns the folder for a Vault. That is sharedDir, into which it first moves
// the logins in stateDir, or a folder in stateDir if sharedDir is "".
func OpenStore(stateDir, sharedDir string) (string, error) {
	own := filepath.Join(stateDir, "tokens")
	if sharedDir == "" {
		return own, nil
	}
	if _, err := os.Stat(own); errors.Is(err, fs.ErrNotExist) {
		return sharedDir, nil
	}
	err := fs.WalkDir(os.DirFS(own), ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() || filepath.Ext(name) != ".json" {
			return err
		}
		return copyLogin(filepath.Join(own, name), filepath.Join(sharedDir, name))
	})
	if err != nil {
		return "", fmt.Errorf("moving the logins to %s: %w", sharedDir, err)
	}
	return sharedDir, os.RemoveAll(own)
}

// copyLogin keeps a login that is already at to, since other gateways may have renewed it.
func copyLogin(from, to string) error {
	lock, err := lockLogin(to)
	if err != nil {
		return err
	}
	defer func() { _ = lock.Close() }()
	if _, err := os.Stat(to); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	data, err := os.ReadFile(from)
	if err != nil {
		return err
	}
	return atomicfile.Write(to, data, 0o600)
}

func lockLogin(path string) (*flock.Flock, error) {
	if err := atomicfile.MakeDir(filepath.Dir(path), 0o700); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(context.Background(), lockTimeout)
	defer cancel()
	lock := flock.New(path + ".lock")
	if _, err := lock.TryLockContext(ctx, lockPoll); err != nil {
		return nil, fmt.Errorf("waiting for other tasks to finish with its login failed: %w", err)
	}
	return lock, nil
}

// locked runs change while no other gateway can change the login. Using a rotating
// refresh token twice revokes the login, so if change leaves a login unsaved, the lock is
// kept until that is written. The caller holds token.work.
func (s *Source) locked(change func(context.Context) (lease, error)) (lease, error) {
	t := s.token
	if err := t.flush(); err != nil {
		return lease{}, err
	}
	lock, err := lockLogin(s.path())
	if err != nil {
		return lease{}, err
	}
	// The time starts only now: a call that is cut short may lose a rotated token.
	ctx, cancel := context.WithTimeout(context.Background(), renewTimeout)
	defer cancel()
	next, err := change(ctx)
	if t.unsaved == nil {
		_ = lock.Close()
	} else {
		t.unsaved.lock = lock
		go t.keepFlushing()
	}
	return next, err
}

func (s *Source) file() string { return filepath.Join(s.spec.OAuth.TokenDir, s.name+".json") }
func (s *Source) path() string { return filepath.Join(s.token.vault.Dir, s.file()) }

// binding identifies the server and client of a login, so that it is sent to no other.
// Stored logins contain it, so its form is fixed.
func (s *Source) binding() string {
	o := s.spec.OAuth
	return digest(o.Server, o.TokenURL, o.ClientID, o.Resource)
}

// seed returns the digest of the configured refresh token, or "" if there is none.
func (s *Source) seed() string {
	if first := s.inputs[gatewayconf.RefreshToken]; first != "" {
		return digest(first)
	}
	return ""
}

// current returns the stored login, or else one made of the configured refresh token.
// A newly configured refresh token replaces the stored login. A used one does not: the
// login then comes from a task that was given a later one.
func (s *Source) current() (storedLogin, error) {
	stored, err := s.read()
	if err != nil {
		return stored, err
	}
	seed := s.seed()
	if stored.For == s.binding() && (seed == "" || seed == stored.Seed || seed == s.token.usedSeed.Load()) {
		s.token.usedSeed.Store(seed)
		return stored, nil
	}
	return storedLogin{Seed: seed, Client: s.configuredClient(), RefreshToken: s.inputs[gatewayconf.RefreshToken]}, nil
}

// read returns the zero login if none is stored. Its errors never quote the file.
func (s *Source) read() (storedLogin, error) {
	data, err := os.ReadFile(s.path())
	if errors.Is(err, fs.ErrNotExist) {
		return storedLogin{}, nil
	} else if err != nil {
		return storedLogin{}, err
	}
	var stored storedLogin
	err = json.Unmarshal(data, &stored)
	switch {
	case stored.Version != 0 && stored.Version != formatVersion:
		return storedLogin{}, loginError(fmt.Sprintf("%s has format %d, and this gateway reads format %d", s.path(), stored.Version, formatVersion))
	case err != nil || stored.Version == 0 || stored.For == "" || stored.Client.TokenURL == "":
		return storedLogin{}, loginError(s.path() + " is damaged")
	}
	s.token.vault.Learn(s.name, stored.Client.Secret, stored.RefreshToken, stored.Value)
	return stored, nil
}

// store runs within locked. After a failure, flush tries again.
func (s *Source) store(login storedLogin) error {
	login.Version, login.For = formatVersion, s.binding()
	s.token.usedSeed.Store(s.seed())
	s.token.unsaved = &unsavedLogin{path: s.path(), storedLogin: login}
	return s.token.flush()
}

// flush writes the unsaved login, if there is one. The caller holds t.work.
func (t *token) flush() error {
	if t.unsaved == nil {
		return nil
	}
	data, err := json.Marshal(t.unsaved.storedLogin)
	if err == nil {
		err = atomicfile.Write(t.unsaved.path, data, 0o600)
	}
	if err != nil {
		return fmt.Errorf("it cannot be stored, and is not used until it can: %w", err)
	}
	if t.unsaved.lock != nil {
		_ = t.unsaved.lock.Close()
	}
	t.unsaved = nil
	return nil
}

// keepFlushing retries flush, because other gateways wait for the lock even if this one is idle.
func (t *token) keepFlushing() {
	for done := false; !done; {
		time.Sleep(time.Second)
		t.work.Lock()
		done = t.flush() == nil || t.closed
		t.work.Unlock()
	}
}
