package pipeline

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"time"

	"github.com/elazarl/goproxy"
	"github.com/miekg/dns"
	"golang.org/x/net/netutil"

	"github.com/postern-sandbox/postern/gateway/internal/wire"
	"github.com/postern-sandbox/postern/internal/pattern"
	"github.com/postern-sandbox/postern/internal/policy"
	"github.com/postern-sandbox/postern/internal/refusal"
)

const (
	maxDNSConnections = 256
	// maxConnectHead fits in the memory that each connection has.
	maxConnectHead = 32 << 10
)

// ServeTransparent serves the connections that the firewall redirected from peer.
func (p *Pipeline) ServeTransparent(l net.Listener, peer string, originalDst func(*net.TCPConn) (netip.AddrPort, error)) error {
	return p.accept(l, peer, func(c *connection, refused *refusal.Refusal) {
		socket, _ := c.conn.NetConn().(*net.TCPConn)
		to, err := originalDst(socket)
		if err != nil {
			p.parts.Log.Warn("a connection has no original destination", "peer", peer, "error", err)
			return
		}
		c.serve(c.nameByAnswer(to), refused)
	})
}

// ServeDNS answers peer's queries.
func (p *Pipeline) ServeDNS(udp net.PacketConn, tcp net.Listener, peer string) error {
	handler := dns.HandlerFunc(func(w dns.ResponseWriter, query *dns.Msg) {
		p.Current().Nameserver.Answer(p.ctx, peer, w, query)
	})
	closeBoth := func() { _, _ = udp.Close(), tcp.Close() }
	defer context.AfterFunc(p.ctx, closeBoth)()
	defer closeBoth()
	failed := make(chan error, 2)
	for _, server := range []*dns.Server{
		{PacketConn: udp, Handler: handler, UDPSize: dns.DefaultMsgSize},
		{Listener: netutil.LimitListener(tcp, maxDNSConnections), Handler: handler},
	} {
		go func() { failed <- server.ActivateAndServe() }()
	}
	if err := <-failed; p.ctx.Err() == nil {
		return err
	}
	return nil
}

// ServeProxy serves clients that were told to use an HTTP proxy. Unless token is "", each connection must start with it.
func (p *Pipeline) ServeProxy(l net.Listener, peer, token string) error {
	return p.accept(l, peer, func(c *connection, refused *refusal.Refusal) {
		deadline := time.Now().Add(c.timeout)
		if token != "" && !c.authenticate(token, deadline) {
			return
		}
		const connect = "CONNECT "
		for len(c.first) < len(connect) {
			if c.readMore(deadline) != nil {
				return
			}
		}
		if !bytes.HasPrefix(c.first, []byte(connect)) {
			c.serveRequests(c.ctx, c.replayed(), false, &session{connection: c, explicit: true, refused: refused})
			return
		}
		authority, err := c.readConnect(deadline)
		if err != nil {
			return
		}
		host, port, err := pattern.ParseAuthority(authority)
		if err != nil {
			refused = cmp.Or(refused, policy.InvalidHost(err))
			host = pattern.Host{Name: authority}
		}
		c.serve(policy.Destination{Host: host, Port: cmp.Or(port, 443)}, refused)
	})
}

// readConnect has goproxy take a CONNECT request and hand its tunnel over. goproxy
// is shown the head alone, since it would drop what a client sends right behind it.
func (c *connection) readConnect(deadline time.Time) (authority string, err error) {
	end, err := c.readHead(deadline)
	if err != nil {
		return "", err
	}
	listener := wire.NewOneConn(wire.ReadingFrom(c.conn, bytes.NewReader(c.first[:end])))
	c.first = c.first[end:]
	errorLog := slog.NewLogLogger(c.p.parts.Log.Handler(), slog.LevelDebug)
	door := &goproxy.ProxyHttpServer{Logger: errorLog}
	door.OnRequest().HandleConnectFunc(func(host string, _ *goproxy.ProxyCtx) (*goproxy.ConnectAction, string) {
		return &goproxy.ConnectAction{Action: goproxy.ConnectHijack, Hijack: func(r *http.Request, _ net.Conn, _ *goproxy.ProxyCtx) {
			authority = r.URL.Host
			_ = listener.Close()
		}}, host
	})
	_ = (&http.Server{Handler: door, ErrorLog: errorLog, ConnState: listener.CloseWhenDone}).Serve(listener)
	if authority == "" {
		return "", errors.New("the CONNECT request is malformed")
	}
	// Even a refused tunnel opens: clients show a refusal inside it, and hide one here.
	_, err = io.WriteString(c.conn, "HTTP/1.1 200 Connection established\r\n\r\n")
	return authority, err
}

// readHead reads until c.first holds a whole HTTP head, and returns its length.
func (c *connection) readHead(deadline time.Time) (int, error) {
	end := headEnd(c.first)
	for ; end < 0; end = headEnd(c.first) {
		if len(c.first) > maxConnectHead {
			return 0, wire.ErrHeadTooLarge
		}
		if err := c.readMore(deadline); err != nil {
			return 0, err
		}
	}
	return end, nil
}

// headEnd returns the length of the HTTP head at the start of data, or -1.
func headEnd(data []byte) int {
	length := 0
	for line := range bytes.Lines(data) {
		length += len(line)
		if string(line) == "\r\n" || string(line) == "\n" {
			return length
		}
	}
	return -1
}
