package dockercheck

import (
	"maps"
	"net/netip"
	"regexp"
	"slices"

	"github.com/moby/moby/api/types/container"
	"github.com/moby/moby/api/types/network"
)

type networkRequest struct {
	network.CreateRequest
	CheckDuplicate bool `json:",omitempty"` // before API 1.44
}

var (
	networkBody = bodyOf[networkRequest]{}
	connectBody = bodyOf[network.ConnectRequest]{finish: func(j *judge, _ *network.ConnectRequest) error {
		if err := checkNetworkName(j.Name); err != nil {
			return refused("the network", err)
		}
		return nil
	}}
	disconnectBody = bodyOf[network.DisconnectRequest]{}
)

const (
	noIPv6  = "the sandbox has no IPv6; use IPv4"
	noSwarm = "it is Swarm's; leave it out"
)

func init() {
	describe[networkRequest](allow("CheckDuplicate"))
	describe[network.CreateRequest](
		allow("EnableIPv4 IPAM Internal Attachable Labels"),
		check("Name", checkNewNetworkName),
		choose("Driver", "it would attach to the Docker sidecar's own interface; use the driver bridge", "bridge"),
		choose("Scope", noSwarm, "local"),
		refuse("Ingress ConfigOnly ConfigFrom", noSwarm),
		refuse("EnableIPv6", noIPv6),
		chooseKeys("Options", "it would change the Docker sidecar's own network", "com.docker.network.driver.mtu", "com.docker.network.bridge.enable_icc"),
	)
	describe[network.IPAM](
		allow("Config"),
		choose("Driver", "use the driver default", "default"),
		refuse("Options", "the driver default takes none; leave them out"),
	)
	// The daemon keeps the others within the subnet.
	describe[network.IPAMConfig](check("Subnet", checkSubnet), allow("IPRange Gateway AuxiliaryAddresses"))

	describe[network.NetworkingConfig](check("EndpointsConfig", func(_ *judge, endpoints *map[string]*network.EndpointSettings) error {
		for _, name := range slices.Sorted(maps.Keys(*endpoints)) {
			if err := checkNetwork(name); err != nil {
				return err
			}
		}
		return nil
	}))
	describe[network.EndpointSettings](
		allow("IPAMConfig Links Aliases GwPriority MacAddress"),
		// The daemon fills these in, and NetworkID would override the name that was checked.
		drop("NetworkID EndpointID Gateway IPAddress IPPrefixLen IPv6Gateway GlobalIPv6Address GlobalIPv6PrefixLen DNSNames"),
		chooseKeys("DriverOpts", "it could set what Sysctls may not", "com.docker.network.endpoint.ifname"),
	)
	describe[network.EndpointIPAMConfig](
		allow("IPv4Address"),
		refuse("IPv6Address", noIPv6),
		refuse("LinkLocalIPs", "use an address of the network's subnet"),
	)
	describe[network.ConnectRequest](allow("Container EndpointConfig"))
	describe[network.DisconnectRequest](allow("Container Force"))
}

func checkNetworkMode(_ *judge, mode *container.NetworkMode) error {
	return checkNetwork(string(*mode))
}

func checkNetwork(mode string) error {
	if mode == "" || joinsContainer(mode) {
		return nil
	}
	return checkNetworkName(mode)
}

// checkNetworkName lets an ID pass. The daemon attaches nothing to the host's
// network by its ID, and no other unsafe network can be made.
func checkNetworkName(name string) error {
	switch {
	case name == network.NetworkHost:
		return about(name, "that is the Docker sidecar's own network; publish ports with -p, and they answer at localhost")
	case !plainName.MatchString(name):
		return about(name, "name a network with letters, digits and _.-")
	}
	return nil
}

var takenName = regexp.MustCompile(`^(none|default|bridge|container|[0-9a-f]{12,})$`)

func checkNewNetworkName(_ *judge, name *string) error {
	if takenName.MatchString(*name) {
		return about(*name, "it would be taken for a built-in network or an ID; choose another name")
	}
	return checkNetworkName(*name)
}

var privateRanges = []netip.Prefix{
	netip.MustParsePrefix("10.0.0.0/8"), netip.MustParsePrefix("172.16.0.0/12"), netip.MustParsePrefix("192.168.0.0/16"),
}

func checkSubnet(j *judge, subnet *netip.Prefix) error {
	if !subnet.IsValid() {
		return nil
	}
	if !slices.ContainsFunc(privateRanges, func(p netip.Prefix) bool { return p.Contains(subnet.Addr()) && p.Bits() <= subnet.Bits() }) {
		return about(subnet.String(), "use a subnet within 10.0.0.0/8, 172.16.0.0/12 or 192.168.0.0/16")
	}
	if i := slices.IndexFunc(j.reserved, subnet.Overlaps); i >= 0 {
		return about(subnet.String(), "it overlaps "+j.reserved[i].String()+", the way to the gateway; choose another, or let Docker pick")
	}
	return nil
}
