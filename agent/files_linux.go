package agent

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path"
	"slices"

	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/privilege"
)

// writeHomeFiles writes agent.files with the rights of user, who has had the run of
// home. It follows no link out of it, and goes on after a failure.
func writeHomeFiles(home string, user contract.User, files map[string]contract.File) error {
	if len(files) == 0 {
		return nil
	}
	return privilege.AsFileUser(user.UID, user.GID, func() error {
		root, err := os.OpenRoot(home)
		if err != nil {
			return err
		}
		for _, name := range slices.Sorted(maps.Keys(files)) {
			if fault := writeHomeFile(root, name, files[name]); fault != nil {
				err = errors.Join(err, fmt.Errorf("~/%s was not written: %w", name, fault))
			}
		}
		return errors.Join(err, root.Close())
	})
}

// writeHomeFile replaces by a rename, so that it never opens what it finds there.
func writeHomeFile(home *os.Root, name string, file contract.File) error {
	if _, err := home.Lstat(name); err == nil && file.Keep {
		return nil
	}
	if err := home.MkdirAll(path.Dir(name), 0o755); err != nil {
		return err
	}
	mode, draft := fs.FileMode(0o644), name+"."+rand.Text()
	if file.Executable {
		mode = 0o755
	}
	err := home.WriteFile(draft, []byte(file.Content), mode)
	if err == nil {
		err = home.Rename(draft, name)
	}
	if err != nil {
		_ = home.Remove(draft)
	}
	return err
}
