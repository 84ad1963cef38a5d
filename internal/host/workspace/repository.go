package workspace

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/contract"
)

// maxGitFile bounds what is read of a git configuration, pointer or hook.
const maxGitFile = 1 << 20

// repository is the git repository at the top of a view.
type repository struct {
	// entry is the .git there: a folder, a link, or a file that names dir.
	entry string
	// dir is the git folder, and common the one that it shares with other worktrees.
	dir, common string
}

func repositoriesOf(views []view) []repository {
	var found []repository
	for _, v := range views {
		r := repository{entry: filepath.Join(v.source, ".git")}
		dir, err := filepath.EvalSymlinks(r.entry)
		if err != nil || v.readOnly {
			continue
		}
		r.dir = follow(dir, v.source, "gitdir: ", dir)
		r.common = follow(filepath.Join(r.dir, "commondir"), r.dir, "", r.dir)
		found = append(found, r)
	}
	return found
}

// follow returns the real path that a file of git's names after prefix, or else fallback.
func follow(file, base, prefix, fallback string) string {
	text, _ := readGitFile(file) // what cannot be read names nothing
	name, ok := strings.CutPrefix(strings.TrimRight(string(text), "\r\n"), prefix)
	if !ok || name == "" {
		return fallback
	}
	if resolved, err := filepath.EvalSymlinks(from(base, name)); err == nil {
		return resolved
	}
	return fallback
}

// from starts a relative name at base. It does not clean it, as ".." may follow a link.
func from(base, name string) string {
	if filepath.IsAbs(name) {
		return name
	}
	return base + "/" + name
}

// readGitFile reads a regular file. It does not block on a FIFO put in its place.
func readGitFile(name string) ([]byte, error) {
	if info, err := os.Stat(name); err != nil {
		return nil, err
	} else if !info.Mode().IsRegular() {
		return nil, errors.New("not a regular file")
	}
	file, err := os.OpenFile(name, os.O_RDONLY|syscall.O_NONBLOCK|syscall.O_NOCTTY, 0)
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	if info, err := file.Stat(); err != nil || !info.Mode().IsRegular() {
		return nil, errors.New("not a regular file")
	}
	return readAtMost(file, maxGitFile)
}

func readAtMost(r io.Reader, limit int) ([]byte, error) {
	text, err := io.ReadAll(io.LimitReader(r, int64(limit)+1))
	if len(text) > limit {
		return nil, fmt.Errorf("larger than %d MiB", limit>>20)
	}
	return text, err
}

func gitWishes(views []view) []wish {
	var wishes []wish
	for _, r := range repositoriesOf(views) {
		if info, err := os.Stat(r.entry); err == nil && info.Mode().IsRegular() {
			wishes = append(wishes, wish{contract.ReadOnly, r.entry})
		}
		wishes = append(wishes, wish{contract.Pinned, r.dir})
		hooks := filepath.Join(r.common, "hooks")
		if _, holdsWork := Locate(filepath.Dir(r.entry), hooks); !holdsWork {
			wishes = append(wishes, wish{contract.ReadOnly, hooks})
		}
	}
	return wishes
}

// Prepare makes each missing hooks folder that Guards is to cover, for the
// repository's owner. It returns warnings about what no mount can hold in place.
func Prepare(cfg *config.Config) (warnings []string, _ error) {
	views := viewsOf(cfg)
	for _, r := range repositoriesOf(views) {
		hooks := filepath.Join(r.common, "hooks")
		for _, name := range []string{r.entry, hooks} {
			if _, err := os.Readlink(name); err == nil && writable(views, filepath.Dir(name)) {
				warnings = append(warnings, display(cfg.Dir, name)+" is a symbolic link, which the agent can replace; "+
					"`postern run` and `postern down` will say if it has")
			}
		}
		if _, err := os.Lstat(filepath.Join(r.common, "HEAD")); err != nil || !writable(views, r.common) {
			continue
		}
		if err := makeHooks(r.common); err != nil {
			return nil, fmt.Errorf("%s must exist to be made read-only, so create it: %s", display(cfg.Dir, hooks), quote(err.Error()))
		}
	}
	return warnings, nil
}

// writable reports whether name, which is free of links, lies in a view that the agent can write.
func writable(views []view, name string) bool {
	return slices.ContainsFunc(views, func(v view) bool {
		_, inside := Locate(name, v.source)
		return inside && !v.readOnly
	})
}

func makeHooks(gitDir string) error {
	root, err := os.OpenRoot(gitDir)
	if err != nil {
		return err
	}
	defer func() { _ = root.Close() }()
	if _, err := root.Lstat("hooks"); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	info, err := root.Stat(".")
	if err != nil {
		return err
	}
	if err := root.Mkdir("hooks", 0o755); err != nil || os.Geteuid() != 0 {
		return err
	}
	owner := info.Sys().(*syscall.Stat_t)
	return root.Lchown("hooks", int(owner.Uid), int(owner.Gid))
}
