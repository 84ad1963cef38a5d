package plan

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// Protected is a file or folder of the host that the agent must not see. It need not exist.
type Protected struct {
	Path string
	// What names it in a refusal, such as "a system folder".
	What string
	// ItselfOnly lets what lies under Path be mounted.
	ItselfOnly bool
	// Readable lets it be mounted read-only.
	Readable bool
}

func protect(what, base string, names ...string) (list []Protected) {
	for _, name := range names {
		list = append(list, Protected{Path: filepath.Join(base, name), What: what})
	}
	return list
}

// EngineSocket names one in a refusal.
const EngineSocket = "a container engine's socket"

// systemPaths are protected on every machine.
func systemPaths() []Protected {
	const system = "a system folder"
	list := slices.Concat(
		protect(EngineSocket, "/", "var/run/docker.sock", "run/docker.sock", "run/podman", "run/containerd",
			"mnt/wsl/docker-desktop"),
		protect("a container engine's data", "/var/lib", "docker", "containerd", "containers"),
		protect(system, "/", "etc", "proc", "sys", "dev", "boot", "run", "var/run", "private/etc", "private/var/run"),
	)
	for _, home := range []string{"/root", "/var/root", "/private/var/root"} {
		list = append(list, Protected{Path: home, What: system, ItselfOnly: true})
	}
	for _, programs := range []string{"/bin", "/sbin", "/lib", "/usr/bin", "/usr/sbin", "/usr/lib", "/usr/local/bin", "/var/spool/cron"} {
		list = append(list, Protected{Path: programs, What: "the host's programs to change", Readable: true})
	}
	return list
}

// HomePaths returns what is protected in a user's home folder.
func HomePaths(home string) []Protected {
	return slices.Concat(
		protect("your credentials", home, ".ssh", ".aws", ".gnupg", ".docker", ".kube", ".config", ".netrc", ".npm", ".cargo",
			".azure", ".git-credentials", ".npmrc", ".pypirc", ".claude/.credentials.json", ".codex/auth.json", "Library/Keychains"),
		protect(EngineSocket+" or data", home, ".colima", ".lima", ".orbstack", "OrbStack", ".rd",
			".local/share/containers", ".local/share/docker", "Library/Containers/com.docker.docker"),
	)
}

// removableMedia is where Linux desktops mount a user's disks, though /run is a system folder.
const removableMedia = "/run/media"

// exposedBy reports whether a mount of source, which is free of links, shows the
// item, a part of it, or a link on the way to it.
func (item Protected) exposedBy(source string, readOnly bool) bool {
	if item.Readable && readOnly {
		return false
	}
	holds := slices.ContainsFunc(trail(item.Path), func(stop string) bool {
		_, inside := locate(stop, source)
		return inside
	})
	resolved := resolve(item.Path)
	_, isPart := locate(source, resolved)
	onMedia := resolved == filepath.Dir(removableMedia) && within(filepath.Dir(source), removableMedia)
	return holds || isPart && !item.ItselfOnly && !onMedia
}

// resolve follows symbolic links in as much of name as exists.
func resolve(name string) string {
	stops := trail(name)
	return stops[len(stops)-1]
}

// trail returns where each symbolic link lies that name passes through, and last
// where it ends, which need not exist. Whoever can write any of them decides what name is.
func trail(name string) []string {
	const maxLinks = 255
	var links []string
	at, rest := "/", strings.Split(name, "/")
	for len(rest) > 0 {
		next := filepath.Join(at, rest[0])
		rest = rest[1:]
		target, err := os.Readlink(next)
		if err != nil || len(links) == maxLinks {
			at = next
			continue
		}
		if filepath.IsAbs(target) {
			at = "/"
		}
		links, rest = append(links, next), append(strings.Split(target, "/"), rest...)
	}
	return append(links, at)
}
