package dial

import (
	"bufio"
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/pattern"
	"github.com/postern-sandbox/postern/internal/policy"
	"github.com/postern-sandbox/postern/internal/refusal"
)

const maxProxyHead = 64 << 10

// Proxy is egress.proxy, compiled.
type Proxy struct {
	dest policy.Destination
	tls  *tls.Config // nil for an http proxy
	// Authorization is the value of Proxy-Authorization, or "".
	Authorization string
	except        pattern.Index[pattern.Target]
	// unanswered holds the names that the gateway's own DNS last failed on.
	unanswered *lru.Cache[string, time.Time]
}

// NewProxy compiles spec, and returns nil for nil.
func NewProxy(spec *gatewayconf.Proxy, password string, roots *x509.CertPool) (*Proxy, error) {
	if spec == nil {
		return nil, nil
	}
	scheme, authority, _ := strings.Cut(spec.URL, "://")
	host, port, err := pattern.ParseAuthority(authority)
	if err != nil {
		return nil, err
	}
	p := &Proxy{dest: policy.Destination{Host: host, Port: cmp.Or(port, 80)}}
	if scheme == "https" {
		p.dest.Port, p.tls = cmp.Or(port, 443), &tls.Config{RootCAs: roots, ServerName: host.String()}
	}
	if spec.Username != "" {
		p.Authorization = "Basic " + base64.StdEncoding.EncodeToString([]byte(spec.Username+":"+password))
	}
	for _, text := range spec.Except {
		target, err := pattern.ParseTarget(text)
		if err != nil {
			return nil, err
		}
		p.except.Add(target, target)
	}
	p.unanswered, err = lru.New[string, time.Time](1024)
	return p, err
}

// Takes reports whether traffic to dest goes through the proxy, which may be nil.
func (p *Proxy) Takes(dest policy.Destination) bool {
	return p != nil && dest.Host.Name != policy.HostMachine &&
		!slices.ContainsFunc(p.except.Lookup(dest.Host), func(t pattern.Target) bool { return t.Port == 0 || t.Port == dest.Port })
}

// Failure names what went wrong with the proxy.
func (p *Proxy) Failure(dest policy.Destination, cause error) *refusal.Refusal {
	return &refusal.Refusal{
		Code:        refusal.UpstreamProxy,
		Message:     fmt.Sprintf("the proxy at %s did not lead to %s: %v", p.dest, dest, cause),
		Remediation: "Ask the operator to check egress.proxy: its address, its credentials, and whether it allows this host",
	}
}

// DialProxy connects to the proxy itself. The operator chose it, so it may be private.
func (d *Dialer) DialProxy(ctx context.Context) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, d.Timeout)
	defer cancel()
	dest := d.Proxy.dest
	addrs := []netip.Addr{dest.Host.Addr}
	if dest.Host.Name != "" {
		var err error
		if addrs, err = d.Resolver.Addrs(ctx, dest.Host.Name); err != nil {
			return nil, err
		}
	}
	if slices.ContainsFunc(addrs, func(addr netip.Addr) bool { return d.Classify(addr) == policy.Forbidden }) {
		return nil, errors.New("its address is one that is never reachable")
	}
	conn, _, err := d.first(ctx, addrs, dest.Port)
	if err != nil || d.Proxy.tls == nil {
		return conn, err
	}
	secure := tls.Client(conn, d.Proxy.tls)
	if err := secure.HandshakeContext(ctx); err != nil {
		_ = conn.Close()
		return nil, err
	}
	return secure, nil
}

func (d *Dialer) tunnel(ctx context.Context, route Route) (net.Conn, *refusal.Refusal) {
	conn, err := d.DialProxy(ctx)
	if err != nil {
		return nil, d.Proxy.Failure(route.Dest, err)
	}
	authority := route.Dest.String()
	if route.Pinned {
		authority = netip.AddrPortFrom(route.Addrs[0], route.Dest.Port).String()
	}
	stop := context.AfterFunc(ctx, func() { _ = conn.Close() })
	err = d.Proxy.connect(conn, authority)
	if !stop() {
		err = context.Cause(ctx)
	}
	if err != nil {
		_ = conn.Close()
		return nil, d.Proxy.Failure(route.Dest, err)
	}
	return conn, nil
}

func (p *Proxy) connect(conn net.Conn, authority string) error {
	head := fmt.Sprintf("CONNECT %s HTTP/1.1\r\nHost: %[1]s\r\n", authority)
	if p.Authorization != "" {
		head += "Proxy-Authorization: " + p.Authorization + "\r\n"
	}
	if _, err := io.WriteString(conn, head+"\r\n"); err != nil {
		return err
	}
	// The server's banner may follow at once, and must stay in the connection.
	unbuffered := bufio.NewReader(byteByByte{io.LimitReader(conn, maxProxyHead)})
	resp, err := http.ReadResponse(unbuffered, &http.Request{Method: http.MethodConnect}) //nolint:bodyclose // the body is the tunnel
	if err == nil && resp.StatusCode/100 != 2 {
		err = fmt.Errorf("it answered %d %s", resp.StatusCode, http.StatusText(resp.StatusCode))
	}
	return err
}

type byteByByte struct{ io.Reader }

func (b byteByByte) Read(p []byte) (int, error) { return b.Reader.Read(p[:min(len(p), 1)]) }
