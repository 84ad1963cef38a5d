// Testhost stands in for the whole internet: every name resolves to it, and it
// has a certificate for each. It prints an e2e.Record of all that it receives.
//
//	testhost ADDRESS
//
// The address is its own IPv4 address, which its DNS server answers with.
package main

import (
	"bufio"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/netip"
	"os"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/postern-sandbox/postern/internal/e2e"
)

func main() {
	if len(os.Args) != 2 {
		log.Fatal("usage: testhost ADDRESS")
	}
	addr := must(netip.ParseAddr(os.Args[1]))
	names, ca := nameserver{addr}, newAuthority(addr)
	web := &http.Server{Handler: newSite(), TLSConfig: &tls.Config{GetCertificate: ca.certificate}}

	failed := make(chan error)
	onTCP := func(port int, serve func(net.Listener) error) {
		l := must(net.ListenTCP("tcp", &net.TCPAddr{Port: port}))
		go func() { failed <- serve(l) }()
	}
	onUDP := func(port int, serve func(net.PacketConn) error) {
		conn := must(net.ListenUDP("udp", &net.UDPAddr{Port: port}))
		go func() { failed <- serve(conn) }()
	}
	onTCP(53, func(l net.Listener) error { return dns.ActivateAndServe(l, nil, names) })
	onUDP(53, func(conn net.PacketConn) error { return dns.ActivateAndServe(nil, conn, names) })
	onTCP(80, (&http.Server{Handler: web.Handler}).Serve)
	onTCP(443, func(l net.Listener) error { return web.ServeTLS(l, "", "") })
	onTCP(e2e.SSHPort, serveSSH)
	onTCP(e2e.BannerPort, serveBanner)
	onUDP(443, serveEcho)
	onUDP(e2e.EchoPort, serveEcho)

	record(e2e.Record{Kind: e2e.Ready, Data: ca.pem()})
	log.Fatal(<-failed)
}

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

// records keeps the lines of concurrent writers apart.
var records = log.New(os.Stdout, "", 0)

func record(r e2e.Record) { records.Printf("%s", must(json.Marshal(r))) }

func sender(remote string) netip.Addr { return netip.MustParseAddrPort(remote).Addr().Unmap() }

// serveEach gives each connection a minute with serve.
func serveEach(l net.Listener, serve func(net.Conn)) error {
	for {
		conn, err := l.Accept()
		if err != nil {
			return err
		}
		go func() {
			defer func() { _ = conn.Close() }()
			_ = conn.SetDeadline(time.Now().Add(time.Minute))
			serve(conn)
		}()
	}
}

func serveBanner(l net.Listener) error {
	return serveEach(l, func(conn net.Conn) {
		fmt.Fprintln(conn, e2e.Banner)
		line, _ := bufio.NewReader(io.LimitReader(conn, 4096)).ReadString('\n')
		record(e2e.Record{Kind: e2e.TCP, From: sender(conn.RemoteAddr().String()), Data: strings.TrimSpace(line)})
		fmt.Fprint(conn, line)
	})
}

func serveEcho(conn net.PacketConn) error {
	for buffer := make([]byte, 4096); ; {
		n, from, err := conn.ReadFrom(buffer)
		if err != nil {
			return err
		}
		record(e2e.Record{Kind: e2e.UDP, From: sender(from.String()), Data: strings.TrimSpace(string(buffer[:n]))})
		_, _ = conn.WriteTo(buffer[:n], from) // the client will miss it
	}
}

// nameserver answers every name with one address, but those that start with "missing.".
type nameserver struct{ addr netip.Addr }

func (s nameserver) ServeDNS(w dns.ResponseWriter, query *dns.Msg) {
	question := query.Question[0] // the server takes only queries with exactly one
	name := strings.ToLower(strings.TrimSuffix(question.Name, "."))
	record(e2e.Record{
		Kind: e2e.DNS, From: sender(w.RemoteAddr().String()), Proto: w.RemoteAddr().Network(),
		Host: name, Data: dns.Type(question.Qtype).String(),
	})
	reply := new(dns.Msg).SetReply(query)
	reply.RecursionAvailable = true
	if strings.HasPrefix(name, "missing.") {
		reply.Rcode = dns.RcodeNameError
	} else if question.Qtype == dns.TypeA {
		header := dns.RR_Header{Name: question.Name, Rrtype: dns.TypeA, Class: dns.ClassINET, Ttl: 60}
		reply.Answer = []dns.RR{&dns.A{Hdr: header, A: s.addr.AsSlice()}}
	}
	furnish(w, reply)
	_ = w.WriteMsg(reply) // the client asks again
}
