package render

import (
	"strconv"

	"github.com/compose-spec/compose-go/v2/types"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/contract"
)

const (
	insideNetwork  = "inside"
	outsideNetwork = "outside"
	// servicesNetwork joins the agent and the sidecars. The gateway is not on it.
	servicesNetwork = "services"

	mtuOption = "com.docker.network.driver.mtu"
	// Without this the bridge has an address, by which the agent reaches the host.
	noHostAddressOption = "com.docker.network.bridge.inhibit_ipv4"
)

// internalNetwork leads nowhere, and the host has no address on it.
func internalNetwork(labels types.Labels) types.NetworkConfig {
	return types.NetworkConfig{
		Driver:     "bridge",
		Internal:   true,
		EnableIPv6: new(false), // whatever the engine's default
		DriverOpts: types.Options{
			noHostAddressOption: "true",
			mtuOption:           strconv.Itoa(contract.NetworkMTU),
		},
		Labels: labels,
	}
}

func networks(cfg *config.Config, opts Options) types.Networks {
	outside := types.NetworkConfig{Driver: "bridge", Labels: labels(cfg, opts)}
	switch {
	case cfg.Network.External != "":
		outside = types.NetworkConfig{Name: cfg.Network.External, External: true}
	case cfg.Network.MTU != 0:
		outside.DriverOpts = types.Options{mtuOption: strconv.Itoa(cfg.Network.MTU)}
	}
	all := types.Networks{outsideNetwork: outside}
	for _, link := range links(cfg) {
		all[underlay(link)] = internalNetwork(labels(cfg, opts))
	}
	if len(cfg.Services) > 0 {
		all[servicesNetwork] = internalNetwork(labels(cfg, opts))
	}
	return all
}

// attachments returns the networks of a service. Only a link's two ends are on
// its network: any other container there could send frames in the peer's name.
func attachments(cfg *config.Config, service string) map[string]*types.ServiceNetworkConfig {
	attached := map[string]*types.ServiceNetworkConfig{}
	for _, link := range links(cfg) {
		switch service {
		case Gateway:
			attached[underlay(link)] = &types.ServiceNetworkConfig{Aliases: []string{link.GatewayAlias()}}
		case link.Peer:
			attached[underlay(link)] = &types.ServiceNetworkConfig{}
		}
	}
	if service == Gateway {
		attached[outsideNetwork] = &types.ServiceNetworkConfig{}
	} else if len(cfg.Services) > 0 && service != Dind {
		attached[servicesNetwork] = &types.ServiceNetworkConfig{}
	}
	return attached
}

// underlay names the network that carries a link.
func underlay(link contract.Link) string {
	if link.Peer == Agent {
		return insideNetwork
	}
	return "link-" + link.Peer
}

// links returns those of the gateway, the agent's first.
func links(cfg *config.Config) []contract.Link {
	all := []contract.Link{agentLink(cfg)}
	if cfg.Docker.Enabled {
		all = append(all, dindLink(cfg))
	}
	index := uint8(contract.FirstSidecarLink)
	for _, name := range cfg.ServiceNames() {
		if cfg.Services[name].Egress {
			all = append(all, contract.Link{Peer: name, Index: index, Block: cfg.Network.LinkBlock})
			index++
		}
	}
	return all
}

// sidecarLink has the index contract.NoLink unless the sidecar has egress.
func sidecarLink(cfg *config.Config, name string) contract.Link {
	for _, link := range links(cfg) {
		if link.Peer == name {
			return link
		}
	}
	return contract.Link{Peer: name, Index: contract.NoLink, Block: cfg.Network.LinkBlock}
}

func agentLink(cfg *config.Config) contract.Link {
	return contract.Link{Peer: Agent, Block: cfg.Network.LinkBlock}
}

// agentPorts returns the agent's side of agent.ports.
func agentPorts(cfg *config.Config) []uint16 {
	var ports []uint16
	for _, port := range cfg.Agent.Ports {
		ports = append(ports, port.Agent)
	}
	return ports
}

// publishedPorts leads from the host's loopback to the gateway's forwarders.
func publishedPorts(cfg *config.Config) []types.ServicePortConfig {
	var ports []types.ServicePortConfig
	for i, port := range cfg.Agent.Ports {
		ports = append(ports, types.ServicePortConfig{
			HostIP:    "127.0.0.1",
			Published: strconv.Itoa(int(port.Host)),
			Target:    uint32(contract.FirstForwardPort + i),
		})
	}
	return ports
}
