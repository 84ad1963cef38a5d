package secretsource

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/gofrs/flock"

	"github.com/postern-sandbox/postern/internal/atomicfile"
	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/secret"
	"github.com/postern-sandbox/postern/internal/textfile"
)

// StorePath returns the path of secrets.env.
func StorePath() (string, error) {
	dir, err := config.UserDir()
	return filepath.Join(dir, "secrets.env"), err
}

func readStore() (*envFile, error) {
	path, err := StorePath()
	if err != nil {
		return nil, err
	}
	raw, err := textfile.Read(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	text, err := textfile.Decode(raw)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return parseEnvFile(path, text), nil
}

// IsSet reports whether the variable of this name is set, or secrets.env has the name.
func IsSet(name string) bool {
	if os.Getenv(name) != "" {
		return true
	}
	store, err := readStore()
	if err != nil {
		return false
	}
	_, found, _ := store.lookup(name) // a bad value is reported when it is needed
	return found
}

// Store writes one secret into secrets.env, at mode 0600, and keeps its other lines.
func Store(name, value string) error {
	if err := errors.Join(config.ValidSecretName(name), secret.Check(name, value)); err != nil {
		return err
	}
	path, err := StorePath()
	if err != nil {
		return err
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	// The file is replaced, so the lock is on its folder.
	lock := flock.New(filepath.Dir(path), flock.SetFlag(os.O_RDONLY))
	if err := lock.Lock(); err != nil {
		return fmt.Errorf("locking %s: %w", lock.Path(), err)
	}
	defer func() { _ = lock.Close() }()

	file, err := readStore()
	if err != nil {
		return err
	}
	file.set(name, value)
	text := strings.Join(file.lines, "\n") + "\n"
	if textfile.Undecodable(text) {
		return fmt.Errorf("%s is not valid UTF-8, and rewriting it would lose characters: save it as UTF-8 first", path)
	}
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	return atomicfile.Write(path, []byte(text), 0o600)
}
