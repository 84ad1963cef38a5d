package image

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
)

const (
	module = "github.com/postern-sandbox/postern"
	// containerMain is the folder of the program that is compiled for the images.
	containerMain = "images/postern"
)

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

// contextMarker names the file that marks a folder as written by WriteContext.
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

// walkSource visits the files that the images depend on, in a fixed order: the module's
// files, the Dockerfile's folder, and the packages that containerMain imports. A checkout
// and the embedded source give the same files.
func walkSource(source fs.FS, visit func(name string, data []byte) error) error {
	dirs := []string{".", "images", containerMain}
	for i := 0; i < len(dirs); i++ { // dirs grows
		entries, err := fs.ReadDir(source, dirs[i])
		if err != nil {
			return err
		}
		for _, entry := range entries {
			name := path.Join(dirs[i], entry.Name())
			if entry.IsDir() || !isSource(name) {
				continue
			}
			data, err := fs.ReadFile(source, name)
			if err != nil {
				return err
			}
			if err := visit(name, data); err != nil {
				return err
			}
			for _, dir := range importedDirs(name, data) {
				if !slices.Contains(dirs, dir) {
					dirs = append(dirs, dir)
				}
			}
		}
	}
	return nil
}

func isSource(name string) bool {
	dir, base := path.Split(name)
	switch {
	case dir == "":
		return base == "go.mod" || base == "go.sum"
	case strings.HasSuffix(base, "_test.go"), base[0] == '.', base[0] == '_':
		return false
	}
	return dir == "images/" || path.Ext(base) == ".go"
}

// importedDirs returns the folders of this module that a Go file imports.
func importedDirs(name string, data []byte) (dirs []string) {
	// What does not parse has no imports here. If it is Go, the compiler will report it.
	file, _ := parser.ParseFile(token.NewFileSet(), name, data, parser.ImportsOnly)
	for _, imported := range file.Imports {
		if dir, ok := strings.CutPrefix(strings.Trim(imported.Path.Value, `"`), module+"/"); ok {
			dirs = append(dirs, dir)
		}
	}
	return dirs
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
