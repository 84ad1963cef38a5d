package sandbox

import (
	"context"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/host/engine"
	"github.com/postern-sandbox/postern/internal/host/plan"
	"github.com/postern-sandbox/postern/internal/host/secretsource"
)

// options asks this machine and its engine what a plan needs to know of them. It contacts no engine on another machine.
func (s *Sandbox) options(ctx context.Context, cfg *config.Config) (plan.Options, engine.Info, error) {
	var opts plan.Options
	var info engine.Info
	if err := s.docker.Endpoint.RequireLocal(); err != nil {
		return opts, info, err
	}
	var group errgroup.Group
	group.Go(func() (err error) {
		opts, err = hostOptions(ctx, cfg, s.docker.Endpoint)
		return err
	})
	group.Go(func() (err error) {
		info, err = s.docker.Info(ctx)
		return err
	})
	err := group.Wait()
	opts.Task, opts.Images, opts.MaxCPUs = s.Task, imageNames(cfg), info.NCPU
	switch {
	case info.Rootless(): // root in its containers is the user who runs it
		opts.User = &contract.User{}
	case !cfg.Agent.Share || os.Getuid() != 0: // for root, the user is the shared folder's owner
		opts.User = callingUser()
	}
	return opts, info, err
}

// callingUser returns the user who runs this program, or who has run it through sudo.
func callingUser() *contract.User {
	uid, uidErr := strconv.Atoi(os.Getenv("SUDO_UID"))
	gid, gidErr := strconv.Atoi(os.Getenv("SUDO_GID"))
	if os.Getuid() != 0 || uidErr != nil || gidErr != nil {
		uid, gid = os.Getuid(), os.Getgid()
	}
	return &contract.User{UID: uid, GID: gid}
}

// hostOptions returns the options that need no engine.
func hostOptions(ctx context.Context, cfg *config.Config, endpoint engine.Endpoint) (plan.Options, error) {
	protected, err := protectedPaths(endpoint)
	return plan.Options{Protected: protected, BlankProxies: engine.InjectsProxies(), Git: gitIdentity(ctx, cfg)}, err
}

// protectedPaths lists what would let the agent out, or give it a secret.
// The endpoint may be "".
func protectedPaths(endpoint engine.Endpoint) ([]plan.Protected, error) {
	root, err := stateRoot()
	if err != nil {
		return nil, err
	}
	store, err := secretsource.StorePath()
	if err != nil {
		return nil, err
	}
	protected := []plan.Protected{{Path: root, What: "Postern's state"}, {Path: store, What: "your stored secrets"}}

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
		protected = append(protected, plan.Protected{Path: socket, What: plan.EngineSocket})
	}
	for _, home := range homes() {
		protected = append(protected, plan.HomePaths(home)...)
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

// gitIdentity returns whom git would name in the workspace, or nothing if there is no git.
// A repository's own settings are left out: the agent's repository has those itself.
func gitIdentity(ctx context.Context, cfg *config.Config) plan.Identity {
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	output, _ := exec.CommandContext(ctx, "git", "-C", cfg.Agent.Workspace, "config", "--null", "--show-scope",
		"--get-regexp", `^user\.(name|email)$`).Output()

	var identity plan.Identity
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
