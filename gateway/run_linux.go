package gateway

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"syscall"
	"time"

	"github.com/postern-sandbox/postern/gateway/internal/firewall"
	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/link"
	"github.com/postern-sandbox/postern/internal/privilege"
)

// underlayTimeout is how long Docker may take to attach the peers' networks.
const underlayTimeout = 10 * time.Second

// run does all that needs root, and then replaces the process with serve.
func run() error {
	spec, err := contract.ParseGatewaySpec(os.Getenv(contract.GatewaySpecVar))
	if err != nil {
		return err
	}
	if os.Getpid() != 1 {
		return errors.New("`run` replaces the firewall, so it runs only as the first process of the gateway's container")
	}
	if err := raiseNetwork(spec); err != nil {
		return err
	}
	if err := os.MkdirAll(contract.RunDir, 0o700); err != nil {
		return err
	}
	dirs := []string{contract.RunDir, contract.StateDir, contract.SharedDir}
	if _, ok := spec.DindLink(); ok {
		dirs = append(dirs, contract.DaemonKeysDir)
	}
	for _, dir := range dirs {
		if err := os.Chown(dir, contract.GatewayUID, contract.GatewayUID); err != nil {
			return fmt.Errorf("claim a folder that must be a writable mount: %w", err)
		}
	}
	self, err := os.Executable()
	if err != nil {
		return err
	}
	if err := privilege.Drop(contract.GatewayUID, contract.GatewayUID); err != nil {
		return err
	}
	return fmt.Errorf("start %s: %w", self, syscall.Exec(self, []string{self, "gateway", "serve"}, os.Environ()))
}

// raiseNetwork closes the firewall before any link exists.
func raiseNetwork(spec contract.GatewaySpec) error {
	ctx, cancel := context.WithTimeout(context.Background(), underlayTimeout)
	defer cancel()
	plan := firewall.Plan{Ports: len(spec.Ports)}
	_, hasDocker := spec.DindLink()
	for _, l := range spec.Links {
		underlay, err := link.FindUnderlay(ctx, l)
		if err != nil {
			return err
		}
		plan.Peers = append(plan.Peers, firewall.Peer{Link: l, Underlay: underlay, Docker: hasDocker && l.Index <= contract.DindLink})
	}
	var err error
	if plan.Sources, err = hostSources(); err != nil {
		return err
	}
	if err := firewall.Apply(plan); err != nil {
		return err
	}
	for _, peer := range plan.Peers {
		if err := link.RaiseGateway(peer.Link, peer.Underlay); err != nil {
			return err
		}
	}
	return nil
}

// hostSources returns the addresses that may use the published ports.
func hostSources() ([]netip.Addr, error) {
	router, err := link.Router()
	if err != nil {
		return nil, err
	}
	interfaces, err := link.Interfaces()
	if err != nil {
		return nil, err
	}
	return firewall.HostSources(router, interfaces), nil
}
