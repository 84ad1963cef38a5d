package sandbox

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"path"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/moby/moby/api/types/container"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/host/engine"
	"github.com/postern-sandbox/postern/internal/host/plan"
	"github.com/postern-sandbox/postern/internal/host/scan"
	"github.com/postern-sandbox/postern/internal/host/workcopy"
	"github.com/postern-sandbox/postern/internal/secret"
)

// ErrShared is returned for the private copy of a sandbox that has none.
var ErrShared = errors.New("the sandbox has no private copy: with agent.share, the agent works in your folder itself")

// foldersDir is the entry of the state's root that holds a repository for each folder that has none.
const foldersDir = "_folders"

// Copy returns the sandbox's private copy, or ErrShared. It needs no valid configuration, and
// knows no secret: to put files into the copy, use Launcher.CopyWithSecrets.
func (s *Sandbox) Copy() (*workcopy.Copy, error) {
	if r := s.registration(); r.Share || r.Version == 0 && s.cfg != nil && s.cfg.Agent.Share {
		return nil, ErrShared
	}
	return s.newCopy(s.cfg)
}

// KeptCopy is Copy, but also returns the copy that a sandbox had before its folder was shared.
func (s *Sandbox) KeptCopy() (*workcopy.Copy, error) {
	if private, err := s.newCopy(s.cfg); err == nil && private.Exists() {
		return private, nil
	}
	return s.Copy()
}

// FindCopy is Find and then Copy, without an engine. The copy cannot reach its volume, which Undo does not need.
func FindCopy(selector Selector, host Host) (*workcopy.Copy, error) {
	at, err := locate(selector, true)
	if err != nil {
		return nil, err
	}
	private, err := (&Sandbox{ID: at.id, Host: host, location: at}).newCopy(at.cfg)
	if err == nil {
		private.Dial = func(context.Context) (io.ReadWriteCloser, error) { return nil, ErrNotRunning }
	}
	return private, err
}

// CopyWithSecrets is Copy with the secrets' values, for which it needs consent. After Up it reads none again.
func (l *Launcher) CopyWithSecrets(ctx context.Context) (*workcopy.Copy, error) {
	if _, err := l.Copy(); err != nil {
		return nil, err
	}
	if l.last != nil {
		return l.copyWithSecrets(*l.last)
	}
	if err := l.requireSameFile(); err != nil {
		return nil, err
	}
	loaded, err := l.loadStep(ctx)
	if err != nil {
		return nil, err
	}
	in, err := l.consentStep(ctx, loaded)
	if err != nil {
		return nil, err
	}
	return l.copyWithSecrets(in)
}

func (s *Sandbox) copyWithSecrets(in accepted) (*workcopy.Copy, error) {
	private, err := s.newCopy(in.cfg)
	if err != nil {
		return nil, err
	}
	private.Secrets = map[string]workcopy.Secret{}
	sources := in.cfg.SecretSources()
	for name, value := range in.telltales() {
		private.Secrets[name] = workcopy.Secret{Value: value, Placeholder: in.cfg.Secrets[name].Placeholder, Command: sources[name].Command}
	}
	return private, nil
}

// newCopy prefers the registered folder to that of cfg. With a nil cfg, the patterns are the registered ones too.
func (s *Sandbox) newCopy(cfg *config.Config) (*workcopy.Copy, error) {
	root, err := stateRoot()
	private := &workcopy.Copy{
		Name: s.Name(), Task: s.Task, StateDir: filepath.Join(root, s.Name()), FoldersDir: filepath.Join(root, foldersDir),
		Dial: s.dialCopy, Progress: s.Progress, Hide: s.registration().Hide, Runs: s.registration().Runs,
	}
	if cfg != nil && s.requireSameFile() == nil {
		private.Folder, private.Depth, private.Include = cfg.Agent.Workspace, cfg.Agent.Depth, cfg.Agent.Copy
		private.Hide, private.Runs = hiddenPatterns(cfg), obeyedPatterns(cfg)
	}
	private.Folder = cmp.Or(s.copiedFolder(), private.Folder)
	if private.Folder == "" {
		return nil, cmp.Or(s.cfgErr, errors.New("the folder of the sandbox's copy is not known"))
	}
	return private, err
}

// hiddenPatterns returns agent.hide, and the files that secrets are read from.
func hiddenPatterns(cfg *config.Config) []string {
	patterns := slices.Clone(cfg.Agent.Hide)
	for _, source := range cfg.SecretSources() {
		patterns = append(patterns, workspacePatterns(cfg, source.File)...)
	}
	return patterns
}

// obeyedPatterns matches the files and folders that Postern itself reads, builds or runs for cfg.
func obeyedPatterns(cfg *config.Config) []string {
	files := append([]string{cfg.Path(), cfg.Agent.Build}, cfg.TLS.ExtraRoots...)
	for _, use := range cfg.Plugins {
		files = append(files, use.Dir)
	}
	for _, service := range cfg.Services {
		files = append(files, service.Build)
	}
	for _, source := range cfg.SecretSources() {
		files = append(files, strings.Fields(strings.Join(source.Command, " "))...) // any word may be a script
	}
	return workspacePatterns(cfg, files...)
}

// workspacePatterns returns a pattern for each of files that lies in the workspace.
func workspacePatterns(cfg *config.Config, files ...string) (patterns []string) {
	for _, file := range files {
		if file != "" && !filepath.IsAbs(file) {
			file = filepath.Join(cfg.Dir, file)
		}
		if relative, err := filepath.Rel(cfg.Agent.Workspace, file); err == nil && relative == "." {
			patterns = append(patterns, "/Dockerfile", "/plugin.yaml") // all else in it is the project itself
		} else if err == nil && filepath.IsLocal(relative) {
			patterns = append(patterns, "/"+relative)
		}
	}
	return patterns
}

// copiedFolder returns the registered folder of the private copy, or "".
func (at location) copiedFolder() string {
	r := at.registration()
	if r.Workspace == "" || filepath.IsAbs(r.Workspace) {
		return r.Workspace
	}
	return filepath.Join(r.folder(), r.Workspace)
}

// requireSameWorkspace refuses to use the copy of one folder as that of another.
func (s *Sandbox) requireSameWorkspace(cfg *config.Config, found engine.Inventory) error {
	_, hasCopy := found.Volume(plan.WorkspaceVolume)
	if copied := s.copiedFolder(); hasCopy && !cfg.Agent.Share && copied != "" && !samePath(copied, cfg.Agent.Workspace) {
		return cfg.Errorf("agent.workspace", "the sandbox holds a copy of %s: remove it with %s, which saves its work, or start another task",
			copied, s.command("down --volumes"))
	}
	return nil
}

// newRegistration describes the sandbox that is about to start.
func (s *Sandbox) newRegistration(cfg *config.Config, opts plan.Options) registration {
	for _, r := range s.registered {
		if r.follow(s.file) && r.id.Project != s.Project {
			s.say("Warning: this configuration used to be the sandbox %q, which is left as it was. "+
				"To remove it, run `postern down --volumes --sandbox %[1]s`.", r.id.Name())
		}
	}
	r := registration{
		File: s.file, Named: cfg.Named(), Owner: s.owner(), FolderID: folderID(cfg.Dir),
		Workspace: cfg.Agent.Workspace, Share: cfg.Agent.Share, User: opts.User, HostPorts: opts.HostPorts,
		Hide: hiddenPatterns(cfg), Runs: obeyedPatterns(cfg),
	}
	if relative, err := filepath.Rel(cfg.Dir, r.Workspace); err == nil && filepath.IsLocal(relative) {
		r.Workspace = relative
	}
	if r.Share { // an earlier copy may remain
		r.Workspace = s.registration().Workspace
	}
	return r
}

// dialCopy starts `postern workspace` in a helper container beside the volume.
func (s *Sandbox) dialCopy(ctx context.Context) (io.ReadWriteCloser, error) {
	user := cmp.Or(s.registration().User, callingUser())
	stream, err := s.runHelper(ctx, plan.WorkspaceVolume, contract.Workspace,
		container.Config{User: contract.ContainerUser, Cmd: []string{"workspace", strconv.Itoa(user.UID), strconv.Itoa(user.GID)}},
		container.HostConfig{
			CapAdd:    []string{"CHOWN", "DAC_OVERRIDE", "FOWNER", "SETGID", "SETUID"},
			Tmpfs:     map[string]string{"/tmp": "rw,nosuid,nodev,mode=1777"},
			Resources: container.Resources{Memory: 2 << 30},
		})
	if errors.Is(err, errNoVolume) && s.isUnknownTask() {
		return nil, fmt.Errorf("there is no task %s: see `postern ls`", s.Task)
	}
	if errors.Is(err, errNoVolume) {
		return nil, fmt.Errorf("the sandbox has no copy of your folder: %s makes one", s.command("up"))
	}
	if err != nil {
		return nil, err
	}
	return stream, nil
}

// Reaching sets private up to reach the path name. A path outside the volume is reached through the running agent.
func (s *Sandbox) Reaching(private *workcopy.Copy, name string) *workcopy.Copy {
	if !path.IsAbs(name) {
		name = path.Join(contract.Workspace, name)
	}
	if !contract.InWorkspace(path.Clean(name)) {
		private.Dial = s.dialAgent
	}
	return private
}

// dialAgent starts `postern workspace` in the running agent, as the workload's user. It sees all of the agent's files.
func (s *Sandbox) dialAgent(ctx context.Context) (io.ReadWriteCloser, error) {
	id, err := s.running(ctx, plan.Agent)
	if err != nil {
		return nil, err
	}
	stream, err := s.docker.Exec(ctx, id, asWorkload("workspace")...)
	if err != nil {
		return nil, err
	}
	return stream, nil
}

// asWorkload returns the command that runs a verb of the init's binary as the workload's user.
func asWorkload(args ...string) []string {
	return append([]string{contract.SharedBinary, "enter", "--", contract.SharedBinary}, args...)
}

// telltales returns what to look for in files, by the secrets' names.
func (in accepted) telltales() map[string]string {
	values := map[string]string{}
	for name, value := range in.setup.Secrets {
		values[name] = secret.Telltale(value)
	}
	if proxy := in.cfg.Egress.Proxy; proxy != nil && proxy.InlinePassword != "" {
		delete(values, gatewayconf.ProxyPassword) // checkPolicy has warned of it
	}
	return values
}

// scanMounts refuses secrets in the host's files that the agent would see.
// It takes a plan, which has refused the mounts that are not to be read at all.
func (s *Sandbox) scanMounts(ctx context.Context, in accepted, wanted *plan.Sandbox) error {
	var mounts []scan.Mount
	for _, mount := range wanted.Container(plan.Agent).Mounts {
		if mount.Kind == plan.Bind {
			mounts = append(mounts, scan.Mount{Source: mount.Source, Target: mount.Target})
		}
	}
	notes, err := scan.Mounts(ctx, in.cfg.Dir, mounts, in.telltales())
	for _, note := range notes {
		s.say("Note: %s", note)
	}
	return err
}
