package gateway

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"os/signal"
	"syscall"

	"github.com/moby/sys/mountinfo"

	"github.com/postern-sandbox/postern/gateway/internal/core"
	"github.com/postern-sandbox/postern/gateway/internal/eventlog"
	"github.com/postern-sandbox/postern/gateway/internal/firewall"
	"github.com/postern-sandbox/postern/gateway/internal/setup"
	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/control"
	"github.com/postern-sandbox/postern/internal/link"
	"github.com/postern-sandbox/postern/internal/portforward"
	"github.com/postern-sandbox/postern/internal/privilege"
)

// errLogged stands for an error that went through the redacting log.
var errLogged = errors.New("see the log")

// serve runs the gateway on the network that run prepared, until SIGTERM.
func serve() error {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM, syscall.SIGINT)
	defer stop()
	if os.Geteuid() != contract.GatewayUID {
		return errors.New("start the gateway with `postern gateway run`")
	}
	if err := privilege.Shield(); err != nil {
		return err
	}
	spec, err := contract.ParseGatewaySpec(os.Getenv(contract.GatewaySpecVar))
	if err != nil {
		return err
	}
	go keepHeadroom(ctx)
	log := eventlog.NewQueue(os.Stdout)
	defer log.Close()
	container, err := os.Hostname() // Docker makes it from the container's ID
	if err != nil {
		return err
	}
	if err := setup.EraseInherited(contract.StateDir, container); err != nil {
		return err
	}
	options := core.Options{StateDir: contract.StateDir, Log: log}
	if mounted, _ := mountinfo.Mounted(contract.LoginsDir); mounted {
		options.LoginsDir = contract.LoginsDir
	}
	p, err := core.New(options)
	if err != nil {
		return err
	}
	slog.SetDefault(p.Logger()) // which also takes over the log package

	s := &server{spec: spec, pipeline: p, failed: make(chan error, 1)}
	if err = s.start(); err == nil {
		select {
		case <-ctx.Done():
		case err = <-s.failed:
		}
	}
	if err = errors.Join(err, p.Close()); err != nil {
		p.Logger().Error("the gateway stops", "error", err)
		return errLogged
	}
	return nil
}

// server holds the gateway's listeners, which last as long as the process.
type server struct {
	spec     contract.GatewaySpec
	pipeline *core.Gateway
	// failed receives the first listener's end. A gateway that lacks one exits,
	// and Docker restarts it.
	failed chan error
}

func (s *server) start() error {
	for _, l := range s.spec.Links {
		if err := s.serveLink(l); err != nil {
			return err
		}
	}
	if err := s.servePorts(); err != nil {
		return err
	}
	if l, ok := s.spec.DindLink(); ok {
		if err := s.serveDocker(l); err != nil {
			return err
		}
	}
	manager := &setup.Manager{
		Pipeline: heapLimited{s.pipeline}, Ready: s.serveReady,
		StateDir: contract.StateDir, SharedDir: contract.SharedDir, Binary: "/proc/self/exe",
	}
	if err := manager.Start(os.Getenv); err != nil {
		return err
	}
	socket, err := control.Listen(controlSocket)
	if err != nil {
		return err
	}
	commands := controlServer(control.Handler(manager, s.pipeline))
	s.watch("the control socket", func() error { return commands.Serve(socket) })
	return nil
}

func (s *server) watch(name string, serve func() error) {
	go func() {
		err := errors.Join(fmt.Errorf("%s closed", name), serve())
		select {
		case s.failed <- err:
		default:
		}
	}()
}

func (s *server) serveLink(l contract.Link) error {
	transparent, err := listenTCP(l.GatewayAddr(), link.TransparentPort)
	if err != nil {
		return err
	}
	link.StopPacing(transparent)
	dnsTCP, err := listenTCP(l.GatewayAddr(), link.DNSPort)
	if err != nil {
		return err
	}
	dnsUDP, err := net.ListenPacket("udp4", dnsTCP.Addr().String())
	if err != nil {
		return err
	}
	s.watch("the listener for "+l.Peer, func() error {
		return s.pipeline.ServeTransparent(transparent, l.Peer, firewall.OriginalDst)
	})
	s.watch("the resolver for "+l.Peer, func() error { return s.pipeline.ServeDNS(dnsUDP, dnsTCP, l.Peer) })
	return nil
}

// serveReady lets the peers start their workloads.
func (s *server) serveReady() error {
	for _, l := range s.spec.Links {
		ready, err := listenTCP(l.GatewayAddr(), link.ReadyPort)
		if err != nil {
			return err
		}
		go link.ServeReady(ready)
	}
	return nil
}

// servePorts leads the published ports to the first link, which is the agent's.
func (s *server) servePorts() error {
	sources, err := hostSources()
	if err != nil {
		return err
	}
	for i, port := range s.spec.Ports {
		published, err := listenTCP(netip.IPv4Unspecified(), contract.FirstForwardPort+i)
		if err != nil {
			return err
		}
		go portforward.Entrance{
			Sources: sources,
			Exit:    netip.AddrPortFrom(s.spec.Links[0].PeerAddr(), link.ForwardPort),
			Port:    port,
			Watch:   s.pipeline.Watch,
			Failed: func(err error) {
				s.pipeline.Logger().Warn("a connection to a published port failed", "port", port, "error", err)
			},
		}.Serve(published)
	}
	return nil
}

func listenTCP(addr netip.Addr, port int) (*net.TCPListener, error) {
	return net.ListenTCP("tcp4", &net.TCPAddr{IP: addr.AsSlice(), Port: port})
}
