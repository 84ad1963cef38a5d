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

	mtuOption = "com.docker.network.driver.mtu"
	// Without this the bridge has an address, by which the agent reaches the host.
	noHostAddressOption = "com.docker.network.bridge.inhibit_ipv4"
)

func networks(cfg *config.Config, opts Options) types.Networks {
	inside := types.NetworkConfig{
		Driver:     "bridge",
		Internal:   true,
		EnableIPv6: new(false), // whatever the engine's default
		DriverOpts: types.Options{
			noHostAddressOption: "true",
			mtuOption:           strconv.Itoa(contract.NetworkMTU),
		},
		Labels: labels(cfg, opts),
	}
	outside := types.NetworkConfig{Driver: "bridge", Labels: labels(cfg, opts)}
	switch {
	case cfg.Network.External != "":
		outside = types.NetworkConfig{Name: cfg.Network.External, External: true}
	case cfg.Network.MTU != 0:
		outside.DriverOpts = types.Options{mtuOption: strconv.Itoa(cfg.Network.MTU)}
	}
	return types.Networks{insideNetwork: inside, outsideNetwork: outside}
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
