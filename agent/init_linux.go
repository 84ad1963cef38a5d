package agent

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/signal"
	"slices"
	"syscall"
	"time"

	"github.com/postern-sandbox/postern/agent/internal/rootfs"
	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/link"
	"github.com/postern-sandbox/postern/internal/portforward"
)

// gatewayTimeout is how long the init waits for the gateway before it gives up.
const gatewayTimeout = 30 * time.Second

// runInit is PID 1 of the agent's container.
func runInit(args []string) error {
	if len(args) > 0 {
		return usage("init (the workload's command is agent.command in postern.yaml)")
	}
	if os.Getpid() != 1 {
		return errors.New("`init` runs only as the first process of the agent's container")
	}
	starting, started := signal.NotifyContext(context.Background(), syscall.SIGTERM, syscall.SIGINT)
	defer started()

	spec, err := contract.ParseAgentSpec(os.Getenv(contract.AgentSpecVar))
	if err != nil {
		return err
	}
	if err := checkSubpaths(); err != nil {
		return err
	}
	image, err := rootfs.Open("/", keeperUID)
	if err != nil {
		return err
	}
	follower, err := connect(starting, spec.Link)
	if starting.Err() != nil {
		return exitError{status: signalStatus(syscall.SIGTERM)}
	}
	// A stale binary may be the very reason that the gateway was not reached.
	if err := errors.Join(err, replaceIfStale()); err != nil {
		return err
	}
	if err := servePorts(spec); err != nil {
		return err
	}
	trust := &trustFiles{image: image}
	w, err := prepareContainer(spec, image, trust)
	if err != nil {
		return err
	}

	s := newSupervisor()
	if starting.Err() != nil {
		return exitError{status: signalStatus(syscall.SIGTERM)}
	}
	go follower.Follow(context.Background(), reportLink)
	go trust.follow()
	if !spec.Idle && len(w.Main) > 0 {
		if err := s.start("/proc/self/exe", contract.SharedBinary, "enter", "--main"); err != nil {
			return err
		}
	}
	status := s.wait()
	if spec.Stay && !s.stopping {
		report(fmt.Sprintf("the agent's command ended with status %d", status))
		if err := recordExit(status); err != nil {
			return err
		}
		s.workload = 0
		s.wait()
	}
	return exitError{status: status}
}

// connect raises the link and waits until the gateway is ready.
func connect(ctx context.Context, l contract.Link) (*link.Follower, error) {
	peer, err := link.RaisePeer(l)
	if err != nil {
		return nil, err
	}
	fence := peer.Fence
	if l.Index == contract.DindLink {
		fence = peer.FenceContainers
	}
	if err := fence(); err != nil {
		return nil, unfenced(err)
	}
	ctx, cancel := context.WithTimeout(ctx, gatewayTimeout)
	defer cancel()
	follower := &link.Follower{End: peer}
	if err := follower.Await(ctx); err != nil {
		return nil, fmt.Errorf("the gateway could not be reached within %s, so the workload was not started: %w; "+
			"see the gateway's log, and run `postern up`", gatewayTimeout, err)
	}
	return follower, nil
}

// unfenced explains a fence that could not be loaded. Without one, a workload could send datagrams to the Docker host.
func unfenced(err error) error {
	return fmt.Errorf("the container's firewall could not be loaded, so the workload was not started: %w; "+
		"on the engine's machine, run `sudo modprobe nf_tables`", err)
}

func reportLink(err error) {
	if err != nil {
		report(fmt.Sprintf("the gateway is gone, and connections fail until it is back: %v", err))
		return
	}
	report("the gateway is back")
}

// replaceIfStale starts the init afresh if the gateway has shared a newer binary
// since this one began, as it does after an upgrade.
func replaceIfStale() error {
	running, err := os.Stat("/proc/self/exe")
	if err != nil {
		return err
	}
	shared, err := os.Stat(contract.SharedBinary)
	if err != nil || os.SameFile(running, shared) {
		return err
	}
	err = syscall.Exec(contract.SharedBinary, []string{contract.SharedBinary, "init"}, os.Environ())
	return fmt.Errorf("start %s: %w", contract.SharedBinary, err)
}

func servePorts(spec contract.AgentSpec) error {
	if spec.Docker {
		published := &portforward.Localhost{Exit: netip.AddrPortFrom(spec.Link.GatewayAddr(), link.PublishedPort), Failed: reportPort}
		if err := link.ServeCalls(spec.Link, published.Open); err != nil {
			return err
		}
	}
	if len(spec.Ports) == 0 {
		return nil
	}
	return serveExit(spec.Link, func(port uint16) bool { return slices.Contains(spec.Ports, port) })
}

// serveExit lets the gateway reach the published ports of localhost.
func serveExit(l contract.Link, published func(uint16) bool) error {
	listener, err := net.ListenTCP("tcp4", &net.TCPAddr{IP: l.PeerAddr().AsSlice(), Port: link.ForwardPort})
	if err == nil {
		go portforward.Exit{Source: l.GatewayAddr(), Published: published, Failed: reportPort}.Serve(listener)
	}
	return err
}

func reportPort(err error) { report(fmt.Sprintf("a connection to a published port failed: %v", err)) }
