package stack

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"maps"
	"path/filepath"
	"slices"
	"strings"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/host/engine"
	"github.com/postern-sandbox/postern/internal/host/render"
	"github.com/postern-sandbox/postern/internal/host/workspace"
	"github.com/postern-sandbox/postern/internal/secret"
)

// The workspace's files in a sandbox's folder on the host.
const (
	scanCacheFile = "scan.cache"
	anchorDir     = "anchors"
	baselineFile  = "git-baseline.json"
)

// prepareWorkspace must come before the project is rendered.
func prepareWorkspace(cfg *config.Config, progress io.Writer) error {
	warnings, err := workspace.Prepare(cfg)
	for _, warning := range warnings {
		say(progress, "Warning: %s", warning)
	}
	return err
}

// scanWorkspace refuses secrets that the agent could read. It must come after the
// project is rendered, which refuses mounts that are not to be read at all.
func (s *Sandbox) scanWorkspace(ctx context.Context, state *state, setup contract.Setup) error {
	values := maps.Clone(setup.Secrets)
	for name, value := range values {
		values[name] = secret.Telltale(value)
	}
	if proxy := s.cfg.Egress.Proxy; proxy != nil && proxy.InlinePassword != "" {
		delete(values, gatewayconf.ProxyPassword) // CheckPolicy has warned of it
	}
	notes, err := workspace.Scan(ctx, s.cfg, values, state.path(scanCacheFile))
	for _, note := range notes {
		s.say("Note: %s", note)
	}
	return err
}

// admitWorkspace is what Up does before an agent may see the workspace.
func (s *Sandbox) admitWorkspace(ctx context.Context, state *state, setup contract.Setup) error {
	if err := s.scanWorkspace(ctx, state, setup); err != nil {
		return err
	}
	return workspace.Baseline(state.path(baselineFile)).Record(ctx, s.cfg)
}

// guardState asks a running agent about its guards.
func (s *Sandbox) guardState(ctx context.Context, agent engine.Container) (guards contract.GuardState, _ error) {
	output, err := s.docker.Output(ctx, "exec", agent.ID, contract.SharedBinary, "guards")
	if err != nil {
		return guards, err
	}
	err = json.Unmarshal([]byte(output), &guards)
	return guards, err
}

// unguarded says why an agent that runs as planned must still be replaced, or is "".
func (s *Sandbox) unguarded(ctx context.Context, wanted plan, agent engine.Container) string {
	if agent.Service() != render.Agent || len(wanted.Guards) == 0 || !agent.Running() {
		return ""
	}
	switch guards, err := s.guardState(ctx, agent); {
	case err != nil:
		return "whose mounts could not be checked"
	case guards.Halted != "":
		return "which was stopped when a mount came off"
	case len(guards.Off) > 0:
		return "to protect " + printable([]byte(strings.Join(guards.Off, " and "))) + " again"
	}
	return ""
}

// removeUnguarded removes the agent if a guard has come off, as only a new container gets it back.
func (s *Sandbox) removeUnguarded(ctx context.Context, wanted plan, found engine.Inventory) (engine.Inventory, error) {
	agent := found.Container(render.Agent)
	why := s.unguarded(ctx, wanted, agent)
	if why == "" || ctx.Err() != nil {
		return found, ctx.Err()
	}
	s.say("Replacing the agent, %s", why)
	found.Containers = slices.DeleteFunc(slices.Clone(found.Containers), func(c engine.Container) bool { return c.ID == agent.ID })
	return found, s.remove(ctx, engine.Inventory{Containers: []engine.Container{agent}})
}

// statusKilled is the status of a command that SIGKILL ended.
const statusKilled = 128 + 9

// explainKill returns why the agent is halted, if that is what gave a command its status.
func (s *Sandbox) explainKill(ctx context.Context, agent engine.Container, status int) error {
	if status != statusKilled {
		return nil
	}
	// The init kills twice, so a first question may be killed too, or come before the reason.
	for range exitWatch {
		guards, err := s.guardState(ctx, agent)
		if guards.Halted != "" {
			return errors.New(printable([]byte(guards.Halted)))
		}
		if (err == nil && len(guards.Off) == 0) || pause(ctx) != nil {
			break
		}
	}
	return nil
}

// ReportGit warns of the ways for git to run code on the host that have appeared
// since the sandbox started, and reports whether it could look.
func (s *Sandbox) ReportGit(ctx context.Context) bool {
	dir, err := config.StateDir(s.cfg.Name)
	var report string
	if err == nil {
		report, err = workspace.Baseline(filepath.Join(dir, baselineFile)).Report(ctx, s.cfg.Dir)
	}
	if err != nil {
		s.say("Warning: git's settings and hooks were not checked: %v", err)
	} else if report != "" {
		s.say("Warning: %s", report)
	}
	return err == nil
}

// closeGitReport gives the last report. The agent must have been stopped.
func (s *Sandbox) closeGitReport(ctx context.Context, state *state) {
	if s.ReportGit(ctx) {
		_ = workspace.Baseline(state.path(baselineFile)).Forget() // at worst the report is repeated
	}
}
