package setup

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/postern-sandbox/postern/gateway/internal/approval"
	"github.com/postern-sandbox/postern/internal/atomicfile"
	"github.com/postern-sandbox/postern/internal/contract"
)

const (
	storeName     = "setup.json"
	formatVersion = 1
)

// stored is the file that keeps a setup, secrets included, across restarts.
type stored struct {
	Version int             `json:"version"`
	Setup   *contract.Setup `json:"setup"`
}

func save(stateDir string, setup contract.Setup) error {
	data, err := json.Marshal(stored{Version: formatVersion, Setup: &setup})
	if err != nil {
		return err
	}
	return atomicfile.Write(filepath.Join(stateDir, storeName), data, 0o600)
}

// restore returns an error that matches fs.ErrNotExist if nothing is stored. Its
// errors never quote the file, whose secrets the log cannot yet redact.
func restore(stateDir string) (contract.Setup, error) {
	path := filepath.Join(stateDir, storeName)
	data, err := os.ReadFile(path)
	if err != nil {
		return contract.Setup{}, err
	}
	var file stored
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.DisallowUnknownFields()
	err = decoder.Decode(&file)
	switch {
	case file.Version != 0 && file.Version != formatVersion:
		return contract.Setup{}, fmt.Errorf("%s has format %d, and this gateway reads format %d", path, file.Version, formatVersion)
	case err != nil || file.Version == 0 || file.Setup == nil || !json.Valid(data):
		return contract.Setup{}, errors.New(path + " is damaged")
	}
	return *file.Setup, nil
}

// Erase deletes the setup that is stored in stateDir, and so its secrets. The answers
// that a crash has left go with it.
func Erase(stateDir string) error {
	return errors.Join(atomicfile.Remove(filepath.Join(stateDir, storeName)), atomicfile.Remove(filepath.Join(stateDir, approval.File)))
}
