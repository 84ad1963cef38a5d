package sandbox

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/host/consent"
	"github.com/postern-sandbox/postern/internal/host/engine"
	"github.com/postern-sandbox/postern/internal/host/image"
	"github.com/postern-sandbox/postern/internal/host/plan"
)

// Launcher is a Sandbox for the commands that act on the configuration, and so need consent to it.
type Launcher struct {
	*Sandbox
	// OnNew, if set, is called by an Up that makes a new sandbox, before it creates anything on the engine.
	OnNew func() error
	// WasBusy is set by an Up that found a command or another process running in the agent.
	WasBusy bool

	ask consent.Ask
	// last is what the latest Up ran on.
	last *accepted
}

// NewLauncher returns the launcher of the sandbox that selector means.
func NewLauncher(selector Selector, host Host, ask consent.Ask) (*Launcher, error) {
	at, err := locate(selector, false)
	if err != nil {
		return nil, err
	}
	s, err := open(at, host)
	return &Launcher{Sandbox: s, ask: ask}, err
}

// Workload says what Up does about the agent's own command.
type Workload int

const (
	// StartWorkload runs the command in the background.
	StartWorkload Workload = iota
	// HoldWorkload does not run it, so that Exec can.
	HoldWorkload
	// KeepWorkload starts an agent.command only in a sandbox that was down.
	KeepWorkload
)

// Up makes the sandbox run as configured, and returns when the agent is online.
// What already runs as configured is left alone. Each step takes the result of the one before it.
func (l *Launcher) Up(ctx context.Context, workload Workload) error {
	began := time.Now()
	state, err := l.lockSandbox(ctx)
	if err != nil {
		return err
	}
	defer state.unlock()
	if err := os.RemoveAll(state.path(policyChangedFile)); err != nil {
		return err
	}
	loaded, err := l.loadStep(ctx)
	if err != nil {
		return err
	}
	accepted, err := l.consentStep(ctx, loaded)
	if err != nil {
		return err
	}
	l.last = &accepted
	planned, err := l.planStep(ctx, accepted.cfg, workload)
	if err != nil {
		return err
	}
	l.WasBusy = isBusy(planned.found.Container(plan.Agent), planned.agent)
	built, err := l.buildStep(ctx, state, accepted, planned)
	if err != nil {
		return err
	}
	applied, err := l.applyStep(ctx, state, built)
	if err != nil {
		return err
	}
	if err := l.verifyStep(ctx, applied); err != nil {
		return err
	}
	l.say("Sandbox %s is online (%.1f s)", l.Name(), time.Since(began).Seconds())
	return l.describeStart(ctx, applied)
}

// loaded is the configuration, and how it differs from what the user last accepted.
type loaded struct {
	cfg    *config.Config
	review *consent.Review
}

// loadStep reads the configuration while no other command edits it.
func (l *Launcher) loadStep(ctx context.Context) (loaded, error) {
	policy, err := l.lockPolicy(ctx, syscall.LOCK_SH)
	if err != nil {
		return loaded{}, err
	}
	defer policy.unlock()
	return l.loadAndReview()
}

func (l *Launcher) loadAndReview() (loaded, error) {
	cfg, err := l.load()
	if err != nil {
		return loaded{}, err
	}
	review, err := consent.Check(cfg)
	return loaded{cfg, review}, err
}

// accepted is a configuration that the user has agreed to, and what its gateway is sent.
type accepted struct {
	loaded
	setup contract.Setup
}

// consentStep asks if the configuration permits more than before. Only then does it
// read the secrets, which may run the configuration's commands.
func (l *Launcher) consentStep(ctx context.Context, in loaded) (accepted, error) {
	return in.accept(ctx, l.ask, l.Progress)
}

func (in loaded) accept(ctx context.Context, ask consent.Ask, warnings io.Writer) (accepted, error) {
	if err := in.review.Obtain(ctx, ask); err != nil {
		return accepted{}, err
	}
	setup, err := ResolveSetup(ctx, in.cfg, in.review, warnings)
	return accepted{in, setup}, err
}

// planned is what should run, beside what does.
type planned struct {
	target
	workload Workload
	found    engine.Inventory
	// agent is the state of the running agent, or the zero state.
	agent  contract.AgentState
	engine engine.Info
}

// planStep changes nothing. All checks of mounts and privileges happen here, in plan.New.
func (l *Launcher) planStep(ctx context.Context, cfg *config.Config, workload Workload) (planned, error) {
	out := planned{workload: workload}
	opts, info, err := l.options(ctx, cfg)
	if err != nil {
		return out, err
	}
	out.engine = info
	if out.found, err = l.inventory(ctx); err != nil {
		return out, err
	}
	if err := l.requireShareable(ctx, cfg); err != nil {
		return out, err
	}
	if err := l.requireSameFile(); err != nil && out.found.Container(plan.Gateway).Active() {
		return out, err
	}
	if err := l.requireSameWorkspace(cfg, out.found); err != nil {
		return out, err
	}
	out.agent = l.agentState(ctx, out.found.Container(plan.Agent))
	opts.Idle = out.startsIdle(cfg)
	if opts.HostPorts, err = l.hostPorts(cfg, out.found.Container(plan.Gateway)); err != nil {
		return out, err
	}
	out.target, err = newTarget(cfg, opts)
	return out, err
}

// built is a plan whose images exist.
type built struct {
	accepted
	planned
}

// buildStep refuses secrets in what the agent would see of the host, and makes the images. It touches no container.
func (l *Launcher) buildStep(ctx context.Context, state *lock, in accepted, p planned) (built, error) {
	for _, override := range p.Overrides {
		l.say("Warning: %s", override.Text)
	}
	if err := l.scanMounts(ctx, in, p.Sandbox); err != nil {
		return built{}, err
	}
	isNew := len(p.found.Volumes) == 0
	if isNew && l.OnNew != nil {
		if err := l.OnNew(); err != nil {
			return built{}, err
		}
	}
	if err := l.register(state, l.newRegistration(in.cfg, p.opts)); err != nil {
		return built{}, err
	}
	images, err := l.buildImages(ctx, in.loaded)
	p.setImages(images)
	return built{in, p}, err
}

// applied is a sandbox whose containers have been started.
type applied struct {
	built
	// created is the inventory from before the start, when the new containers were not yet running.
	created engine.Inventory
}

// applyStep replaces what differs from the plan. All that may refuse comes before the first container is removed.
func (l *Launcher) applyStep(ctx context.Context, state *lock, in built) (applied, error) {
	out := applied{built: in, created: in.found}
	changes := in.changes()
	if changes.replaces(plan.Agent) {
		if err := l.confirmReplacement(ctx, in.found.Container(plan.Agent), in.workload); err != nil {
			return out, err
		}
	}
	if err := l.confirmOldEngine(ctx, in, changes); err != nil {
		return out, err
	}
	if err := l.prepareVolumes(ctx, in); err != nil {
		return out, err
	}
	if len(changes.create)+len(changes.remove.Containers) > 0 {
		var err error
		if out.created, err = l.recreate(ctx, state, in, changes); err != nil {
			return out, err
		}
	}
	if err := l.requireSealed(ctx, in.Sandbox, out.created); err != nil {
		return out, err
	}
	if err := l.start(ctx, state, out); err != nil {
		return out, l.failStart(ctx, out, err)
	}
	return out, removeStaleFiles(state)
}

// verifyStep waits until the agent reports that its fence is up, its route leads to the
// gateway and its user can write the workspace. If that fails, a new agent is stopped.
func (l *Launcher) verifyStep(ctx context.Context, in applied) error {
	if _, err := l.awaitReady(ctx, in, plan.Agent); err != nil {
		return l.failStart(ctx, in, fmt.Errorf("the agent did not come online: %w", err))
	}
	// A command that cannot start fails just after its container has become ready.
	if in.startsCommand() || in.hasUnprovenSidecar() {
		if err := l.watchForExit(ctx, in); err != nil {
			return err
		}
	}
	if missing := unenforcedLimits(in.engine, in.Sandbox); len(missing) > 0 {
		l.say("Warning: this engine does not enforce the limits on %s, so the agent can use all that the machine has", strings.Join(missing, " and "))
	}
	return nil
}

// describeStart tells the user what they need to know of a sandbox that is online.
func (l *Launcher) describeStart(ctx context.Context, in applied) error {
	if in.workload == StartWorkload && in.cfg.Agent.Interactive {
		l.say("  The agent needs a terminal: start it with %s", l.command("run"))
	}
	if status := in.agent.ExitStatus; status != nil && in.workload == StartWorkload && in.created.Container(plan.Agent).Running() {
		l.say("  The agent's command has ended with status %d. To run it again: %s, or `down` and then `up`", *status, l.command("run"))
	}
	if _, hasCopy := in.found.Volume(plan.WorkspaceVolume); hasCopy && in.cfg.Agent.Share {
		l.say("  The private copy from before agent.share is kept: %s shows any work that waits in it", l.command("diff"))
	}
	if len(in.cfg.Agent.Ports) == 0 {
		return nil
	}
	gateway, err := l.docker.Inspect(ctx, in.created.Container(plan.Gateway).ID)
	for _, port := range forwards(gateway) {
		l.say("  %s leads to the agent's port %d", port.Host, port.Agent)
	}
	return err
}

// DryRun describes what Up would change. It asks nothing, reads no secret and builds nothing.
func (l *Launcher) DryRun(ctx context.Context) (string, error) {
	in, err := l.loadAndReview()
	if err != nil {
		return "", err
	}
	_, policyErr := checkPolicy(in.cfg, l.Progress)
	p, err := l.planStep(ctx, in.cfg, StartWorkload)
	if err := cmp.Or(policyErr, err); err != nil {
		return "", err
	}
	images, err := l.builder().Preview(ctx, image.SpecOf(in.cfg), sidecarSpecs(in.cfg)...)
	if err != nil {
		return "", err
	}
	p.setImages(images)
	var text strings.Builder
	if in.review.NeedsConsent() {
		text.WriteString(in.review.Describe(0))
	}
	fmt.Fprintf(&text, "%s would:\n", l.command("up"))
	for _, line := range p.describe() {
		fmt.Fprintln(&text, " ", line)
	}
	return text.String(), nil
}

// Build makes the project's images, unless they are up to date.
func (l *Launcher) Build(ctx context.Context) error {
	in, err := l.loadStep(ctx)
	if err != nil {
		return err
	}
	if err := in.review.Obtain(ctx, l.ask); err != nil {
		return err
	}
	if _, err := l.docker.Info(ctx); err != nil {
		return err
	}
	_, err = l.buildImages(ctx, in)
	return err
}

func (s *Sandbox) buildImages(ctx context.Context, in loaded) (image.Images, error) {
	builder := s.builder()
	builder.Accepted = in.review.Content
	return builder.Ensure(ctx, image.SpecOf(in.cfg), sidecarSpecs(in.cfg)...)
}

// requireShareable checks that a named task may share the default task's logins and images. They must not
// be those of another folder. A sandbox of an earlier release must first have moved its logins to
// the shared volume, or both would spend one refresh token, which revokes the login.
func (s *Sandbox) requireShareable(ctx context.Context, cfg *config.Config) error {
	if s.Task == "" {
		return nil
	}
	found, err := s.sibling("").inventory(ctx)
	if err != nil {
		return err
	}
	dir, err := config.StateDir(s.Project)
	_, hasState := found.Volume(plan.StateVolume)
	for _, name := range cfg.SecretNames() {
		if cfg.Secrets[name].OAuth != nil && hasState && !isGone(filepath.Join(dir, sourceFile)) {
			return fmt.Errorf("the login of %s is still in the sandbox %s, which an earlier version started: "+
				"run `postern up` once without --task, which moves it to where all tasks share it", name, s.Project)
		}
	}
	return err
}

// errChangedMeanwhile is for a configuration that gained permissions after the user was asked.
var errChangedMeanwhile = errors.New("the configuration was changed while this command ran: run it again")
