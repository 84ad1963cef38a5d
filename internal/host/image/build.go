package image

import (
	"context"
	"debug/buildinfo"
	"debug/elf"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"

	"github.com/moby/moby/api/types/container"

	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/host/engine"
)

const (
	// prebuiltBinary is where the Dockerfile looks for a binary before it compiles one.
	prebuiltBinary = "prebuilt/postern"
)

// build runs the Dockerfile.
func (j *job) build(ctx context.Context, tag string, recipe Recipe) error {
	if j.contextDir == "" {
		if err := j.prepareContext(ctx); err != nil {
			return err
		}
	}
	recipe.Args["BASE"] = j.base.ref
	if j.prebuilt {
		recipe.Args["GO_IMAGE"] = j.base.ref
	}
	args := []string{"build", "--force-rm", "--tag", tag, "--target", recipe.Target,
		"--file", filepath.Join(j.contextDir, recipe.Dockerfile)}
	for _, name := range slices.Sorted(maps.Keys(recipe.Args)) {
		args = append(args, "--build-arg", name+"="+recipe.Args[name])
	}
	return engine.RunLogged(ctx, j.Engine.Command(ctx, append(args, j.contextDir)...))
}

// prepareContext writes a context that holds a binary if one can be had here,
// and else the source for the Go image to compile.
func (j *job) prepareContext(ctx context.Context) error {
	var err error
	if j.contextDir, err = os.MkdirTemp("", "postern-build-"); err != nil {
		return err
	}
	binary, err := j.binary(ctx)
	if err != nil {
		if ctx.Err() != nil || j.base.ref != DefaultBase || os.Getenv(NoRegistryVar) != "" {
			return fmt.Errorf("with no registry, Postern needs Go on the host or a build of itself "+
				"with CGO_ENABLED=0 for the engine's platform: %w", err)
		}
		j.say("Compiling Postern in the Go image, as the host cannot (%v)", err)
		return WriteContext(j.Source, j.contextDir)
	}
	j.prebuilt = true
	images, err := fs.Sub(j.Source, "images")
	if err != nil {
		return err
	}
	if err := os.CopyFS(filepath.Join(j.contextDir, "images"), images); err != nil {
		return err
	}
	return writeFile(filepath.Join(j.contextDir, prebuiltBinary), binary, 0o755)
}

func (j *job) close() {
	if j.contextDir != "" {
		_ = os.RemoveAll(j.contextDir)
	}
}

// binary returns a postern that runs on the engine, from the cheapest source.
func (j *job) binary(ctx context.Context) ([]byte, error) {
	arch, err := j.architecture(ctx)
	if err != nil {
		return nil, err
	}
	if self, err := os.Executable(); err == nil && runsInContainers(self, arch) {
		return os.ReadFile(self)
	}
	if j.gateway.id != "" {
		cat, err := j.Engine.RunOnce(ctx, container.Config{Image: j.gateway.id, Entrypoint: []string{"cat", contract.ImageBinary}},
			container.HostConfig{NetworkMode: "none"})
		if err != nil {
			return nil, err
		}
		defer func() { _ = cat.Close() }()
		return io.ReadAll(cat)
	}
	if _, err := exec.LookPath("go"); err != nil {
		return nil, err
	}
	j.say("Compiling Postern for linux/%s", arch)
	return compile(ctx, j.Source, arch)
}

// runsInContainers reports whether the file is Postern, and not a test or another
// program that uses this package, linked statically for Linux on arch.
func runsInContainers(name, arch string) bool {
	info, err := buildinfo.ReadFile(name)
	if err != nil || info.Path != module ||
		!slices.Contains(info.Settings, debug.BuildSetting{Key: "GOOS", Value: "linux"}) ||
		!slices.Contains(info.Settings, debug.BuildSetting{Key: "GOARCH", Value: arch}) {
		return false
	}
	file, err := elf.Open(name)
	if err != nil {
		return false
	}
	defer func() { _ = file.Close() }()
	return !slices.ContainsFunc(file.Progs, func(p *elf.Prog) bool { return p.Type == elf.PT_INTERP })
}

// compile builds the source with the host's Go, as the Dockerfile would.
func compile(ctx context.Context, source fs.FS, arch string) ([]byte, error) {
	dir, err := os.MkdirTemp("", "postern-source-")
	if err != nil {
		return nil, err
	}
	defer func() { _ = os.RemoveAll(dir) }()
	if err := WriteContext(source, dir); err != nil {
		return nil, err
	}
	cmd := exec.CommandContext(ctx, "go", "build", "-trimpath", "-buildvcs=false", "-ldflags=-s -w", "-o", "postern", "./"+containerMain)
	cmd.Dir = dir
	// An empty GOFLAGS would fall back on `go env -w`, which may ask for -race or a vendor folder.
	cmd.Env = append(cmd.Environ(), "CGO_ENABLED=0", "GOOS=linux", "GOARCH="+arch, "GOWORK=off", "GOFLAGS=-mod=readonly")
	if err := engine.RunLogged(ctx, cmd); err != nil {
		return nil, err
	}
	return os.ReadFile(filepath.Join(dir, "postern"))
}
