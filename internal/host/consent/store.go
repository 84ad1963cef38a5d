package consent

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

// formatVersion is that of the acceptances that this release writes. Every later
// release must read it: testdata has a sample.
const formatVersion = 1

// acceptance is what was last accepted of one configuration file.
type acceptance struct {
	// File is the file's path, after the links in its folder's.
	File string `json:"file"`
	// Used is set once a sandbox has used the file, which `init` and `allow` do not.
	Used bool `json:"used"`
	// Writable only grows, because what the agent wrote stays after a mount is removed.
	Writable writableFolders `json:"writable"`
	permissions
}

// envelope is an acceptance on disk. The checksum is of Record without white space.
type envelope struct {
	Version int             `json:"version"`
	SHA256  string          `json:"sha256"`
	Record  json.RawMessage `json:"record"`
}

func storeDir() (string, error) { return config.StateDir("_grants") } // no sandbox can have this name

// inStoreDir makes the folder for create, and again if Forget removes it in between.
func inStoreDir(create func(dir string) error) error {
	dir, err := storeDir()
	if err != nil {
		return err
	}
	for range 3 {
		err = os.MkdirAll(dir, 0o700)
		if err == nil {
			err = create(dir)
		}
		if !errors.Is(err, fs.ErrNotExist) {
			break
		}
	}
	return err
}

func storePath(file string) (string, error) {
	dir, err := storeDir()
	return filepath.Join(dir, digest([]byte(file))[:32]+".json"), err
}

// realPath follows links in the path of file's folder, but not file itself, which the
// agent could have replaced with a link.
func realPath(file string) string {
	return filepath.Join(resolve(filepath.Dir(file)), filepath.Base(file))
}

// load returns the acceptance of file, an absolute path, or an error that is
// fs.ErrNotExist. All paths to a folder share one acceptance. If a symbolic link
// now leads elsewhere, a path through it keeps the acceptance that it had.
func load(file string) (acceptance, error) {
	real := realPath(file)
	r, err := loadAt(file)
	if real != file && (errors.Is(err, fs.ErrNotExist) || err == nil && r.File == real) {
		return loadAt(real)
	}
	return r, err
}

func loadAt(file string) (acceptance, error) {
	path, err := storePath(file)
	if err != nil {
		return acceptance{}, err
	}
	text, err := os.ReadFile(path)
	if err != nil {
		return acceptance{}, err
	}
	r, err := decode(text)
	if err != nil {
		return acceptance{}, fmt.Errorf("%s %w", path, err)
	}
	return r, nil
}

func decode(text []byte) (r acceptance, _ error) {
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

func (r acceptance) encode() ([]byte, error) {
	r.Values = slices.Clone(r.Values)
	for i, g := range r.Values {
		if g.freeText {
			r.Values[i].Text = ""
		}
	}
	compact, err := json.Marshal(r)
	if err != nil {
		return nil, err
	}
	text, err := json.MarshalIndent(envelope{formatVersion, digest(compact), compact}, "", "  ")
	return append(text, '\n'), err
}

func (r acceptance) save(file string) error {
	r.File = realPath(file)
	text, err := r.encode()
	if err == nil {
		err = eachPath(file, func(path string) error {
			if old, err := os.ReadFile(path); err == nil && bytes.Equal(old, text) {
				return nil
			}
			return inStoreDir(func(string) error { return atomicfile.Write(path, text, 0o600) })
		})
	}
	if err != nil {
		return fmt.Errorf("storing what you accepted: %w", err)
	}
	return nil
}

// Forget deletes the acceptance of cfg's file, if it has one.
func Forget(cfg *config.Config) error {
	return eachPath(cfg.Path(), func(path string) error {
		defer func() { _ = os.Remove(filepath.Dir(path)) }() // if that was the last acceptance
		if err := atomicfile.Remove(path); !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		return nil
	})
}

// eachPath visits the acceptance's place under both spellings of file.
func eachPath(file string, visit func(path string) error) error {
	for _, spelling := range slices.Compact([]string{realPath(file), file}) {
		path, err := storePath(spelling)
		if err == nil {
			err = visit(path)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
