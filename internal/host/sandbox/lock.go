package sandbox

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

// lock is a folder in Postern's state that is locked against other commands. A command
// that needs both calls lockSandbox before lockPolicy.
type lock struct {
	dir  string
	file *os.File
}

// lockSandbox locks the sandbox's state folder, for as long as its containers are being changed.
func (s *Sandbox) lockSandbox(ctx context.Context) (*lock, error) {
	return s.takeLock(ctx, s.Name(), syscall.LOCK_EX)
}

// lockPolicy locks the project's configuration and the rules of its gateways. It is never held
// during a build or a question. A command that changes the policy takes it with syscall.LOCK_EX,
// and `up` takes it with syscall.LOCK_SH.
func (s *Sandbox) lockPolicy(ctx context.Context, how int) (*lock, error) {
	return s.takeLock(ctx, "_policy-"+s.Project, how)
}

func (s *Sandbox) takeLock(ctx context.Context, name string, how int) (*lock, error) {
	dir, err := config.StateDir(name)
	if err != nil {
		return nil, err
	}
	const retry, silence = 10 * time.Millisecond, time.Second
	for waited := time.Duration(0); ; waited += retry {
		file, err := tryLock(dir, how)
		if err == nil {
			return &lock{dir: dir, file: file}, nil
		}
		if !errors.Is(err, syscall.EWOULDBLOCK) {
			return nil, fmt.Errorf("locking the sandbox's state: %w", err)
		}
		if waited == silence {
			s.say("Waiting for another postern command to finish with %s", s.Name())
		}
		if err := sleep(ctx, retry); err != nil {
			return nil, err
		}
	}
}

// tryLock locks the folder itself, so that removing the folder leaves no lock file.
func tryLock(dir string, how int) (*os.File, error) {
	err := os.MkdirAll(dir, 0o700)
	var file *os.File
	if err == nil {
		file, err = os.Open(dir)
	}
	if errors.Is(err, os.ErrNotExist) || errors.Is(err, os.ErrExist) && isGone(dir) {
		return nil, syscall.EWOULDBLOCK // its holder has just removed it
	}
	if err != nil {
		return nil, err
	}
	err = syscall.Flock(int(file.Fd()), how|syscall.LOCK_NB)
	if err == nil && !stillAt(file, dir) {
		err = syscall.EWOULDBLOCK
	}
	if err == nil {
		err = file.Chmod(0o700)
	}
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return file, nil
}

func stillAt(file *os.File, path string) bool {
	opened, openedErr := file.Stat()
	current, currentErr := os.Stat(path)
	return openedErr == nil && currentErr == nil && os.SameFile(opened, current)
}

// unlock also removes the folder, if it is empty and nobody else holds it.
func (l *lock) unlock() {
	if syscall.Flock(int(l.file.Fd()), syscall.LOCK_EX|syscall.LOCK_NB) == nil && stillAt(l.file, l.dir) {
		_ = os.Remove(l.dir)
	}
	_ = l.file.Close()
}

func (l *lock) path(name string) string { return filepath.Join(l.dir, name) }

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(d):
		return nil
	}
}

// isLocked reports whether another command is changing the sandbox with this name.
func isLocked(name string) bool {
	dir, _ := config.StateDir(name) // without a folder there is no lock
	file, err := os.Open(dir)
	if err != nil {
		return false
	}
	defer func() { _ = file.Close() }()
	return syscall.Flock(int(file.Fd()), syscall.LOCK_SH|syscall.LOCK_NB) != nil
}
