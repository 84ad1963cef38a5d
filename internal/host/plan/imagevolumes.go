package plan

import (
	"crypto/sha256"
	"fmt"
	"path"
	"regexp"
	"slices"
	"strings"
)

var notInVolumeName = regexp.MustCompile(`[^a-z0-9]+`)

// ImageVolume names the volume that keeps a VOLUME of a sidecar's image. It has one dot more
// than the names of the `volumes` key. Users' data is found by this name, so it must not change.
func ImageVolume(sidecar, target string) string {
	target = path.Clean(target)
	words := notInVolumeName.ReplaceAllString(strings.ToLower(target), "-")
	sum := sha256.Sum256([]byte(target))
	return fmt.Sprintf("sidecar.%s.image.%.40s-%x", sidecar, strings.Trim(words, "-"), sum[:4])
}

// IsConfiguredSidecar reports whether a container of this name comes from `services`.
func IsConfiguredSidecar(name string) bool {
	return !slices.Contains([]string{"", Gateway, Agent, Dind}, name)
}

// KeepImageVolumes mounts a volume of the sandbox at each VOLUME of a sidecar's image, where the
// engine would put one that goes with the container. A target that has a mount already keeps it.
func (s *Sandbox) KeepImageVolumes(sidecar string, targets []string) {
	at := slices.IndexFunc(s.Containers, func(c Container) bool { return c.Name == sidecar })
	if at < 0 || !IsConfiguredSidecar(sidecar) {
		return
	}
	c := &s.Containers[at]
	for _, target := range targets {
		target = path.Clean(target)
		isMounted := slices.ContainsFunc(c.Mounts, func(m Mount) bool { return m.Target == target })
		isTmpfs := slices.ContainsFunc(c.Privileges.Tmpfs, func(spec string) bool { return strings.HasPrefix(spec+":", target+":") })
		if path.IsAbs(target) && !isMounted && !isTmpfs {
			name := ImageVolume(sidecar, target)
			c.Mounts, s.Volumes = append(c.Mounts, volume(name, target)), append(s.Volumes, name)
		}
	}
}
