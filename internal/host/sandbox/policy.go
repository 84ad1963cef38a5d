package sandbox

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/moby/moby/api/types/container"
	"github.com/moby/moby/client"
	"golang.org/x/sync/errgroup"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/control"
	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/host/consent"
	"github.com/postern-sandbox/postern/internal/host/engine"
	"github.com/postern-sandbox/postern/internal/host/plan"
	"github.com/postern-sandbox/postern/internal/host/secretsource"
	"github.com/postern-sandbox/postern/internal/policy"
)

// A change of policy that reports success is in force in every task, whatever runs beside it:
//
//   - The command holds the project's policy lock from its reading of the file to its last gateway.
//   - It changes the stored rules of a gateway that is stopped. A new gateway has none.
//   - It leaves policyChangedFile for each `up` that is under way, which then reads the file again.

// checkPolicy compiles cfg's policy, writes its warnings, and returns the gateway's part of cfg.
func checkPolicy(cfg *config.Config, warnings io.Writer) (gatewayconf.Config, error) {
	gateway, err := cfg.Gateway()
	if err != nil {
		return gateway, err
	}
	rules, err := policy.New(gateway)
	if err != nil {
		return gateway, err
	}
	doubts, err := rules.Verify(cfg.Errorf)
	if err != nil {
		return gateway, err
	}
	for _, warning := range doubts {
		fmt.Fprintln(warnings, "Warning:", warning)
	}
	if proxy := cfg.Egress.Proxy; proxy != nil && proxy.InlinePassword != "" {
		fmt.Fprintln(warnings, "Warning:", cfg.Errorf("egress.proxy", "the URL holds a password, which the agent can read if it sees this file: "+
			"write {url: %s, username: NAME}, and run `postern secret set %s`", proxy.URL, gatewayconf.ProxyPassword))
	}
	return gateway, nil
}

// ResolveSetup checks cfg's policy, and then reads the secrets' values on this machine. Their
// commands run as review has accepted them. It is nil for a file that needs no consent.
func ResolveSetup(ctx context.Context, cfg *config.Config, review *consent.Review, warnings io.Writer) (contract.Setup, error) {
	gateway, err := checkPolicy(cfg, warnings)
	if err != nil {
		return contract.Setup{}, err
	}
	values := cfg.Values()
	if review != nil {
		pinned, release, err := review.Pin(cfg)
		defer release()
		if err != nil {
			return contract.Setup{}, err
		}
		values = pinned
	}
	secrets, err := secretsource.ResolveFrom(ctx, cfg, values)
	return contract.Setup{Config: gateway, Secrets: secrets}, err
}

// readAgain reads the configuration and the secrets, for a caller that has the user's consent and holds the policy lock.
func (l *Launcher) readAgain(ctx context.Context, warnings io.Writer) (accepted, error) {
	in, err := l.loadAndReview()
	if err != nil {
		return accepted{}, err
	}
	return in.accept(ctx, func(context.Context, *consent.Review) error { return errChangedMeanwhile }, warnings)
}

// configureGateway is the part of `up` that hands the gateway its setup, which is the only way that a secret travels.
func (l *Launcher) configureGateway(ctx context.Context, state *lock, c engine.Container, in accepted) error {
	gateway := l.controlOf(c.ID)
	defer gateway.Close()
	paused, err := l.inheritPause(ctx, gateway) // which waits for its start, outside the lock
	if err != nil {
		return fmt.Errorf("configuring the gateway: %w", err)
	}
	if paused {
		l.say("The sandbox is paused: no traffic passes until `postern resume`")
	}
	policy, err := l.lockPolicy(ctx, syscall.LOCK_SH)
	if err != nil {
		return err
	}
	defer policy.unlock()
	if !isGone(state.path(policyChangedFile)) {
		block := in.cfg.Network.LinkBlock
		if in, err = l.readAgain(ctx, io.Discard); err != nil {
			return err
		}
		if in.cfg.Network.LinkBlock != block {
			return errChangedMeanwhile
		}
	}
	if err := l.raiseMemory(ctx, c, in.setup); err != nil {
		return err
	}
	if err := gateway.Load(ctx, in.setup); err != nil {
		return fmt.Errorf("configuring the gateway: %w", err)
	}
	return nil
}

// raiseMemory gives a gateway's container the memory that setup needs. It never lowers the limit, which could kill the gateway.
func (s *Sandbox) raiseMemory(ctx context.Context, c engine.Container, setup contract.Setup) error {
	has, needs := c.HostConfig.Resources, setup.Config.Egress.Limits.GatewayMemory()
	if has.Memory == 0 || has.Memory >= needs {
		return nil
	}
	raised := container.Resources{Memory: needs, MemorySwap: has.MemorySwap}
	if has.MemorySwap > 0 { // which counts memory and swap together
		raised.MemorySwap += needs - has.Memory
	}
	if _, err := s.docker.API.ContainerUpdate(ctx, c.ID, client.ContainerUpdateOptions{Resources: &raised}); err != nil {
		return fmt.Errorf("raising the gateway's memory limit for egress.limits.connections: %w", err)
	}
	return nil
}

// announcePolicyChange leaves policyChangedFile for every task. The caller holds the policy lock.
func (s *Sandbox) announcePolicyChange() (err error) {
	ids, root := stateDirs()
	for _, id := range ids {
		if id.Project != s.Project {
			continue
		}
		if failure := os.WriteFile(filepath.Join(root, id.Name(), policyChangedFile), nil, 0o600); !errors.Is(failure, os.ErrNotExist) {
			err = errors.Join(err, failure)
		}
	}
	return err
}

// taskGateway is a task that has a gateway's container, running or not.
type taskGateway struct {
	*Sandbox
	container engine.Container
}

// isUnstarted reports whether `up` has created the gateway and not yet started it.
func (g taskGateway) isUnstarted() bool {
	return g.container.Status() == "created" && g.container.Label(settingsLabel) != ""
}

// gateways returns those of all of the project's tasks.
func (s *Sandbox) gateways(ctx context.Context) (all []taskGateway, _ error) {
	found, err := s.docker.Containers(ctx, engine.Labelled(ownerLabel, engine.ServiceLabel+"="+plan.Gateway).Add("name", s.sibling("").ComposeProject()))
	for _, c := range found {
		id, _ := plan.ParseComposeProject(c.Label(engine.ProjectLabel))
		if id.Project != s.Project || c.Service() == "" {
			continue
		}
		if err := s.requireOwn(c.Config.Labels); err != nil {
			return nil, err
		}
		all = append(all, taskGateway{s.sibling(id.Task), c})
	}
	slices.SortFunc(all, func(a, b taskGateway) int { return strings.Compare(a.Task, b.Task) })
	return all, err
}

// RunningTasks returns the project's tasks whose gateways run.
func (s *Sandbox) RunningTasks(ctx context.Context) (tasks []*Sandbox, _ error) {
	all, err := s.gateways(ctx)
	for _, g := range all {
		if g.container.Running() {
			tasks = append(tasks, g.Sandbox)
		}
	}
	return tasks, err
}

func anyActive(gateways []taskGateway) bool {
	return slices.ContainsFunc(gateways, func(g taskGateway) bool { return g.container.Active() })
}

// maxAtOnce bounds the sandboxes that one command works on at a time.
const maxAtOnce = 8

// forEach calls do for every gateway, also after a failure.
func forEach(gateways []taskGateway, do func(taskGateway) error) error {
	failures := make([]error, len(gateways))
	var group errgroup.Group
	group.SetLimit(maxAtOnce)
	for i, g := range gateways {
		group.Go(func() error {
			failures[i] = do(g)
			if failures[i] != nil && len(gateways) > 1 {
				failures[i] = fmt.Errorf("%s: %w", g.Name(), failures[i])
			}
			return nil
		})
	}
	_ = group.Wait()
	return errors.Join(failures...)
}

// deliver puts setup in force, or in the store of a gateway that is stopped. It tries again if the gateway starts or stops meanwhile.
func (g taskGateway) deliver(ctx context.Context, setup contract.Setup) error {
	const maxTries = 5
	for range maxTries {
		before := g.container
		err := g.deliverOnce(ctx, setup)
		if err == nil && before.Running() {
			return nil
		}
		now, inspectErr := g.docker.Inspect(ctx, before.ID)
		if inspectErr != nil || now.ID == "" {
			return inspectErr
		}
		if now.Running() == before.Running() && now.State.StartedAt == before.State.StartedAt {
			return err
		}
		g.container = now
	}
	return errors.New("the gateway keeps restarting: see its container's log")
}

func (g taskGateway) deliverOnce(ctx context.Context, setup contract.Setup) error {
	c := g.container
	gateway := g.controlOf(c.ID)
	if !setup.RulesOnly {
		if err := g.raiseMemory(ctx, c, setup); err != nil {
			return err
		}
	}
	switch {
	case c.Running():
	case g.isUnstarted():
		return nil // it will start with no rules
	case c.Status() == "paused":
		return errors.New("the gateway's container is frozen: run `docker unpause` on it")
	case c.Label(settingsLabel) == "":
		return errors.New("the stopped gateway is one of plain Compose, and takes its rules from its Compose file: render that again")
	default:
		gateway = g.offlineControl()
	}
	defer gateway.Close()
	err := gateway.Load(ctx, setup)
	if err != nil && setup.RulesOnly {
		if inForce, configErr := gateway.Config(ctx); configErr == nil && inForce == nil && c.Running() {
			return nil // it passes nothing until `up` has configured it
		}
	}
	return err
}

// Reload gives every task's gateway the current policy and secrets; if either is bad the old ones
// stay in force. It returns a sentence for each task with changes that only Up can make.
func (l *Launcher) Reload(ctx context.Context) (needUp []string, _ error) {
	first, err := l.loadStep(ctx)
	if err != nil {
		return nil, err
	}
	if first.review.NeedsConsent() {
		if err := first.review.Obtain(ctx, l.ask); err != nil {
			return nil, err
		}
	}
	policy, err := l.lockPolicy(ctx, syscall.LOCK_EX)
	if err != nil {
		return nil, err
	}
	defer policy.unlock()
	in, err := l.readAgain(ctx, l.Progress)
	if err != nil {
		return nil, err
	}
	opts, _, err := l.options(ctx, in.cfg)
	if err != nil {
		return nil, err
	}
	gateways, err := l.gateways(ctx)
	if err != nil {
		return nil, err
	}
	if !anyActive(gateways) {
		return nil, l.notRunning()
	}
	var wanted target
	for _, g := range gateways {
		if err := g.requireSameFile(); err != nil && g.container.Active() {
			return nil, err
		}
		// A policy for another block would not know the gateway's own addresses.
		if block := g.container.Label(linkBlockLabel); block != "" && block != in.cfg.Network.LinkBlock.String() {
			return nil, in.cfg.Errorf("network.link_block", "the sandbox %s uses %s, and only `postern up` can change that", g.Name(), block)
		}
		opts.Task, opts.HostPorts = g.Task, g.registration().HostPorts
		if wanted, err = newTarget(in.cfg, opts); err != nil {
			return nil, err
		}
		outdated, err := g.outdated(ctx, wanted)
		if err != nil {
			return nil, err
		}
		if len(outdated) > 0 {
			needUp = append(needUp, fmt.Sprintf("Other changes wait for %s, which will replace the %s", g.command("up"), strings.Join(outdated, " and the ")))
		}
	}
	if err := l.scanMounts(ctx, in, wanted.Sandbox); err != nil {
		return nil, err
	}
	announceErr := l.announcePolicyChange()
	return needUp, errors.Join(announceErr, forEach(gateways, func(g taskGateway) error { return g.deliver(ctx, in.setup) }))
}

// outdated names the containers whose settings are not those of wanted.
func (s *Sandbox) outdated(ctx context.Context, wanted target) (names []string, _ error) {
	found, err := s.inventory(ctx)
	for _, c := range wanted.Containers {
		if !wanted.agrees(found.Container(c.Name), settingsLabel) {
			names = append(names, c.Name)
		}
	}
	return names, err
}

// rulesDiffer reports whether the gateway runs on another configuration than cfg's.
func rulesDiffer(ctx context.Context, gateway control.Client, cfg *config.Config) (bool, error) {
	wanted, err := cfg.Gateway()
	if err != nil {
		return false, err
	}
	inForce, err := gateway.Config(ctx)
	return err == nil && (inForce == nil || digest(inForce) != digest(wanted)), err
}
