package grant

import (
	"bytes"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/postern-sandbox/postern/internal/config"
)

// Pin returns a source that uses what was accepted, whatever the agent does
// meanwhile: a file's path leads straight to it, and a command gets private copies
// of the files that it names. Call release once the source has been read.
func (f *Files) Pin(source config.Source) (pinned config.Source, release func(), err error) {
	var copies string
	release = func() { _ = os.RemoveAll(copies) }
	if err := f.Verify(); err != nil || f == nil {
		return source, release, err
	}
	if target, linked := f.targets[source.File]; linked {
		source.File = target
	}
	source.Command = slices.Clone(source.Command)
	for i, arg := range source.Command {
		path := f.abs(arg)
		if i == 0 {
			path = f.program(arg)
		}
		// A program outside may need its own path, as a virtual environment's python does.
		if f.contents[path] == nil || i == 0 && !f.holds(resolve(path)) || i > 0 && !isScript(arg, f.contents[path]) {
			continue
		}
		if copies == "" {
			if copies, err = privateDir(); err != nil {
				return source, release, err
			}
		}
		source.Command[i] = filepath.Join(copies, fmt.Sprint(i), filepath.Base(path))
		if err := writeCopy(source.Command[i], f.contents[path]); err != nil {
			return source, release, err
		}
	}
	return source, release, nil
}

// isScript tells a file's name from a word such as `token` in `gh auth token`,
// which a file of that name must not change the meaning of.
func isScript(arg string, content []byte) bool {
	return strings.ContainsAny(arg, "./") || bytes.HasPrefix(content, []byte("#!"))
}

// privateDir is under Postern's state, which no mount may expose.
func privateDir() (made string, _ error) {
	err := inRecordsDir(func(dir string) (err error) {
		made, err = os.MkdirTemp(dir, "copies-")
		return err
	})
	return made, err
}

func writeCopy(path string, content []byte) error {
	const private fs.FileMode = 0o700
	if err := os.Mkdir(filepath.Dir(path), private); err != nil {
		return err
	}
	// A process forked meanwhile would hold the file open for writing, and so keep it from running.
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	return os.WriteFile(path, content, private)
}
