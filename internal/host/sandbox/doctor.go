package sandbox

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/moby/moby/api/types/container"
	"github.com/moby/moby/api/types/network"
	"github.com/moby/moby/client"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/host/audit"
	"github.com/postern-sandbox/postern/internal/host/engine"
	"github.com/postern-sandbox/postern/internal/host/plan"
	"github.com/postern-sandbox/postern/internal/host/secretsource"
)

// Doctor checks that this machine can run the sandbox. Without an engine it leaves out the checks that need one.
func Doctor(ctx context.Context, selector Selector, host Host) (report audit.Report, _ error) {
	at, err := locate(selector, false)
	if err := cmp.Or(err, at.cfgErr); err != nil {
		return nil, err
	}
	cfg := at.cfg
	var version string
	var found engine.Inventory
	var networks client.NetworkListResult
	s, err := open(at, host)
	if err == nil {
		version, err = s.checkEngine(ctx)
	}
	if err == nil {
		found, err = s.inventory(ctx)
	}
	if err == nil {
		networks, err = s.docker.API.NetworkList(ctx, client.NetworkListOptions{})
	}
	report.Add("engine", "Docker Engine "+version+", on this machine", "", textOf(err))
	if err == nil {
		program, err := s.docker.Compose(ctx)
		if err == nil {
			version, err = program.Version(ctx)
		}
		report.Add("compose", "Compose "+version, "", textOf(err))
		s.checkKernel(ctx, &report)
		if name := cfg.Network.External; name != "" {
			fault := "there is no Docker network " + name
			if slices.ContainsFunc(networks.Items, func(n network.Summary) bool { return n.Name == name }) {
				fault = ""
			}
			report.Add("network", name+" exists", "create it with `docker network create`, or remove network.external", fault)
		}
	}
	report.Add("addresses", fmt.Sprintf("nothing here uses %s", cfg.Network.LinkBlock),
		"set network.link_block to a /16 that you do not use, such as 198.19.0.0/16", clashes(cfg.Network.LinkBlock, networks.Items)...)
	report.Add("ports", fmt.Sprintf("none of the %d in agent.ports is taken", len(cfg.Agent.Ports)),
		`free it, or choose another in agent.ports, as in "8080:3000"`, takenPorts(ctx, cfg, at.id.Task, found.Container(plan.Gateway))...)
	var missing []string
	for _, err := range secretsource.Present(ctx, cfg) {
		missing = append(missing, err.Error())
	}
	report.Add("secrets", fmt.Sprintf("all %d can be found", len(cfg.ValueNames())), "", missing...)
	return report, nil
}

func textOf(err error) string {
	if err == nil {
		return ""
	}
	return strings.ReplaceAll(err.Error(), "\n", ": ")
}

func (s *Sandbox) checkEngine(ctx context.Context) (version string, _ error) {
	err := s.docker.Endpoint.RequireLocal()
	if err != nil {
		return "", err
	}
	info, err := s.docker.Info(ctx)
	var major int
	if _, unread := fmt.Sscanf(info.ServerVersion, "%d.", &major); err == nil && (info.OSType != "linux" || unread == nil && major < 20) {
		err = fmt.Errorf("the engine is %s for %s: use Docker Engine 20.10 or later, with Linux containers", info.ServerVersion, info.OSType)
	}
	return info.ServerVersion, err
}

// selfTest runs the gateway's test of the kernel, in a container with no network.
func (s *Sandbox) selfTest(ctx context.Context) (string, error) {
	gatewayImage, err := s.builder().Gateway(ctx, s.Project)
	if err != nil {
		return "", err
	}
	stream, err := s.docker.RunOnce(ctx,
		container.Config{Image: gatewayImage, Entrypoint: []string{contract.ImageBinary, "gateway", "selftest"}},
		container.HostConfig{
			NetworkMode: "none", ReadonlyRootfs: true, Tmpfs: map[string]string{"/run": ""},
			CapDrop: []string{"ALL"}, CapAdd: []string{"NET_ADMIN", "NET_RAW"},
		})
	if err != nil {
		return "", err
	}
	return stream.Output()
}

func (s *Sandbox) checkKernel(ctx context.Context, report *audit.Report) {
	var tried contract.SelfTest
	output, err := s.selfTest(ctx)
	if err == nil {
		err = json.Unmarshal([]byte(output), &tried)
	}
	if err != nil {
		report.Add("kernel", "", "see why `postern build` fails, or let the engine grant NET_ADMIN", "it could not be tried: "+textOf(err))
		return
	}
	report.Add("vxlan", "the kernel makes the link", "on the engine's machine, run `sudo modprobe vxlan`", tried.VXLAN)
	report.Add("iptables", "the gateway's rules load with "+tried.BackEnd,
		"on the engine's machine, run `sudo modprobe -a nf_tables nft_compat nft_chain_nat xt_REDIRECT`", tried.IPTables)
	report.Add("nftables", "the kernel can fence the agent's network", "on the engine's machine, run `sudo modprobe nf_tables`", tried.NFTables)
}

// clashes names the networks whose addresses the agent could not reach, or Docker could not use.
func clashes(block netip.Prefix, networks []network.Summary) (faults []string) {
	note := func(what, subnet string) {
		if prefix, err := netip.ParsePrefix(subnet); err == nil && prefix.Overlaps(block) {
			faults = append(faults, fmt.Sprintf("%s has %s, which overlaps the link block %s", what, subnet, block))
		}
	}
	for _, network := range networks {
		for _, pool := range network.IPAM.Config {
			note("the Docker network "+network.Name, pool.Subnet.String())
		}
	}
	devices, err := net.Interfaces()
	for _, device := range devices {
		addrs, _ := device.Addrs() // it may just have gone
		for _, addr := range addrs {
			note("the interface "+device.Name, addr.String())
		}
	}
	return append(faults, textOf(err))
}

func takenPorts(ctx context.Context, cfg *config.Config, task string, gateway engine.Container) (faults []string) {
	if task != "" {
		return nil // it is given free ones
	}
	var own []string
	for _, forward := range forwards(gateway) {
		own = append(own, forward.Host)
	}
	for _, port := range cfg.Agent.Ports {
		number := strconv.Itoa(int(port.Host))
		if listener, err := new(net.ListenConfig).Listen(ctx, "tcp4", "127.0.0.1:"+number); err == nil {
			_ = listener.Close()
		} else if errors.Is(err, syscall.EADDRINUSE) && !slices.Contains(own, "127.0.0.1:"+number) {
			faults = append(faults, "127.0.0.1:"+number+" is in use")
		}
	}
	return faults
}
