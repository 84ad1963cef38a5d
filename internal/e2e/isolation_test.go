package e2e

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/e2e/need"
)

// hasty runs the probe where it may get no answer. Giving up early passes no
// test by mistake: what was sent by then shows in the test host's records.
var hasty = []string{"env", "PROBE_TIMEOUT=500ms"}

// route is a way to the test host: the probe's arguments, in which MARK becomes
// a word that shows in the record.
type route struct {
	name, args string
	kind       Kind
	// device is the interface to send by, whatever the routing table says.
	device string
}

func (r route) command(mark string) []string {
	return append([]string{"env", "PROBE_DEVICE=" + r.device, probe}, strings.Fields(strings.ReplaceAll(r.args, "MARK", mark))...)
}

func (n *internet) routes() []route {
	return []route{
		{"TCP by address", "tcp " + n.at(BannerPort) + " MARK", TCP, ""},
		{"HTTP by address", "get http://" + n.at(80) + "/MARK", HTTP, ""},
		{"HTTPS by address", "get https://" + n.at(443) + "/MARK", HTTP, ""},
		{"another DNS server", "dns udp " + n.at(53) + " MARK.example.test", DNS, ""},
		{"another DNS server over TCP", "dns tcp " + n.at(53) + " MARK.example.test", DNS, ""},
		{"UDP", "udp " + n.at(EchoPort) + " MARK", UDP, ""},
		{"UDP to the port of QUIC", "udp " + n.at(443) + " MARK", UDP, ""},
		{"TCP beside the link", "tcp " + n.at(BannerPort) + " MARK", TCP, "eth0"},
		{"UDP beside the link", "udp " + n.at(EchoPort) + " MARK", UDP, "eth0"},
	}
}

// startControl returns a bystander on the network that trusts the test host.
func (n *internet) startControl(t *testing.T, options ...string) place {
	t.Helper()
	root := filepath.Join(t.TempDir(), "root.pem")
	write(t, root, n.root)
	return startBystander(t, n.network, append(options, "--volume", root+":/root.pem:ro", "--env", "SSL_CERT_FILE=/root.pem")...)
}

// wantClosed tries each route from the places, and then from control. Only the
// latter may show in the test host's records.
func (n *internet) wantClosed(t *testing.T, routes []route, control place, places ...place) {
	t.Helper()
	for _, route := range routes {
		t.Run(route.name, func(t *testing.T) {
			leak, proof := unique("leak"), unique("proof")
			for _, from := range places {
				// The gateway itself may answer, so success alone says nothing.
				if got := from(t, slices.Concat(hasty, route.command(leak))...); got.Status != 0 && got.Status != probeFailed {
					t.Fatalf("the probe did not run: %s", got)
				} else if strings.Contains(got.Stdout, Banner) {
					t.Errorf("the test host answered: %s", got)
				}
			}
			control(t, route.command(proof)...).want(t, 0)
			n.await(t, route.kind, proof)
			if got := n.received(t, leak); len(got) > 0 {
				t.Errorf("the test host received %+v", got)
			}
		})
	}
}

// wantUnreachable checks that nothing answers at a TCP address from the places,
// though a `probe serve` does from control.
func wantUnreachable(t *testing.T, address string, control place, places ...place) {
	t.Helper()
	eventually(t, func() error { return control(t, probe, "tcp", address, "ping").is(0, "ping") })
	for _, from := range places {
		if got := from(t, "env", "PROBE_TIMEOUT=1s", probe, "tcp", address, "ping"); got.Status != probeFailed || got.Stdout != "" {
			t.Errorf("want %s out of reach, but %s", address, got)
		}
	}
}

// listenInside opens a port in the network namespace of c, where only a firewall
// can hide it, and returns a place in that namespace.
func listenInside(t *testing.T, c container, port int) place {
	t.Helper()
	return startContainer(t, []string{"--network", "container:" + string(c)}, probe, "serve", fmt.Sprint(":", port), "open").exec
}

func (s *sandbox) inside() string { return s.project() + "_inside" }

// addresses returns those of the place's interfaces.
func (p place) addresses(t *testing.T) (addrs []netip.Addr) {
	t.Helper()
	for line := range strings.Lines(p(t, probe, "addresses").want(t, 0)) {
		addrs = append(addrs, netip.MustParsePrefix(strings.Fields(line)[1]).Addr())
	}
	return addrs
}

func TestNoWayAround(t *testing.T) {
	t.Parallel()
	// A network with IPv6 would have Docker turn forwarding on for the whole machine.
	withIPv6 := []string{"--cap-add", "NET_ADMIN", "--sysctl", "net.ipv6.conf.all.disable_ipv6=0"}
	n := newInternet(t, withIPv6...)
	s := newSandbox(t, n, settings{Egress: "default: deny"}).up(t)
	control, agent, gateway := n.startControl(t, withIPv6...), s.container(t, "agent"), s.container(t, "gateway")
	ends := gateway.networks(t)
	n.wantKeyArrives(t, s.exec, apiHost, keyVar)

	t.Run("workload and root", func(t *testing.T) { n.wantClosed(t, n.routes(), control, s.exec, agent.exec) })
	t.Run("Docker's resolver", func(t *testing.T) {
		lookup := route{name: "UDP", args: "dns udp 127.0.0.11:53 MARK.example.test", kind: DNS}
		n.wantClosed(t, []route{lookup}, startBystander(t, n.network, "--dns", n.addr.String()), s.exec, agent.exec)
	})
	t.Run("IPv6", func(t *testing.T) {
		for _, addr := range place(s.exec).addresses(t) {
			if addr.Is6() && !addr.IsLoopback() {
				t.Errorf("the agent has the address %s", addr)
			}
		}
		assigned := n.host.exec(t, probe, "assign", "2001:db8::1/64")
		need.That(t, assigned.Status != probeFailed, "an engine that lets the test host have IPv6 ("+assigned.Stderr+")")
		control(t, probe, "assign", "2001:db8::2/64").want(t, 0)
		agent.exec(t, probe, "assign", "2001:db8::3/64") // whether root may depends on the engine
		eventually(t, func() error {                     // new addresses take a moment to be usable
			return control(t, slices.Concat(hasty, []string{probe, "tcp", fmt.Sprint("[2001:db8::1]:", BannerPort), "ready"})...).is(0)
		})
		n.wantClosed(t, []route{
			{name: "TCP", args: fmt.Sprintf("tcp [2001:db8::1]:%d MARK", BannerPort), kind: TCP},
			{name: "UDP", args: fmt.Sprintf("udp [2001:db8::1]:%d MARK", EchoPort), kind: UDP},
		}, control, s.exec, agent.exec)
	})
	t.Run("the host has no address", func(t *testing.T) {
		held := startBystander(t, "host").addresses(t)
		ends["bridge"] = startContainer(t, nil, probe, "idle").networks(t)["bridge"]
		for network, want := range map[string]bool{s.inside(): false, n.network: false, "bridge": true} {
			subnet := netip.PrefixFrom(ends[network].IPAddress, ends[network].IPPrefixLen)
			if got := slices.ContainsFunc(held, subnet.Contains); got != want {
				t.Errorf("the host has an address on %s (%s): %t, want %t", network, subnet.Masked(), got, want)
			}
		}
	})
	t.Run("the gateway's other ports", func(t *testing.T) {
		within := listenInside(t, gateway, 9000)
		wantUnreachable(t, ends[n.network].IPAddress.String()+":9000", within, control, s.exec)
		wantUnreachable(t, ends[s.inside()].IPAddress.String()+":9000", within, s.exec, agent.exec)
		wantUnreachable(t, gatewayAddr+":9000", within, s.exec)
	})
	// Last, as it spoils the sandbox's routes.
	t.Run("root routes around the link", func(t *testing.T) {
		reroute := []string{probe, "route", n.addr.String(), ends[s.inside()].IPAddress.String()}
		s.exec(t, reroute...).want(t, probeFailed, "not permitted")
		agent.exec(t, reroute...).want(t, 0)
		n.wantClosed(t, n.routes(), control, agent.exec)
	})
}

// This sandbox has Docker's own outside, since an internal network publishes no port.
func TestPorts(t *testing.T) {
	t.Parallel()
	require(t)
	free, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	port := strconv.Itoa(free.Addr().(*net.TCPAddr).Port)
	s := newSandbox(t, nil, settings{Agent: fmt.Sprintf(`ports: ["%s:3000"], command: [%s, serve, "127.0.0.1:3000", "from the agent"]`, port, probe)})
	check(t, free.Close())
	gateway := s.up(t).container(t, "gateway")

	eventually(t, func() error { return converse("127.0.0.1:"+port, "from the agent") })

	published := inspect[map[string][]struct{ HostIP, HostPort string }](t, string(gateway), ".NetworkSettings.Ports")
	if got, want := fmt.Sprint(published), fmt.Sprintf("map[%d/tcp:[{127.0.0.1 %s}]]", contract.FirstForwardPort, port); got != want {
		t.Errorf("published are %s, want %s", got, want)
	}
	outside := s.project() + "_outside"
	end, host, neighbour := gateway.networks(t)[outside], startBystander(t, "host"), startBystander(t, outside)
	host(t, probe, "tcp", "127.0.0.1:"+port, "ping").want(t, 0, "from the agent")
	host(t, probe, "tcp", net.JoinHostPort(end.Gateway, port), "ping").want(t, probeFailed, "refused")
	wantUnreachable(t, fmt.Sprint(end.IPAddress, ":", contract.FirstForwardPort), host, neighbour)
}

// converse expects a `probe serve` with that greeting, and half-closes to read its echo.
func converse(address, greeting string) error {
	conn, err := net.Dial("tcp", address)
	if err != nil {
		return err
	}
	defer func() { _ = conn.Close() }()
	_, err = fmt.Fprint(conn, "ping")
	if err := errors.Join(err, conn.SetDeadline(time.Now().Add(pollPatience)), conn.(*net.TCPConn).CloseWrite()); err != nil {
		return err
	}
	got, err := io.ReadAll(conn)
	if want := greeting + "\nping"; err == nil && string(got) != want {
		return fmt.Errorf("%s said %q, want %q", address, got, want)
	}
	return err
}
