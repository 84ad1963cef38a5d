package grant

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/postern-sandbox/postern/internal/atomicfile"
	"github.com/postern-sandbox/postern/internal/config"
)

// formatVersion is that of the records that this release writes. Every later
// release must read it: testdata has a sample.
const formatVersion = 1

// record is what was last accepted of one configuration file.
type record struct {
	// File is the file's path, after the links in its folder's.
	File string `json:"file"`
	// Used is set once a sandbox has used the file, which `init` and `allow` do not.
	Used bool `json:"used"`
	// Writable is all that the agent has ever been given to write. What it left
	// there stays after the mount has gone.
	Writable []string `json:"writable"`
	set
}

// envelope is a record on disk. The checksum is of Record without white space.
type envelope struct {
	Version int             `json:"version"`
	SHA256  string          `json:"sha256"`
	Record  json.RawMessage `json:"record"`
}

func recordsDir() (string, error) { return config.StateDir("_grants") } // which is no sandbox's name

// inRecordsDir makes the folder for create, and again if Forget removes it in between.
func inRecordsDir(create func(dir string) error) error {
	dir, err := recordsDir()
	if err != nil {
		return err
	}
	for range 3 {
		if err = os.MkdirAll(dir, 0o700); err == nil {
			err = create(dir)
		}
		if !errors.Is(err, fs.ErrNotExist) {
			break
		}
	}
	return err
}

func recordPath(file string) (string, error) {
	dir, err := recordsDir()
	return filepath.Join(dir, digest([]byte(file))[:32]+".json"), err
}

// realPath does not follow a link in the file's own place, which the agent could have put there.
func realPath(file string) string {
	return filepath.Join(resolve(filepath.Dir(file)), filepath.Base(file))
}

// load returns the record of file, an absolute path, or an error that is
// fs.ErrNotExist. All spellings of a folder share a record, and a spelling that has
// come to lead elsewhere keeps the one that it had.
func load(file string) (record, error) {
	real := realPath(file)
	r, err := loadAt(file)
	if real != file && (errors.Is(err, fs.ErrNotExist) || err == nil && r.File == real) {
		return loadAt(real)
	}
	return r, err
}

func loadAt(file string) (record, error) {
	path, err := recordPath(file)
	if err != nil {
		return record{}, err
	}
	text, err := os.ReadFile(path)
	if err != nil {
		return record{}, err
	}
	r, err := decode(text)
	if err != nil {
		return record{}, fmt.Errorf("%s %w", path, err)
	}
	return r, nil
}

func decode(text []byte) (r record, _ error) {
	var stored envelope
	var compact bytes.Buffer
	err := json.Unmarshal(text, &stored)
	if stored.Version > formatVersion {
		return r, errors.New("was written by a later release of Postern")
	}
	if err != nil || stored.Version != formatVersion || json.Compact(&compact, stored.Record) != nil ||
		digest(compact.Bytes()) != stored.SHA256 || json.Unmarshal(stored.Record, &r) != nil {
		return r, errors.New("is damaged")
	}
	return r, nil
}

func (r record) encode() ([]byte, error) {
	r.Grants = slices.Clone(r.Grants)
	for i, g := range r.Grants {
		if g.freeText {
			r.Grants[i].Text = ""
		}
	}
	compact, err := json.Marshal(r)
	if err != nil {
		return nil, err
	}
	text, err := json.MarshalIndent(envelope{formatVersion, digest(compact), compact}, "", "  ")
	return append(text, '\n'), err
}

func (r record) save(file string) error {
	r.File = realPath(file)
	text, err := r.encode()
	if err == nil {
		err = eachPath(file, func(path string) error {
			if old, err := os.ReadFile(path); err == nil && bytes.Equal(old, text) {
				return nil
			}
			return inRecordsDir(func(string) error { return atomicfile.Write(path, text, 0o600) })
		})
	}
	if err != nil {
		return fmt.Errorf("recording the accepted grants: %w", err)
	}
	return nil
}

// Forget deletes the record of cfg's file, if it has one.
func Forget(cfg *config.Config) error {
	return eachPath(cfg.Path(), func(path string) error {
		defer func() { _ = os.Remove(filepath.Dir(path)) }() // if that was the last record
		if err := atomicfile.Remove(path); !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		return nil
	})
}

// eachPath visits the record's place under both spellings of file.
func eachPath(file string, visit func(path string) error) error {
	for _, spelling := range slices.Compact([]string{realPath(file), file}) {
		path, err := recordPath(spelling)
		if err == nil {
			err = visit(path)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
