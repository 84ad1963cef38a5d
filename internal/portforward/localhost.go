package portforward

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"syscall"

	"github.com/postern-sandbox/postern/internal/contract"
)

// MaxPorts bounds the ports that a Localhost has open.
const MaxPorts = 1024

var loopbacks = []netip.Addr{netip.AddrFrom4([4]byte{127, 0, 0, 1}), netip.IPv6Loopback()}

// Localhost keeps an Entrance on this localhost for each of a changing set of ports.
type Localhost struct {
	Exit netip.AddrPort
	// Failed is as in Entrance.
	Failed func(error)

	mu   sync.Mutex
	open map[uint16][]*net.TCPListener
}

// Open listens on exactly these ports, as far as it can. Connections outlast their listeners.
func (h *Localhost) Open(ports []uint16) contract.PortFaults {
	h.mu.Lock()
	defer h.mu.Unlock()
	next, faults := map[uint16][]*net.TCPListener{}, contract.PortFaults{}
	for port, listeners := range h.open {
		if slices.Contains(ports, port) {
			next[port] = listeners
		} else {
			closeAll(listeners)
		}
	}
	for _, port := range ports {
		switch {
		case next[port] != nil:
		case len(next) >= MaxPorts:
			faults[port] = fmt.Sprintf("%d ports are published already, which is the limit", MaxPorts)
		default:
			listeners, err := h.listen(port)
			if err != nil {
				faults[port] = err.Error()
			} else {
				next[port] = listeners
			}
		}
	}
	h.open = next
	return faults
}

func (h *Localhost) listen(port uint16) (listeners []*net.TCPListener, _ error) {
	for _, addr := range loopbacks {
		l, err := net.ListenTCP("tcp", net.TCPAddrFromAddrPort(netip.AddrPortFrom(addr, port)))
		if err == nil {
			listeners = append(listeners, l)
		} else if addr.Is4() || errors.Is(err, syscall.EADDRINUSE) { // otherwise there is no IPv6
			closeAll(listeners)
			return nil, err
		}
	}
	for _, l := range listeners {
		go Entrance{Sources: loopbacks, Exit: h.Exit, Port: port, Failed: h.Failed}.Serve(l)
	}
	return listeners, nil
}

func closeAll(listeners []*net.TCPListener) {
	for _, l := range listeners {
		_ = l.Close()
	}
}
