package stack

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"github.com/postern-sandbox/postern/internal/config"
)

// The files of a sandbox's folder on the host.
const (
	composeFile = "compose.yaml"
	// sourceFile holds the path of the configuration that the sandbox was last started from.
	sourceFile = "source"
)

const pollInterval = 100 * time.Millisecond

// state is the sandbox's folder on the host, locked against other Postern commands.
type state struct {
	dir  string
	lock *os.File
}

// lockState makes the folder if need be, and waits for its lock.
func (s *Sandbox) lockState(ctx context.Context) (*state, error) {
	dir, err := config.StateDir(s.cfg.Name)
	if err != nil {
		return nil, err
	}
	for attempt := 0; ; attempt++ {
		lock, err := tryLock(dir)
		if err == nil {
			return &state{dir: dir, lock: lock}, nil
		}
		if !errors.Is(err, syscall.EWOULDBLOCK) {
			return nil, fmt.Errorf("locking the sandbox's state: %w", err)
		}
		if attempt == 0 {
			s.say("Waiting for another postern command to finish with %s", s.cfg.Name)
		}
		if err := pause(ctx); err != nil {
			return nil, err
		}
	}
}

// tryLock locks the folder itself, so that removing the folder leaves no lock file.
func tryLock(dir string) (*os.File, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	lock, err := os.Open(dir)
	if errors.Is(err, os.ErrNotExist) {
		return nil, syscall.EWOULDBLOCK // its holder has just removed it
	}
	if err != nil {
		return nil, err
	}
	err = syscall.Flock(int(lock.Fd()), syscall.LOCK_EX|syscall.LOCK_NB)
	if err == nil && !stillAt(lock, dir) {
		err = syscall.EWOULDBLOCK
	}
	if err == nil {
		err = lock.Chmod(0o700)
	}
	if err != nil {
		return nil, errors.Join(err, lock.Close())
	}
	return lock, nil
}

func stillAt(file *os.File, path string) bool {
	opened, openedErr := file.Stat()
	current, currentErr := os.Stat(path)
	return openedErr == nil && currentErr == nil && os.SameFile(opened, current)
}

// unlock also removes the folder if nothing was ever written to it.
func (s *state) unlock() {
	_ = os.Remove(s.dir)
	_ = s.lock.Close()
}

func (s *state) path(name string) string { return filepath.Join(s.dir, name) }

// stateRoot is the folder that holds every sandbox's state.
func stateRoot() (string, error) {
	dir, err := config.StateDir("any")
	return filepath.Dir(dir), err
}

// DefaultFile is the name of the configuration when none is given.
const DefaultFile = "postern.yaml"

// Recall returns as much of a configuration as Down needs, for the sandbox that
// was last started from file, an absolute path. The file may since have become
// invalid or been removed.
func Recall(file string) (cfg *config.Config, ok bool) {
	root, err := stateRoot()
	if err != nil {
		return nil, false
	}
	entries, _ := os.ReadDir(root) // with no folder there is nothing to recall
	var newest time.Time
	for _, entry := range entries {
		record := filepath.Join(root, entry.Name(), sourceFile)
		text, readErr := os.ReadFile(record)
		info, statErr := os.Stat(record)
		if readErr == nil && statErr == nil && samePath(string(text), file) && info.ModTime().After(newest) {
			newest = info.ModTime()
			cfg = &config.Config{Name: entry.Name(), File: file, Dir: filepath.Dir(file)}
		}
	}
	return cfg, cfg != nil
}

// samePath reports whether a and b are spelled alike or lead to one file.
func samePath(a, b string) bool {
	infoA, errA := os.Stat(a)
	infoB, errB := os.Stat(b)
	return a == b || (errA == nil && errB == nil && os.SameFile(infoA, infoB))
}

func pause(ctx context.Context) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(pollInterval):
		return nil
	}
}
