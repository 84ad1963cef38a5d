package sandbox

import (
	"fmt"
	"net"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/host/engine"
)

// hostPorts chooses a named task's plan.Options.HostPorts. The engine would choose anew at each start of the gateway.
// A task keeps the ports that it has registered, unless another program took one while its gateway was down.
func (s *Sandbox) hostPorts(cfg *config.Config, gateway engine.Container) (map[uint16]uint16, error) {
	if s.Task == "" {
		return nil, nil
	}
	chosen := map[uint16]uint16{}
	for _, port := range cfg.Agent.Ports {
		own := s.registration().HostPorts[port.Host]
		if own != 0 && gateway.Active() {
			chosen[port.Host] = own
			continue
		}
		listener, err := net.Listen("tcp4", fmt.Sprint("127.0.0.1:", own))
		if err != nil {
			listener, err = net.Listen("tcp4", "127.0.0.1:0")
		}
		if err != nil {
			return nil, fmt.Errorf("finding a free port for the task: %w", err)
		}
		defer func() { _ = listener.Close() }() // only at the end, so that no port is chosen twice
		chosen[port.Host] = uint16(listener.Addr().(*net.TCPAddr).Port)
	}
	return chosen, nil
}
