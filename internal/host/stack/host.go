package stack

import (
	"context"
	"io"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/host/engine"
	"github.com/postern-sandbox/postern/internal/host/render"
	"github.com/postern-sandbox/postern/internal/host/secretsource"
)

// managedOptions asks this machine what a sandbox started by Postern needs to
// know of it. It contacts no engine on another machine.
func (s *Sandbox) managedOptions(ctx context.Context) (render.Options, error) {
	opts := imageOptions(s.cfg)
	endpoint := s.docker.Endpoint
	var err error
	if err := endpoint.RequireLocal(); err != nil {
		return opts, err
	}
	if opts.Protected, err = protectedPaths(endpoint); err != nil {
		return opts, err
	}
	stateDir, err := config.StateDir(s.cfg.Name)
	if err != nil {
		return opts, err
	}
	opts.AnchorDir = filepath.Join(stateDir, anchorDir)
	opts.BlankProxies = engine.InjectsProxies()
	var group errgroup.Group
	group.Go(func() error {
		opts.Git = gitIdentity(ctx, s.cfg)
		return nil
	})
	group.Go(func() error {
		info, err := s.docker.Info(ctx)
		opts.MaxCPUs = info.NCPU
		if !info.Rootless() { // there the host's ids mean other users
			opts.User = &contract.User{UID: os.Getuid(), GID: os.Getgid()}
		}
		return err
	})
	err = group.Wait()
	return opts, err
}

// protectedPaths lists what would let the agent out, or give it a secret.
// The endpoint may be "".
func protectedPaths(endpoint engine.Endpoint) ([]render.Protected, error) {
	root, err := stateRoot()
	if err != nil {
		return nil, err
	}
	store, err := secretsource.StorePath()
	if err != nil {
		return nil, err
	}
	protected := []render.Protected{{Path: root, What: "Postern's state"}, {Path: store, What: "your stored secrets"}}

	sockets := []string{"/var/run/docker.sock"}
	if socket := endpoint.Socket(); socket != "" {
		sockets = append(sockets, socket)
	}
	if dir := os.Getenv("XDG_RUNTIME_DIR"); filepath.IsAbs(dir) {
		sockets = append(sockets, filepath.Join(dir, "docker.sock"), filepath.Join(dir, "podman"))
	}
	if runtime.GOOS == "darwin" {
		sockets = append(sockets, filepath.Join(os.TempDir(), "podman"))
	}
	for _, socket := range sockets {
		protected = append(protected, render.Protected{Path: socket, What: render.EngineSocket})
	}
	for _, home := range homes() {
		protected = append(protected, render.HomePaths(home)...)
	}
	return protected, nil
}

// homes returns the user's home folder by each account of it: they differ under sudo.
func homes() []string {
	found := []string{os.Getenv("HOME")}
	if account, err := user.Current(); err == nil {
		found = append(found, account.HomeDir)
	}
	if account, err := user.Lookup(os.Getenv("SUDO_USER")); err == nil {
		found = append(found, account.HomeDir)
	}
	return slices.DeleteFunc(slices.Compact(found), func(home string) bool { return !filepath.IsAbs(home) })
}

// warnOfOverrides shows the mounts that are marked unsafe.
func warnOfOverrides(progress io.Writer, project *render.Project) {
	for _, override := range project.Overrides {
		say(progress, "Warning: %s", override.Text)
	}
}

// gitIdentity returns whom git would name in the workspace, or nothing if there is no git.
// A repository's own settings are left out: the agent sees those anyway, and can write them.
func gitIdentity(ctx context.Context, cfg *config.Config) render.Identity {
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	output, _ := exec.CommandContext(ctx, "git", "-C", cfg.Agent.Workspace, "config", "--null", "--show-scope",
		"--get-regexp", `^user\.(name|email)$`).Output()

	var identity render.Identity
	for fields := strings.Split(string(output), "\x00"); len(fields) >= 2; fields = fields[2:] {
		if scope := fields[0]; scope == "local" || scope == "worktree" {
			continue
		}
		switch key, value, _ := strings.Cut(fields[1], "\n"); key {
		case "user.name":
			identity.Name = value
		case "user.email":
			identity.Email = value
		}
	}
	return identity
}
