package plan

import (
	"cmp"
	"strconv"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/contract"
)

const (
	insideNetwork  = "inside"
	outsideNetwork = "outside"
	// servicesNetwork joins the agent and the sidecars. The gateway is not on it.
	servicesNetwork = "services"
)

// Network is one of a sandbox's networks.
type Network struct {
	Name string
	// External names a network of the user's that is used in its place.
	External string
	// Internal is set if it leads nowhere, and the host has no address on it.
	Internal bool
	// MTU is 0 for the engine's default.
	MTU int
}

// BridgeOptions returns the network's options for Docker's bridge driver.
func (n Network) BridgeOptions() map[string]string {
	options := map[string]string{}
	if n.Internal { // otherwise the bridge has an address, by which the agent reaches the host
		options["com.docker.network.bridge.inhibit_ipv4"] = "true"
	}
	if n.MTU != 0 {
		options["com.docker.network.driver.mtu"] = strconv.Itoa(n.MTU)
	}
	return options
}

// Attachment puts a container on a network, where Alias, if set, is a further name for it.
type Attachment struct{ Network, Alias string }

// Network returns the one with this name, or the zero Network.
func (s *Sandbox) Network(name string) Network {
	for _, network := range s.Networks {
		if network.Name == name {
			return network
		}
	}
	return Network{}
}

func networks(cfg *config.Config) []Network {
	all := []Network{{Name: outsideNetwork, External: cfg.Network.External, MTU: cfg.Network.MTU}}
	for _, link := range links(cfg) {
		all = append(all, Network{Name: underlay(link), Internal: true, MTU: contract.NetworkMTU})
	}
	if len(cfg.Services) > 0 {
		all = append(all, Network{Name: servicesNetwork, Internal: true, MTU: contract.NetworkMTU})
	}
	return all
}

// attachments returns the networks of a container. Only a link's two ends are on
// its network: any other container there could send frames in the peer's name.
func attachments(cfg *config.Config, container string) (attached []Attachment) {
	for _, link := range links(cfg) {
		switch container {
		case Gateway:
			attached = append(attached, Attachment{underlay(link), link.GatewayAlias()})
		case link.Peer:
			attached = append(attached, Attachment{Network: underlay(link)})
		}
	}
	if container == Gateway {
		attached = append(attached, Attachment{Network: outsideNetwork})
	} else if len(cfg.Services) > 0 && container != Dind {
		attached = append(attached, Attachment{Network: servicesNetwork})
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
	block := cfg.Network.LinkBlock
	all := []contract.Link{{Peer: Agent, Block: block}}
	if cfg.Docker.Enabled {
		all = append(all, contract.Link{Peer: Dind, Index: contract.DindLink, Block: block})
	}
	index := uint8(contract.FirstSidecarLink)
	for _, name := range cfg.ServiceNames() {
		if cfg.Services[name].Egress {
			all = append(all, contract.Link{Peer: name, Index: index, Block: block})
			index++
		}
	}
	return all
}

// linkOf returns a peer's link. That of a sidecar without egress has the index contract.NoLink.
func linkOf(cfg *config.Config, peer string) contract.Link {
	for _, link := range links(cfg) {
		if link.Peer == peer {
			return link
		}
	}
	return contract.Link{Peer: peer, Index: contract.NoLink, Block: cfg.Network.LinkBlock}
}

// agentPorts returns the agent's side of agent.ports.
func agentPorts(cfg *config.Config) (ports []uint16) {
	for _, port := range cfg.Agent.Ports {
		ports = append(ports, port.Agent)
	}
	return ports
}

func publishedPorts(cfg *config.Config, substitutes map[uint16]uint16) (ports []Port) {
	for i, port := range cfg.Agent.Ports {
		ports = append(ports, Port{Host: cmp.Or(substitutes[port.Host], port.Host), Gateway: uint16(contract.FirstForwardPort + i)})
	}
	return ports
}
