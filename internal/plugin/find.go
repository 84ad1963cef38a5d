package plugin

import (
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"strings"

	"github.com/postern-sandbox/postern/internal/textfile"
	"github.com/postern-sandbox/postern/internal/yamlfile"
	"github.com/postern-sandbox/postern/plugins"
)

// BuiltIn returns the names of the built-in plugins, sorted.
func BuiltIn() []string {
	files, _ := fs.Glob(plugins.Files, "*/"+FileName) // the pattern is valid
	for i, file := range files {
		files[i] = path.Dir(file)
	}
	return files
}

// IsPath reports whether name is a folder's path, and not a built-in's name.
func IsPath(name string) bool {
	first, _, hasSlash := strings.Cut(name, "/")
	return hasSlash && (first == "" || first == "." || first == ".." || first == "~")
}

// Load returns the plugin that name stands for in a file of the folder base. A
// fault inside plugin.yaml is a *yamlfile.Error.
func Load(name, base string) (*Plugin, error) {
	if !IsPath(name) {
		raw, err := plugins.Files.ReadFile(name + "/" + FileName)
		if err != nil {
			return nil, noSuchBuiltIn(name, base)
		}
		return parse(raw, "built-in "+name+"/"+FileName, name, "")
	}
	dir, err := AbsPath(name, base)
	if err != nil {
		return nil, err
	}
	if filepath.Base(dir) == FileName {
		return nil, fmt.Errorf("name the plugin's folder, %s, and not its file", strings.TrimSuffix(name, "/"+FileName))
	}
	file := filepath.Join(dir, FileName)
	raw, err := textfile.Read(file)
	if err != nil {
		return nil, fmt.Errorf("cannot read the plugin: %w; correct the path, or write one with `postern plugins new`", err)
	}
	name = path.Clean(name)
	if !IsPath(name) {
		name = "./" + name
	}
	return parse(raw, file, name, dir)
}

func noSuchBuiltIn(name, base string) error {
	if _, err := os.Stat(filepath.Join(base, name, FileName)); err == nil {
		return fmt.Errorf("there is no built-in plugin %q: for the folder of that name, write ./%[1]s", name)
	}
	if near := yamlfile.Nearest(name, BuiltIn()); near != "" {
		return fmt.Errorf("there is no built-in plugin %q: did you mean `%s`?", name, near)
	}
	return fmt.Errorf("there is no built-in plugin %q: `postern plugins` lists them, and a folder's path starts with ./", name)
}

// AbsPath makes a path that a user wrote absolute: ~ is the home folder, and a
// relative path starts at base.
func AbsPath(name, base string) (string, error) {
	switch {
	case name == "~" || strings.HasPrefix(name, "~/"):
		home, err := os.UserHomeDir()
		if err != nil {
			return "", fmt.Errorf("cannot expand ~: %w", err)
		}
		return filepath.Join(home, name[1:]), nil
	case filepath.IsAbs(name):
		return filepath.Clean(name), nil
	case base == "":
		return "", fmt.Errorf("%q is relative, and a built-in plugin has no folder: use an option of type path", name)
	}
	return filepath.Join(base, name), nil
}
