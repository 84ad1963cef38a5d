package demo

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"strconv"
	"strings"

	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/host/engine"
	"github.com/postern-sandbox/postern/internal/host/image"
	"github.com/postern-sandbox/postern/internal/host/plan"
	"github.com/postern-sandbox/postern/internal/standin"
)

// sandbox is the stage with real containers.
type sandbox struct {
	*run
	docker *engine.Engine
}

func (r *run) inContainers(ctx context.Context, docker *engine.Engine) (*evidence, error) {
	s := sandbox{r, docker}
	internet, address, err := s.start(ctx)
	if err != nil {
		return nil, err
	}
	r.say("Running curl in the agent")
	found := &evidence{key: r.key}
	readEnvironment := func() (err error) {
		if found.environment, err = engine.Run(ctx, r.postern(ctx, "exec", "--", "env")); err != nil {
			return fmt.Errorf("reading the agent's environment: %w", err)
		}
		return nil
	}
	// A socket bound to Docker's own interface ignores the route to the gateway.
	tryBypass := func() (err error) {
		found.bypass, err = s.curl(ctx, fmt.Sprintf("--interface eth0 --connect-timeout 2 https://%s/", address))
		return err
	}
	if err := found.play(ctx, s, internet, readEnvironment, tryBypass); err != nil {
		return nil, err
	}
	return found, nil
}

// start brings up the stand-in and the sandbox, and returns the former with its address.
func (s sandbox) start(ctx context.Context) (internet *standIn, address netip.Addr, err error) {
	network := (plan.ID{Project: s.name}).ComposeProject() + "-internet"
	err = settled(ctx, func(ctx context.Context) (err error) {
		address, err = s.createNetwork(ctx, network)
		return err
	})
	if err != nil {
		return nil, address, fmt.Errorf("creating the stand-in's network: %w", err)
	}
	https, dns := netip.AddrPortFrom(address, 443), netip.AddrPortFrom(address, 53).String()
	if err := s.configure(https, dns, network); err != nil {
		return nil, address, err
	}

	s.atEnd(func(ctx context.Context) error {
		_, err := engine.Run(ctx, s.postern(ctx, "down", "--volumes"))
		return err
	})
	s.say("Preparing the images, which takes some minutes the first time")
	if err := s.aloud(ctx, "build"); err != nil {
		return nil, address, err
	}
	// It needs no removing: it ends with its input, and --rm does the rest.
	container := shielded(s.docker.Command(context.WithoutCancel(ctx), "run", "--rm", "--interactive", "--pull", "never",
		"--name", (plan.ID{Project: s.name}).ComposeProject()+"-stand-in", "--network", network, "--ip", address.String(),
		"--read-only", "--cap-drop", "ALL", "--security-opt", "no-new-privileges", "--user", strconv.Itoa(contract.GatewayUID),
		"--sysctl", "net.ipv4.ip_unprivileged_port_start=0", "--log-driver", "none",
		"--entrypoint", contract.ImageBinary, image.GatewayName(s.name), standin.Verb))
	if internet, err = s.startStandIn(ctx, container, https.String(), dns); err != nil {
		return nil, address, err
	}
	return internet, address, settled(ctx, func(ctx context.Context) error { return s.aloud(ctx, "up") })
}

// aloud runs a postern command whose messages are the demo's progress.
func (s sandbox) aloud(ctx context.Context, verb string) error {
	cmd := s.postern(ctx, verb, "--yes") // to the demo's own configuration
	cmd.Stderr = s.Progress
	if err := cmd.Run(); err != nil {
		return fmt.Errorf("`postern %s` failed: %w", verb, err)
	}
	return nil
}

// createNetwork makes an internal network on a free /29 of 203.0.113.0/24, which
// the policy counts as public. It returns the last address.
func (s sandbox) createNetwork(ctx context.Context, name string) (netip.Addr, error) {
	const size = 8
	for first := 256 - size; first >= 0; first -= size {
		subnet := fmt.Sprintf("203.0.113.%d/29", first)
		_, err := s.output(ctx, engine.IsolatedNetwork(name, subnet)...)
		if err != nil && strings.Contains(err.Error(), "overlap") {
			continue
		}
		if err != nil {
			return netip.Addr{}, err
		}
		s.atEnd(func(ctx context.Context) error {
			_, err := s.output(ctx, "network", "rm", name)
			return err
		})
		return netip.AddrFrom4([4]byte{203, 0, 113, byte(first + size - 2)}), nil
	}
	return netip.Addr{}, errors.New("other Docker networks hold all of 203.0.113.0/24: find them with `docker network ls`, and remove one")
}

func (s sandbox) output(ctx context.Context, args ...string) (string, error) {
	return engine.Run(ctx, shielded(s.docker.Command(ctx, args...)))
}

func (s sandbox) get(ctx context.Context, host string) (attempt, error) {
	return s.curl(ctx, fmt.Sprintf(`-H "Authorization: Bearer $%s" https://%s/`, keyVariable, host))
}

// curl runs curl in the agent. The arguments are shell words, and the demo's own.
func (s sandbox) curl(ctx context.Context, arguments string) (attempt, error) {
	command := "curl " + arguments
	cmd := s.postern(ctx, "exec", "--", "sh", "-c", "exec "+command+" "+curlReporting)
	var stdout, stderr strings.Builder
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	err := cmd.Run()
	result := readCurl(stdout.String(), stderr.String())
	if err != nil && result.failure == "" {
		return result, fmt.Errorf("running curl in the agent: %w: %s", err, strings.TrimSpace(stderr.String()))
	}
	result.command = "$ " + command
	return result, nil
}

func (s sandbox) log(ctx context.Context) (string, error) {
	found, err := s.docker.Inventory(ctx, (plan.ID{Project: s.name}).ComposeProject())
	if err != nil {
		return "", err
	}
	log, err := s.docker.Command(ctx, "logs", found.Container(plan.Gateway).ID).CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("reading the gateway's log: %w: %s", err, log)
	}
	return string(log), nil
}
