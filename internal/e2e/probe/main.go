// Probe is the client, and the small server, that the tests run in containers.
// It needs nothing of an image. It exits with status 3 when the network lets it
// down, which tells a failed probe from one that never ran.
//
//	probe tcp ADDRESS TEXT           print the server's first line, send TEXT, print the reply
//	probe udp ADDRESS TEXT           send TEXT and print the reply
//	probe dns udp|tcp SERVER NAME    print the IPv4 addresses of NAME
//	probe get URL [AUTHORIZATION]    print the body; $VARIABLES in AUTHORIZATION are expanded
//	probe serve ADDRESS TEXT         greet each client with TEXT, and echo
//	probe addresses                  print each interface's name and address
//	probe assign PREFIX              add an address to eth0, which takes NET_ADMIN
//	probe route ADDRESS ROUTER       add a route, which does too
//	probe lend SOCKET FILE           pass FILE, opened, to the first client of SOCKET
//	probe borrow SOCKET              make the file that SOCKET passes root's, and set-user-ID
//	probe acl FILE                   give FILE an ACL that equals the mode 755
//	probe setuid FILE                give FILE the mode 4755
//	probe idle [ARGUMENT...]         print the uid and the arguments, and wait
//
// $PROBE_DEVICE binds tcp, udp and dns to an interface, so that routes have no say.
// $PROBE_TIMEOUT replaces the time-out of 20s.
package main

import (
	"bufio"
	"cmp"
	"context"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"os"
	"time"

	"github.com/miekg/dns"
	"github.com/vishvananda/netlink"
)

func main() {
	log.SetFlags(0)
	timeout, err := time.ParseDuration(cmp.Or(os.Getenv("PROBE_TIMEOUT"), "20s"))
	if err != nil || len(os.Args) < 2 {
		log.Fatal("bad usage")
	}
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	switch verb, args := os.Args[1], os.Args[2:]; {
	case (verb == "tcp" || verb == "udp") && len(args) == 2:
		err = converse(ctx, verb, args[0], args[1])
	case verb == "dns" && len(args) == 3:
		err = lookUp(ctx, args[0], args[1], args[2])
	case verb == "get" && len(args) > 0:
		err = get(ctx, args[0], args[1:])
	case verb == "serve" && len(args) == 2:
		err = serve(args[0], args[1])
	case verb == "addresses":
		err = addresses()
	case verb == "assign" && len(args) == 1:
		err = assign(args[0])
	case verb == "route" && len(args) == 2:
		err = netlink.RouteReplace(&netlink.Route{Dst: netlink.NewIPNet(net.ParseIP(args[0])), Gw: net.ParseIP(args[1])})
	case verb == "lend" && len(args) == 2:
		err = lend(args[0], args[1])
	case verb == "borrow" && len(args) == 1:
		err = borrow(args[0])
	case verb == "acl" && len(args) == 1:
		err = setACL(args[0])
	case verb == "setuid" && len(args) == 1:
		err = os.Chmod(args[0], os.ModeSetuid|0o755)
	case verb == "idle":
		fmt.Printf("uid %d idles with %q\n", os.Getuid(), args)
		time.Sleep(time.Hour)
	default:
		log.Fatal("bad usage")
	}
	cancel()
	if err != nil {
		log.Print(err)
		os.Exit(3)
	}
}

// dial returns a connection that lasts as long as ctx, or the process.
func dial(ctx context.Context, network, address string) (net.Conn, error) {
	dialer := net.Dialer{Control: bindTo(os.Getenv("PROBE_DEVICE"))}
	conn, err := dialer.DialContext(ctx, network, address)
	if err != nil {
		return nil, err
	}
	deadline, _ := ctx.Deadline()
	return conn, conn.SetDeadline(deadline)
}

func converse(ctx context.Context, network, address, text string) error {
	conn, err := dial(ctx, network, address)
	if err != nil {
		return err
	}
	reader := bufio.NewReader(conn)
	printLine := func() error {
		line, err := reader.ReadString('\n')
		fmt.Print(line)
		return err
	}
	if network == "tcp" {
		if err := printLine(); err != nil {
			return err
		}
	}
	if _, err := fmt.Fprintln(conn, text); err != nil {
		return err
	}
	return printLine()
}

func lookUp(ctx context.Context, network, server, name string) error {
	conn, err := dial(ctx, network, server)
	if err != nil {
		return err
	}
	client := dns.Conn{Conn: conn}
	if err := client.WriteMsg(new(dns.Msg).SetQuestion(dns.Fqdn(name), dns.TypeA)); err != nil {
		return err
	}
	reply, err := client.ReadMsg()
	if err != nil {
		return err
	}
	if reply.Rcode != dns.RcodeSuccess {
		return fmt.Errorf("%s: %s", name, dns.RcodeToString[reply.Rcode])
	}
	for _, answer := range reply.Answer {
		if a, ok := answer.(*dns.A); ok {
			fmt.Println(a.A)
		}
	}
	return nil
}

func get(ctx context.Context, url string, authorization []string) error {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return err
	}
	for _, value := range authorization {
		request.Header.Add("Authorization", os.ExpandEnv(value))
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return err
	}
	if _, err = io.Copy(os.Stdout, response.Body); err == nil && response.StatusCode != http.StatusOK {
		return fmt.Errorf("%s: %s", url, response.Status)
	}
	return err
}

func serve(address, text string) error {
	l, err := net.Listen("tcp", address)
	if err != nil {
		return err
	}
	for {
		conn, err := l.Accept()
		if err != nil {
			return err
		}
		go func() {
			fmt.Fprintln(conn, text)
			_, _ = io.Copy(conn, conn) // until the client leaves
			_ = conn.Close()
		}()
	}
}

func assign(prefix string) error {
	addr, err := netlink.ParseAddr(prefix)
	if err != nil {
		return err
	}
	device, err := netlink.LinkByName("eth0")
	if err != nil {
		return err
	}
	return netlink.AddrAdd(device, addr)
}

func addresses() error {
	interfaces, err := net.Interfaces()
	for _, in := range interfaces {
		addrs, _ := in.Addrs() // an interface that has just gone has none
		for _, addr := range addrs {
			fmt.Println(in.Name, addr)
		}
	}
	return err
}
