package starter

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/postern-sandbox/postern/internal/textfile"
)

// remoteURL takes the host from scheme://user@host:port/path, or from user@host:path.
var remoteURL = regexp.MustCompile(`^(?:push)?url\s*=\s*"?(?:[a-z+]+://)?(?:[^/@]*@)?([^/:@]+)[/:]`)

// remoteHosts returns the hosts of the remotes of the repository at dir. It reads
// the files itself, because git could run programs that they name.
func remoteHosts(dir string) (hosts []string) {
	git := filepath.Join(dir, ".git")
	if linked, ok := strings.CutPrefix(readText(git), "gitdir:"); ok { // a worktree or a submodule
		git = from(dir, linked)
		git = from(git, readText(filepath.Join(git, "commondir")))
	}
	inRemote := false
	for line := range strings.Lines(strings.ToLower(readText(filepath.Join(git, "config")))) {
		line = strings.TrimSpace(line)
		if strings.HasPrefix(line, "[") {
			inRemote = strings.HasPrefix(line, "[remote")
		} else if url := remoteURL.FindStringSubmatch(line); url != nil && inRemote {
			hosts = append(hosts, url[1])
		}
	}
	return hosts
}

func from(base, path string) string {
	path = strings.TrimSpace(path)
	if filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(base, path)
}

// readText returns "" for all but a readable, regular file: opening a pipe would hang.
func readText(path string) string {
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() {
		return ""
	}
	raw, _ := textfile.Read(path)
	text, _ := textfile.Decode(raw)
	return text
}
