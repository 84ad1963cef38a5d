package gateway

import (
	"context"
	"net/netip"

	"github.com/postern-sandbox/postern/gateway/internal/docker/dind"
	"github.com/postern-sandbox/postern/gateway/internal/docker/dockerapi"
	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/link"
	"github.com/postern-sandbox/postern/internal/portforward"
)

// serveDocker gives the agent, and no other peer, the Docker API and the published ports.
func (s *server) serveDocker(toSidecar contract.Link) error {
	toAgent, log := s.spec.Links[0], s.pipeline.Logger()
	keys, err := dind.OpenKeys(contract.StateDir, contract.DaemonKeysDir)
	if err != nil {
		return err
	}
	underlay, err := link.FindUnderlay(context.Background(), toSidecar)
	if err != nil {
		return err
	}
	calls, err := listenTCP(toAgent.GatewayAddr(), contract.DockerAPIPort)
	if err != nil {
		return err
	}
	connections, err := listenTCP(toAgent.GatewayAddr(), link.PublishedPort)
	if err != nil {
		return err
	}

	sidecar := dind.Sidecar{Link: toSidecar, TLS: keys}
	proxy := &dockerapi.Proxy{
		Dial: sidecar.Dial, Pin: sidecar.Pin, Record: s.pipeline.Record, Log: log, Watch: s.pipeline.Watch,
		Reserved: []netip.Prefix{toSidecar.Block, underlay.Addr.Masked()},
	}
	ports := dind.NewPorts(proxy.Published, func(ctx context.Context, ports []uint16) (contract.PortFaults, error) {
		return link.Call[contract.PortFaults](ctx, toAgent, ports)
	})
	proxy.Sync = ports.Sync
	go ports.Follow(context.Background())
	go portforward.Exit{
		Source: toAgent.PeerAddr(), Published: ports.Published, Next: netip.AddrPortFrom(toSidecar.PeerAddr(), link.ForwardPort),
		Watch:  s.pipeline.Watch,
		Failed: func(err error) { log.Debug("a connection to a container's port failed", "error", err) },
	}.Serve(connections)
	s.watch("the Docker API", func() error { return proxy.Serve(calls, toAgent.Peer) })
	return nil
}
