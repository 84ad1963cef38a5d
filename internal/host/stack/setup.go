package stack

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/control"
	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/host/engine"
	"github.com/postern-sandbox/postern/internal/host/render"
	"github.com/postern-sandbox/postern/internal/host/secretsource"
	"github.com/postern-sandbox/postern/internal/policy"
)

// CheckPolicy compiles cfg's policy, writes its warnings, and returns the gateway's part of cfg.
func CheckPolicy(cfg *config.Config, warnings io.Writer) (gatewayconf.Config, error) {
	gateway, err := cfg.Gateway()
	if err != nil {
		return gateway, err
	}
	rules, err := policy.New(gateway)
	if err != nil {
		return gateway, err
	}
	for _, warning := range rules.Warnings() {
		say(warnings, "Warning: %s", warning)
	}
	if proxy := cfg.Egress.Proxy; proxy != nil && proxy.InlinePassword != "" {
		say(warnings, "Warning: %v", cfg.Errorf("egress.proxy", "the URL holds a password, which the agent can read if it sees this file: "+
			"write {url: %s, username: NAME}, and run `postern secret set %s`", proxy.URL, gatewayconf.ProxyPassword))
	}
	return gateway, nil
}

// ResolveSetup is CheckPolicy, and then reads the secrets' values on this machine.
func ResolveSetup(ctx context.Context, cfg *config.Config, warnings io.Writer) (contract.Setup, error) {
	gateway, err := CheckPolicy(cfg, warnings)
	if err != nil {
		return contract.Setup{}, err
	}
	secrets, err := secretsource.Resolve(ctx, cfg)
	return contract.Setup{Config: gateway, Secrets: secrets}, err
}

// load hands setup to the gateway over standard input, the only way that a secret travels.
func (s *Sandbox) load(ctx context.Context, gatewayID string, setup contract.Setup) error {
	text, err := json.Marshal(setup)
	if err != nil {
		return fmt.Errorf("encoding the gateway's setup: %w", err)
	}
	cmd := s.docker.Command(ctx, "exec", "--interactive", gatewayID, contract.ImageBinary, "gateway", "load")
	cmd.Stdin = bytes.NewReader(text)
	output, err := engine.Run(ctx, cmd)
	if err != nil {
		return fmt.Errorf("configuring the gateway: %w", err)
	}
	var state control.State
	if json.Unmarshal([]byte(output), &state) == nil && state.Paused {
		s.say("The sandbox is paused: no traffic passes until `postern resume`")
	}
	return nil
}

// Reload gives the running gateway the current policy and secrets; on failure
// the old ones stay in force. It returns the services with changes that only Up can make.
func (s *Sandbox) Reload(ctx context.Context) (needUp []string, err error) {
	setup, err := ResolveSetup(ctx, s.cfg, s.progress)
	if err != nil {
		return nil, err
	}
	opts, err := s.managedOptions(ctx)
	if err != nil {
		return nil, err
	}
	state, err := s.lockState(ctx)
	if err != nil {
		return nil, err
	}
	defer state.unlock()
	found, err := s.inventory(ctx)
	if err != nil {
		return nil, err
	}
	gateway := found.Container(render.Gateway)
	if !gateway.Running() {
		return nil, ErrNotRunning
	}
	opts.Idle = isIdle(found)
	wanted, err := newPlan(s.cfg, opts)
	if err != nil {
		return nil, err
	}
	// A policy for another block would not know the gateway's own addresses.
	if block := gateway.Config.Labels[linkBlockLabel]; block != "" && !wanted.agrees(gateway, linkBlockLabel) {
		return nil, s.cfg.Errorf("network.link_block", "the running sandbox uses %s, and only `postern up` can change that", block)
	}
	if err := s.scanWorkspace(ctx, state, setup); err != nil {
		return nil, err
	}
	if err := s.load(ctx, gateway.ID, setup); err != nil {
		return nil, err
	}
	for _, service := range wanted.ServiceNames() {
		if container := found.Container(service); !wanted.agrees(container, settingsLabel) || s.unguarded(ctx, wanted, container) != "" {
			needUp = append(needUp, service)
		}
	}
	return needUp, nil
}
