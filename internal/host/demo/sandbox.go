package demo

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/moby/moby/api/types/container"
	"github.com/moby/moby/api/types/network"
	"github.com/moby/moby/client"

	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/host/engine"
	"github.com/postern-sandbox/postern/internal/host/image"
	"github.com/postern-sandbox/postern/internal/standin"
)

// settleTime is how long `postern up` may go on after Ctrl-C.
const settleTime = 20 * time.Second

// inContainers is the demo in a real sandbox.
func (r *run) inContainers(ctx context.Context, docker *engine.Engine) error {
	internet, address, err := r.start(ctx, docker)
	if err != nil {
		return err
	}
	postern := func(args ...string) (string, error) { return engine.Run(ctx, r.postern(ctx, args...)) }
	agent := func(script string) (string, error) { return postern("exec", "--", "sh", "-c", script) }

	r.say("Running curl in the agent")
	if r.environment, err = agent("env"); err != nil {
		return err
	}
	// A socket that is bound to Docker's own interface ignores the route to the gateway.
	r.bypassCommand = fmt.Sprintf("curl --interface eth0 --connect-timeout 2 https://%s/", address)
	if r.bypassResult, err = agent(r.bypassCommand + " --silent --show-error 2>&1 || true"); err != nil {
		return err
	}
	get := func(host string) (response, error) {
		output, err := agent(curl(host) + ` --silent --show-error --max-time 30 --write-out '\n%{http_code}'`)
		end := strings.LastIndexByte(output, '\n') + 1
		status, _ := strconv.Atoi(output[end:]) // 0 without a response
		return response{status, strings.TrimSpace(output[:end])}, err
	}
	if err := r.exercise(ctx, internet, get, func() (string, error) { return postern("logs", "--json") }); err != nil {
		return err
	}

	r.say("Changing code in the agent, and applying the change")
	readCode := func() string {
		code, _ := os.ReadFile(r.path("project/" + codeFile)) // if it is missing, its step says so
		return string(code)
	}
	if r.agentsCode, err = agent(fixCommand + " && cat " + codeFile); err != nil {
		return err
	}
	if r.diff, err = postern("diff"); err != nil {
		return err
	}
	r.codeBeforeApply = readCode()
	_, err = postern("apply", "--yes")
	r.codeAfterApply = readCode()
	return err
}

// start brings up the stand-in and the sandbox, and returns the stand-in with its address.
func (r *run) start(ctx context.Context, docker *engine.Engine) (internet standIn, address netip.Addr, err error) {
	// The engine finishes an interrupted call anyway, perhaps after the clean-up.
	uninterrupted := context.WithoutCancel(ctx)
	name := "postern-" + r.name + "-internet"
	if address, err = r.createNetwork(uninterrupted, docker, name); err != nil {
		return internet, address, fmt.Errorf("creating the stand-in's network: %w", err)
	}
	https, dns := netip.AddrPortFrom(address, 443), netip.AddrPortFrom(address, 53).String()
	if err := r.configure(https, dns, name); err != nil {
		return internet, address, err
	}

	r.atEnd(func(ctx context.Context) error {
		_, err := engine.Run(ctx, r.postern(ctx, "down", "--volumes"))
		return err
	})
	r.say("Preparing the images, which takes some minutes the first time")
	if err := r.showing(ctx, "build"); err != nil {
		return internet, address, err
	}
	server, err := docker.RunOnce(uninterrupted,
		container.Config{Image: image.GatewayName(r.name), User: strconv.Itoa(contract.GatewayUID), Entrypoint: []string{contract.ImageBinary, standin.Verb}},
		container.HostConfig{
			NetworkMode: container.NetworkMode(name), ReadonlyRootfs: true, CapDrop: []string{"ALL"}, SecurityOpt: []string{"no-new-privileges"},
			Sysctls: map[string]string{"net.ipv4.ip_unprivileged_port_start": "0"},
		})
	if err == nil {
		internet, err = r.startStandIn(server, server.CloseWrite, server, https.String(), dns)
	}
	if err := cmp.Or(err, ctx.Err()); err != nil {
		return internet, address, err
	}
	settling, cancel := context.WithCancel(uninterrupted)
	defer cancel()
	defer context.AfterFunc(ctx, func() { time.AfterFunc(settleTime, cancel) })()
	return internet, address, r.showing(settling, "up")
}

// showing runs a postern command whose messages are the demo's progress.
func (r *run) showing(ctx context.Context, verb string) error {
	cmd := r.postern(ctx, verb, "--yes") // consents to the demo's own configuration
	cmd.Stderr = r.Progress
	if err := cmd.Run(); err != nil {
		return fmt.Errorf("`postern %s` failed: %w", verb, err)
	}
	return nil
}

// createNetwork makes a network with no way out, on a free /29 of 203.0.113.0/24, which
// the policy counts as public. It returns the address that the first container will get.
func (r *run) createNetwork(ctx context.Context, docker *engine.Engine, name string) (netip.Addr, error) {
	for first := 248; first >= 0; first -= 8 {
		subnet := netip.PrefixFrom(netip.AddrFrom4([4]byte{203, 0, 113, byte(first)}), 29)
		router := subnet.Addr().Next()
		_, err := docker.API.NetworkCreate(ctx, name, client.NetworkCreateOptions{
			Internal: true, IPAM: &network.IPAM{Config: []network.IPAMConfig{{Subnet: subnet, Gateway: router}}},
			// With an address on it, the host would lose its route to any real host in the subnet.
			Options: map[string]string{"com.docker.network.bridge.inhibit_ipv4": "true"},
		})
		if err != nil && strings.Contains(err.Error(), "overlap") { // engines differ in its status
			continue
		}
		if err != nil {
			return netip.Addr{}, err
		}
		r.atEnd(func(ctx context.Context) error {
			_, err := docker.API.NetworkRemove(ctx, name, client.NetworkRemoveOptions{})
			return err
		})
		return router.Next(), nil
	}
	return netip.Addr{}, errors.New("other Docker networks hold all of 203.0.113.0/24: find them with `docker network ls`, and remove one")
}
