package sandbox

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"iter"
	"math/rand/v2"
	"net/netip"
	"slices"

	"github.com/containerd/errdefs"
	"github.com/moby/moby/api/types/network"
	"github.com/moby/moby/api/types/system"
	"github.com/moby/moby/client"
	"golang.org/x/sync/errgroup"

	"github.com/postern-sandbox/postern/internal/host/engine"
	"github.com/postern-sandbox/postern/internal/host/plan"
)

// The engine gives each network a whole block of its address pools, and has about 31 of
// those. So Postern takes one block that nothing else uses, and cuts it into small subnets.
const (
	// subnetBits leaves room for the agent and every sidecar.
	subnetBits = 27
	// maxSubnetTries bounds the tries to create a network while others take subnets too.
	maxSubnetTries = 20
)

// defaultPools are those of an engine whose configuration sets none, without the default bridge's.
var defaultPools = []system.NetworkAddressPool{
	{Base: netip.MustParsePrefix("172.18.0.0/15"), Size: 16},
	{Base: netip.MustParsePrefix("172.20.0.0/14"), Size: 16},
	{Base: netip.MustParsePrefix("172.24.0.0/13"), Size: 16},
	{Base: netip.MustParsePrefix("192.168.0.0/16"), Size: 20},
}

var errNoSubnet = errors.New("the engine's address pools have no block that is free of other networks and of this machine's routes: " +
	"remove networks that you do not use (`docker network ls`), or set default-address-pools in the engine's daemon.json")

func (s *Sandbox) createNetworks(ctx context.Context, in built, networks []plan.Network) error {
	var group errgroup.Group
	for _, wanted := range networks {
		group.Go(func() error {
			if err := s.createNetwork(ctx, in, wanted); err != nil {
				return fmt.Errorf("creating the network %s: %w", s.NetworkName(wanted), err)
			}
			return nil
		})
	}
	return group.Wait()
}

// createNetwork needs no lock: the engine refuses a subnet that overlaps another.
func (s *Sandbox) createNetwork(ctx context.Context, in built, wanted plan.Network) error {
	for try := 1; ; try++ {
		subnet, err := s.freeSubnet(ctx, in)
		if err != nil {
			return err
		}
		// An interrupted call could finish after the lock is released, and make a second network of this name.
		_, err = s.docker.API.NetworkCreate(context.WithoutCancel(ctx), s.NetworkName(wanted), client.NetworkCreateOptions{
			Driver: "bridge", Internal: wanted.Internal, Options: wanted.BridgeOptions(), EnableIPv6: ipv6Of(wanted),
			IPAM: &network.IPAM{Driver: "default", Config: []network.IPAMConfig{{Subnet: subnet}}},
			Labels: map[string]string{
				ownerLabel: s.owner(), settingsLabel: digest(wanted), engine.ProjectLabel: s.ComposeProject(), engine.NetworkLabel: wanted.Name,
			},
		})
		// Engines report an overlap in one of these ways.
		overlaps := errdefs.IsPermissionDenied(err) || errdefs.IsInvalidArgument(err) || errdefs.IsInternal(err)
		if !overlaps || try == maxSubnetTries {
			return err
		}
	}
}

// ipv6Of turns IPv6 off on an internal network, and leaves the outside to the engine's default.
func ipv6Of(n plan.Network) *bool {
	if n.Internal {
		return new(false)
	}
	return nil
}

func (s *Sandbox) freeSubnet(ctx context.Context, in built) (netip.Prefix, error) {
	routes, err := hostRoutes()
	if err != nil {
		return netip.Prefix{}, fmt.Errorf("reading this machine's routes: %w", err)
	}
	list, err := s.docker.API.NetworkList(ctx, client.NetworkListOptions{})
	if err != nil {
		return netip.Prefix{}, err
	}
	var own []netip.Prefix
	others := append(routes, in.cfg.Network.LinkBlock)
	for _, n := range list.Items {
		for _, config := range n.IPAM.Config {
			if n.Labels[ownerLabel] != "" && config.Subnet.Bits() == subnetBits {
				own = append(own, config.Subnet)
			} else {
				others = append(others, config.Subnet)
			}
		}
	}
	pools := in.engine.DefaultAddressPools
	if len(pools) == 0 {
		pools = defaultPools
	}
	return pickSubnet(pools, own, others)
}

// pickSubnet returns a subnet that overlaps none of own, which are sandboxes' subnets, from the
// first block of pools that overlaps none of others. It picks at random, so that commands that run at once seldom collide.
func pickSubnet(pools []system.NetworkAddressPool, own, others []netip.Prefix) (netip.Prefix, error) {
	others = slices.DeleteFunc(slices.Clone(others), func(other netip.Prefix) bool {
		isOwnRoute := slices.ContainsFunc(own, func(subnet netip.Prefix) bool { return other.Bits() >= subnetBits && subnet.Overlaps(other) })
		return isOwnRoute || other.Bits() < 8 // a default route, or a VPN's half of one
	})
	for _, pool := range pools {
		for block := range split(pool.Base, min(max(pool.Size, 16), subnetBits)) {
			if slices.ContainsFunc(others, block.Overlaps) {
				continue
			}
			free := slices.DeleteFunc(slices.Collect(split(block, subnetBits)), func(subnet netip.Prefix) bool { return slices.Contains(own, subnet) })
			if len(free) > 0 {
				return free[rand.IntN(len(free))], nil
			}
		}
	}
	return netip.Prefix{}, errNoSubnet
}

// split yields the subnets with this many bits of an IPv4 prefix.
func split(whole netip.Prefix, bits int) iter.Seq[netip.Prefix] {
	return func(yield func(netip.Prefix) bool) {
		if !whole.Addr().Is4() || whole.Bits() > bits {
			return
		}
		first := binary.BigEndian.Uint32(whole.Masked().Addr().AsSlice())
		for i := range uint32(1) << (bits - whole.Bits()) {
			addr := netip.AddrFrom4([4]byte(binary.BigEndian.AppendUint32(nil, first+i<<(32-bits))))
			if !yield(netip.PrefixFrom(addr, bits)) {
				return
			}
		}
	}
}
