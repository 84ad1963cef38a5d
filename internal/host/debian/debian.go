// Package debian makes images from the host's Debian mirror, for an engine that
// reaches no registry. The host's apt downloads and verifies the packages,
// without root and installing nothing; they are installed in a container that
// has no network, and so the image learns nothing of the host's mirror.
package debian

import (
	"context"
	_ "embed"
	"fmt"
	"io"
	"strings"

	"github.com/postern-sandbox/postern/internal/host/engine"
)

// Label marks an image that Bootstrap made, and those built on it.
const Label = "postern.debian"

var (
	//go:embed scripts/bootstrap.sh
	bootstrapScript string
	//go:embed scripts/install.sh
	installScript string
)

// essential is the least that can install the rest. mawk chooses among the awks, and
// usr-is-merged says that /bin and /lib are links from the start.
var essential = []string{"?essential", "apt", "mawk", "usr-is-merged"}

// architectures maps a GOARCH to Debian's name, where they differ.
var architectures = map[string]string{"386": "i386", "arm": "armhf", "ppc64le": "ppc64el"}

// Revision changes when the same request would give a different image, the
// mirror's updates aside.
func Revision() string {
	return fmt.Sprint(suite, essential, bootstrapScript, installScript)
}

// Bootstrap makes the image tag: a minimal Debian for goarch, with packages.
func Bootstrap(ctx context.Context, docker *engine.Engine, goarch string, packages []string, tag string) error {
	arch := goarch
	if name, ok := architectures[goarch]; ok {
		arch = name
	}
	apt, err := openApt(ctx, arch)
	if err != nil {
		return err
	}
	defer apt.close()
	debs, err := apt.download(ctx, "", essential)
	if err != nil {
		return err
	}
	unpacked, installed, minimal := temporaryName(), temporaryName(), temporaryName()
	defer removeImage(ctx, docker, minimal)
	defer removeImage(ctx, docker, unpacked)
	defer removeContainer(ctx, docker, installed)

	root, into := io.Pipe()
	defer func() { _ = root.Close() }()
	go func() { into.CloseWithError(writeRoot(ctx, into, debs)) }()
	if err := importImage(ctx, docker, unpacked, root); err != nil {
		return fmt.Errorf("unpack Debian's essential packages: %w", err)
	}
	if err := runScript(ctx, docker, installed, unpacked, bootstrapScript, debs); err != nil {
		return fmt.Errorf("set up Debian's essential packages: %w", err)
	}
	// dpkg writes every file again, so a commit would hold each of them twice.
	if err := flatten(ctx, docker, installed, minimal); err != nil {
		return err
	}
	return add(ctx, docker, apt, minimal, packages, tag)
}

// Add makes the image tag: from, which has the Label, with packages.
func Add(ctx context.Context, docker *engine.Engine, from string, packages []string, tag string) error {
	arch, err := readImage(ctx, docker, from, "dpkg", "--print-architecture")
	if err != nil {
		return err
	}
	apt, err := openApt(ctx, arch)
	if err != nil {
		return err
	}
	defer apt.close()
	return add(ctx, docker, apt, from, packages, tag)
}

func add(ctx context.Context, docker *engine.Engine, apt *apt, from string, packages []string, tag string) error {
	status, err := readImage(ctx, docker, from, "cat", "/var/lib/dpkg/status")
	if err != nil {
		return err
	}
	debs, err := apt.download(ctx, status+"\n", packages)
	if err != nil {
		return err
	}
	installed := temporaryName()
	defer removeContainer(ctx, docker, installed)
	if err := runScript(ctx, docker, installed, from, installScript, debs); err != nil {
		return fmt.Errorf("install %s: %w", strings.Join(packages, ", "), err)
	}
	return commit(ctx, docker, installed, from, tag)
}
