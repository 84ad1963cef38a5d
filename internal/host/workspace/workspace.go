// Package workspace treats the files that the agent can reach as untrusted. It
// plans the mounts that guard some of them, scans them for secrets, and finds
// the ways in which git would run code from them on the host.
package workspace

import (
	"fmt"
	"os"
	"path"
	"path/filepath"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/contract"
)

// view is a file or folder of the host, free of symbolic links, and where the agent sees it.
type view struct {
	source, target string
	readOnly       bool
}

// viewsOf returns the workspace and agent.mounts. One that is missing shows
// nothing, and is left for the renderer to refuse.
func viewsOf(cfg *config.Config) []view {
	return viewsThrough(append([]config.Mount{{Source: cfg.Agent.Workspace, Target: contract.Workspace}}, cfg.Agent.Mounts...))
}

func viewsThrough(mounts []config.Mount) []view {
	var views []view
	for _, mount := range mounts {
		if source, err := filepath.EvalSymlinks(mount.Source); err == nil {
			views = append(views, view{source: source, target: path.Clean(mount.Target), readOnly: mount.ReadOnly})
		}
	}
	return views
}

// Locate returns the path from dir to name, if name is dir or lies under it. It
// compares files and not spellings, which differ where case is ignored.
func Locate(name, dir string) (relative string, inside bool) {
	want, err := os.Stat(dir)
	if err != nil {
		return "", false
	}
	for ancestor := name; ; ancestor = filepath.Dir(ancestor) {
		if info, err := os.Stat(ancestor); err == nil && os.SameFile(info, want) {
			relative, err := filepath.Rel(ancestor, name)
			return relative, err == nil
		}
		if ancestor == filepath.Dir(ancestor) {
			return "", false
		}
	}
}

// below reports whether name lies under dir. Both are clean.
func below(name, dir string) bool { return strings.HasPrefix(name, dir+"/") }

// quote makes text of the agent's safe for a terminal, and keeps it on one line.
func quote(text string) string {
	if utf8.ValidString(text) && !strings.ContainsFunc(text, func(r rune) bool { return !unicode.IsPrint(r) }) {
		return text
	}
	return strconv.Quote(text)
}

// display names a path for the user: from base if it lies there, and quoted if need be.
func display(base, name string) string {
	if relative, err := filepath.Rel(base, name); err == nil && filepath.IsLocal(relative) {
		name = relative
	}
	return quote(name)
}

// firstOf joins up to limit items, and counts the rest.
func firstOf(items []string, limit int, separator string) string {
	if len(items) <= limit {
		return strings.Join(items, separator)
	}
	return strings.Join(items[:limit], separator) + separator + fmt.Sprintf("and %d more", len(items)-limit)
}
