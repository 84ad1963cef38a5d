package image

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
)

// sourceRoots are the parts of the source tree, besides its own Go files, that
// the images are built from.
var sourceRoots = []string{"go.mod", "go.sum", "agent", "gateway", "images", "internal", "plugins", "schemas"}

// WriteContext writes the build context into dir, a folder of its own: dir must
// be absent, empty, or hold an earlier context, which is replaced.
func WriteContext(source fs.FS, dir string) error {
	if err := resetContext(dir); err != nil {
		return err
	}
	return walkSource(source, func(name string, data []byte) error {
		return writeFile(filepath.Join(dir, filepath.FromSlash(name)), data, 0o644)
	})
}

// contextMarker names the file that tells a written context from a checkout.
const contextMarker = ".postern-context"

// resetContext empties dir if WriteContext filled it, since a file left from
// another version would be compiled too. It refuses any other folder with content.
func resetContext(dir string) error {
	marker := filepath.Join(dir, contextMarker)
	if entries, _ := os.ReadDir(dir); len(entries) > 0 {
		if _, err := os.Stat(marker); err != nil {
			return fmt.Errorf("%s holds files that Postern did not write: move them, or choose another folder", dir)
		}
		if err := os.RemoveAll(dir); err != nil {
			return err
		}
	}
	return writeFile(marker, []byte("Postern replaces everything in this folder.\n"), 0o644)
}

// walkSource visits the files that the images depend on, in a fixed order. A
// checkout and the embedded source give the same files.
func walkSource(source fs.FS, visit func(name string, data []byte) error) error {
	return fs.WalkDir(source, ".", func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil || name == ".":
			return err
		case !isSource(name) && entry.IsDir():
			return fs.SkipDir
		case !isSource(name) || entry.IsDir():
			return nil
		}
		data, err := fs.ReadFile(source, name)
		if err != nil {
			return err
		}
		return visit(name, data)
	})
}

func isSource(name string) bool {
	base := path.Base(name)
	switch {
	case base == "testdata", strings.HasSuffix(base, "_test.go"), base[0] == '.', base[0] == '_':
		return false
	case name == base:
		return slices.Contains(sourceRoots, name) || path.Ext(name) == ".go"
	}
	return true
}

func sourceHash(source fs.FS) (string, error) {
	sum := sha256.New()
	err := walkSource(source, func(name string, data []byte) error {
		_, err := fmt.Fprintf(sum, "%q %x\n", name, sha256.Sum256(data))
		return err
	})
	return hex.EncodeToString(sum.Sum(nil)), err
}

// writeFile makes the file's folder too, and sets the mode whatever the umask.
func writeFile(name string, data []byte, mode fs.FileMode) error {
	if err := os.MkdirAll(filepath.Dir(name), 0o755); err != nil {
		return err
	}
	if err := os.WriteFile(name, data, mode); err != nil {
		return err
	}
	return os.Chmod(name, mode)
}
