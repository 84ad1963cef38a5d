// Package upstream sends requests to servers, in the client's version of HTTP where
// they have it, and keeps their connections for the next.
package upstream

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/postern-sandbox/postern/gateway/internal/budget"
	"github.com/postern-sandbox/postern/gateway/internal/dial"
	"github.com/postern-sandbox/postern/gateway/internal/wire"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// Client sends requests under one configuration. It is safe for concurrent use.
type Client struct {
	dialer   *dial.Dialer
	roots    *x509.CertPool
	sessions tls.ClientSessionCache
	pool     *pool
	memory   *budget.Budget
}

// New returns a client that verifies every server against roots.
func New(dialer *dial.Dialer, roots *x509.CertPool, memory *budget.Budget) *Client {
	return &Client{dialer: dialer, roots: roots, memory: memory, sessions: tls.NewLRUClientSessionCache(256), pool: newPool()}
}

// Close drops the idle connections, and those that requests in flight give back.
func (c *Client) Close() { c.pool.close() }

// Trip is one request on its way.
type Trip struct {
	Route   dial.Route
	Secure  bool
	Request *wire.Request
	// Interim gets each 1xx response.
	Interim func(*wire.Response)
	// Sending is called before any of the request leaves, and again before each retry.
	// With a refusal, nothing is sent.
	Sending func() *refusal.Refusal

	onlyHTTP1 bool // since the server said so
}

// viaProxy reports whether the request is handed to the proxy whole. Proxies seldom
// allow a tunnel to port 80.
func (t Trip) viaProxy() bool {
	return t.Route.Proxied && !t.Route.Pinned && !t.Secure && t.Request.Upgrade == "" && t.Request.Version < 20
}

// mayUseHTTP2 is false for an upgrade, which only HTTP/1 has. Without TLS nothing
// is negotiated, and the client's version is kept.
func (t Trip) mayUseHTTP2() bool {
	return !t.onlyHTTP1 && (t.Secure && t.Request.Upgrade == "" || t.Request.Version == 20)
}

// prefersHTTP1 spares a request the translation, which respells its headers.
func (t Trip) prefersHTTP1() bool { return t.onlyHTTP1 || t.Request.Version < 20 }

func (t Trip) mayUseHTTP1() bool { return t.Secure || t.Request.Version < 20 }

func (t Trip) key(addr netip.Addr) origin {
	return origin{dest: t.Route.Dest.At(addr), secure: t.Secure, viaProxy: t.viaProxy(), forHTTP1: t.prefersHTTP1()}
}

// Send returns the server's response, which must be closed.
func (c *Client) Send(ctx context.Context, trip Trip) (*wire.Response, *refusal.Refusal) {
	resp, err := c.send(ctx, trip)
	if err != nil && wire.WantsHTTP1(err) && trip.Secure && trip.Request.Body == nil {
		trip.onlyHTTP1 = true
		resp, err = c.send(ctx, trip)
	}
	if err != nil {
		return nil, dial.Failure(trip.Route.Dest, err)
	}
	if trip.viaProxy() && resp.Status == http.StatusProxyAuthRequired {
		resp.Close()
		return nil, c.dialer.Proxy.Failure(trip.Route.Dest, errors.New("it answered 407 Proxy Authentication Required"))
	}
	return resp, nil
}

func (c *Client) send(ctx context.Context, trip Trip) (*wire.Response, error) {
	req := *trip.Request
	trip.Request = &req
	if trip.viaProxy() {
		req.Target = "http://" + strings.TrimSuffix(trip.Route.Dest.String(), ":80") + req.Target
		if authorization := c.dialer.Proxy.Authorization; authorization != "" {
			req.Header = append(slices.Clip(req.Header), wire.Field{Name: "Proxy-Authorization", Value: authorization})
		}
	}
	body := &watchedBody{Reader: req.Body}
	if req.Body != nil {
		req.Body = body
	}
	for _, addr := range trip.Route.Addrs {
		key := trip.key(addr)
		if shared := c.pool.shared(key); shared != nil && trip.mayUseHTTP2() {
			resp, err := trip.over2(ctx, shared)
			if !errors.As(err, new(redialError)) || body.touched.Load() {
				return resp, err
			}
			c.pool.unshare(key)
		} else if !trip.mayUseHTTP1() {
			continue
		} else if conn := c.pool.take(key); conn != nil {
			resp, err := trip.over1(ctx, conn, func() { c.pool.put(key, conn) })
			// The server may have closed the idle connection just then.
			if !errors.Is(err, wire.ErrNoAnswer) || req.Body != nil || !slices.Contains(safeMethods, req.Method) {
				return resp, err
			}
			break
		}
	}
	return c.sendOnNew(ctx, trip)
}

func (t Trip) over1(ctx context.Context, conn *wire.Conn1, reuse func()) (*wire.Response, error) {
	if r := t.Sending(); r != nil {
		reuse()
		return nil, r
	}
	return conn.RoundTrip(ctx, t.Request, t.Interim, reuse)
}

func (t Trip) over2(ctx context.Context, client *wire.Client2) (*wire.Response, error) {
	if r := t.Sending(); r != nil {
		return nil, r
	}
	return client.RoundTrip(ctx, t.Request, t.Interim)
}

var safeMethods = []string{http.MethodGet, http.MethodHead, http.MethodOptions}

type watchedBody struct {
	io.Reader
	touched atomic.Bool
}

func (b *watchedBody) Read(p []byte) (int, error) {
	b.touched.Store(true)
	return b.Reader.Read(p)
}

func (c *Client) sendOnNew(ctx context.Context, trip Trip) (*wire.Response, error) {
	// Of the requests that could share an HTTP/2 connection, one dials and the others wait.
	dialled := func() {}
	if !trip.prefersHTTP1() {
		dialled = c.pool.awaitDial(ctx, trip.key(trip.Route.Addrs[0]))
		for _, addr := range trip.Route.Addrs {
			if shared := c.pool.shared(trip.key(addr)); shared != nil {
				dialled()
				return trip.over2(ctx, shared)
			}
		}
	}
	conn, addr, http2, err := c.connect(ctx, trip)
	key := trip.key(addr)
	if err == nil && http2 {
		trip.Route.Addrs = []netip.Addr{addr}
		shared := c.pool.share(key, c.newShared(trip, conn))
		dialled()
		return trip.over2(ctx, shared)
	}
	dialled()
	if err != nil {
		return nil, err
	}
	single := wire.NewConn1(conn)
	return trip.over1(ctx, single, func() { c.pool.put(key, single) })
}

// connect has verified the server before anything of the request is sent.
func (c *Client) connect(ctx context.Context, trip Trip) (conn net.Conn, addr netip.Addr, http2 bool, err error) {
	if trip.viaProxy() {
		if conn, err = c.dialer.DialProxy(ctx); err != nil {
			err = c.dialer.Proxy.Failure(trip.Route.Dest, err)
		}
		return conn, trip.Route.Addrs[0], false, err
	}
	if !trip.prefersHTTP1() {
		return c.offer(ctx, trip, "h2", "http/1.1")
	}
	conn, addr, http2, err = c.offer(ctx, trip, "http/1.1")
	if noCommonProtocol(err) && trip.mayUseHTTP2() {
		return c.offer(ctx, trip, "h2")
	}
	return conn, addr, http2, err
}

func noCommonProtocol(err error) bool {
	const noApplicationProtocol = tls.AlertError(120)
	var alert *net.OpError
	return errors.As(err, &alert) && alert.Err.Error() == noApplicationProtocol.Error()
}

func (c *Client) offer(ctx context.Context, trip Trip, protocols ...string) (conn net.Conn, addr netip.Addr, http2 bool, err error) {
	conn, addr, failure := c.dialer.Dial(ctx, trip.Route)
	if failure != nil {
		return nil, addr, false, failure
	}
	if !trip.Secure {
		return conn, addr, !trip.mayUseHTTP1(), nil
	}
	config := &tls.Config{RootCAs: c.roots, ServerName: trip.Route.Dest.Host.String(), ClientSessionCache: c.sessions, NextProtos: protocols}
	ctx, cancel := context.WithTimeout(ctx, c.dialer.Timeout)
	defer cancel()
	secure := tls.Client(wire.Batching(conn), config)
	if err := secure.HandshakeContext(ctx); err != nil {
		_ = conn.Close()
		return nil, addr, false, err
	}
	return secure, addr, secure.ConnectionState().NegotiatedProtocol == "h2", nil
}

// redialError says that an HTTP/2 server could not be reached again as before.
type redialError struct{ error }

func (e redialError) Unwrap() error { return e.error }

// handoverTimeout closes a new connection that its request gave up on.
const handoverTimeout = 5 * time.Second

// newShared returns an HTTP/2 client that starts on first, and dials the same
// address when it needs more.
func (c *Client) newShared(trip Trip, first net.Conn) *wire.Client2 {
	trip = Trip{Route: trip.Route, Secure: trip.Secure, Request: &wire.Request{Version: 20}}
	unused := time.AfterFunc(handoverTimeout, func() { _ = first.Close() })
	return wire.NewClient2(trip.Secure, idleTimeout, c.memory, func(ctx context.Context) (net.Conn, error) {
		if unused.Stop() {
			return first, nil
		}
		conn, _, http2, err := c.connect(ctx, trip)
		if err == nil && !http2 {
			_ = conn.Close()
			err = errors.New("it no longer speaks HTTP/2")
		}
		if err != nil {
			return nil, redialError{err}
		}
		return conn, nil
	})
}
