package dockercheck

import (
	"errors"
	"maps"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/moby/moby/api/types/mount"
	"github.com/moby/moby/api/types/volume"

	"github.com/postern-sandbox/postern/internal/contract"
)

// maxBinds bounds the binds of one container.
const maxBinds = 128

const (
	localVolumesOnly = "a volume plugin could mount anything; use the driver local"
	noPropagation    = "mounts cannot spread between a container and the Docker sidecar; leave the propagation out"
)

var volumeBody = bodyOf[volume.CreateRequest]{}

func init() {
	describe[mount.Mount](
		allow("Type Source Target ReadOnly BindOptions VolumeOptions TmpfsOptions"), // see checkMount
		drop("Consistency"),
		refuse("ImageOptions ClusterOptions", "use a bind, a volume or a tmpfs"),
	)
	describe[mount.BindOptions](
		allow("ReadOnlyNonRecursive ReadOnlyForceRecursive"),
		drop("CreateMountpoint"), // done when the bind is pinned
		choose("Propagation", noPropagation, "private", "rprivate"),
		refuse("NonRecursive", "it would uncover what the workspace hides; leave out bind-recursive=disabled"),
	)
	describe[mount.VolumeOptions](
		allow("NoCopy Labels DriverConfig"),
		check("Subpath", func(_ *judge, name *string) error {
			if *name != "" && !filepath.IsLocal(*name) {
				return about(*name, "name a path within the volume")
			}
			return nil
		}),
	)
	describe[mount.Driver](choose("Name", localVolumesOnly, "local"), check("Options", checkVolumeOptions))
	describe[mount.TmpfsOptions](allow("SizeBytes Mode"), checkEach("Options", func(_ *judge, option *[]string) error {
		return checkTmpfsOptions(strings.Join(*option, "="))
	}))
	describe[volume.CreateRequest](
		allow("Labels"),
		check("Name", func(_ *judge, name *string) error { return checkVolumeName(*name) }),
		choose("Driver", localVolumesOnly, "local"),
		check("DriverOpts", checkVolumeOptions),
		refuse("ClusterVolumeSpec", "it is Swarm's; use a plain volume"),
	)
}

// checkBind takes TARGET, or SOURCE:TARGET with an optional :MODES.
func checkBind(j *judge, bind *string) (err error) {
	parts := strings.Split(*bind, ":")
	if len(parts) == 1 {
		return checkTarget(parts[0])
	}
	if len(parts) > 3 || parts[0] == "" {
		return about(*bind, "write SOURCE:TARGET or SOURCE:TARGET:MODE, and use --mount for a path with a colon")
	}
	var modes []string
	for mode := range strings.SplitSeq(strings.Join(parts[2:], ""), ",") {
		switch mode {
		case "ro", "rw", "nocopy", "private", "rprivate":
			modes = append(modes, mode)
		case "", "z", "Z", "consistent", "cached", "delegated": // a label would change the user's files; the others do nothing
		default:
			return about(mode, "use the modes ro, rw and nocopy; "+noPropagation)
		}
	}
	if path.IsAbs(parts[0]) {
		parts[0], err = j.pin(parts[0], true)
	} else {
		err = checkVolumeName(parts[0])
	}
	if err != nil {
		return err
	}
	*bind = strings.TrimSuffix(parts[0]+":"+parts[1]+":"+strings.Join(modes, ","), ":")
	return checkTarget(parts[1])
}

func checkMount(j *judge, m *mount.Mount) (err error) {
	switch m.Type {
	case mount.TypeBind:
		m.Source, err = j.pin(m.Source, m.BindOptions != nil && m.BindOptions.CreateMountpoint)
	case mount.TypeVolume:
		err = checkVolumeName(m.Source)
	case mount.TypeTmpfs:
		err = oneOf(m.Source, "a tmpfs has no source; leave it out")
	default:
		err = about(string(m.Type), "use the type bind, volume or tmpfs")
	}
	if err != nil {
		return err
	}
	return checkTarget(m.Target)
}

// pin returns the daemon's name for the source of a bind.
func (j *judge) pin(source string, create bool) (string, error) {
	bind := contract.Bind{Source: path.Clean(source), Create: create}
	switch {
	case !contract.InWorkspace(bind.Source) && path.Base(bind.Source) == "docker.sock":
		return "", about(source, "no container gets the Docker API; run that tool in the agent")
	case !contract.InWorkspace(bind.Source) || strings.ContainsRune(source, 0):
		return "", about(source, "only paths under "+contract.Workspace+" can be mounted; put it there, or use a volume or `docker cp`")
	case len(j.Binds) == maxBinds:
		return "", errors.New("the container has too many binds; mount a folder that holds them")
	}
	j.Binds = append(j.Binds, bind)
	return bind.Pinned(), nil
}

var kernelFolder = regexp.MustCompile(`^/$|^/(proc|sys|dev)(/|$)`)

func checkTarget(target string) error {
	if clean := path.Clean(target); !path.IsAbs(clean) || kernelFolder.MatchString(clean) && !strings.HasPrefix(clean+"/", "/dev/shm/") {
		return about(target, "mount at an absolute path that is not /, and not under /proc, /sys or /dev, except /dev/shm")
	}
	return nil
}

func checkAnonymousVolumes(_ *judge, targets *map[string]struct{}) error {
	for _, target := range slices.Sorted(maps.Keys(*targets)) {
		if err := checkTarget(target); err != nil {
			return err
		}
	}
	return nil
}

func checkVolumeName(name string) error {
	if name != "" && !plainName.MatchString(name) {
		return about(name, "name a volume with letters, digits and _.-, or give a whole path under "+contract.Workspace)
	}
	return nil
}

// checkVolumeOptions allows a tmpfs alone. The driver hands its options to mount(2).
func checkVolumeOptions(_ *judge, given *map[string]string) error {
	options := *given
	if len(options) == 0 {
		return nil
	}
	rest := maps.Clone(options)
	delete(rest, "o")
	if !maps.Equal(rest, map[string]string{"type": "tmpfs", "device": "tmpfs"}) {
		return errors.New("the options could mount any path, device or share; use a plain volume, a tmpfs, or a bind under " + contract.Workspace)
	}
	return checkTmpfsOptions(options["o"])
}

func checkTmpfsMounts(_ *judge, mounts *map[string]string) error {
	for _, target := range slices.Sorted(maps.Keys(*mounts)) {
		if err := errors.Join(checkTarget(target), checkTmpfsOptions((*mounts)[target])); err != nil {
			return err
		}
	}
	return nil
}

var tmpfsOption = regexp.MustCompile(`^(|ro|rw|exec|noexec|nosuid|nodev|noatime|relatime|(size|mode|uid|gid|nr_inodes)=[0-9]+[a-zA-Z%]*)$`)

// checkTmpfsOptions refuses other options, such as `bind`, that the daemon's parser would accept.
func checkTmpfsOptions(options string) error {
	for option := range strings.SplitSeq(options, ",") {
		if !tmpfsOption.MatchString(option) {
			return about(option, "a tmpfs takes size, mode, uid, gid, nr_inodes, ro, rw, exec, noexec, nosuid, nodev, noatime and relatime")
		}
	}
	return nil
}
