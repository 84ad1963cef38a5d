package pipeline_test

import (
	"bufio"
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/postern-sandbox/postern/gateway/internal/body"
	"github.com/postern-sandbox/postern/gateway/internal/ca"
	"github.com/postern-sandbox/postern/gateway/internal/core"
	"github.com/postern-sandbox/postern/gateway/internal/dial"
	"github.com/postern-sandbox/postern/gateway/internal/wire"
	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/e2e/mock"
	"github.com/postern-sandbox/postern/internal/pattern"
	"github.com/postern-sandbox/postern/internal/record"
	"github.com/postern-sandbox/postern/internal/refusal"
)

const (
	realKey     = "sk-live/Zq8+Rw&3v=Jx<7LmT0pa9"
	placeholder = "postern-placeholder-key"
	// bound makes api.test an intercepted host.
	bound = "secrets: {KEY: {hosts: [api.test]}}\n"
	// patient bounds each wait, so that a stall fails the test instead of hanging it.
	patient = 20 * time.Second

	maxDocument, maxUpload = body.MaxDocument, body.MaxUpload
)

// world is a gateway with both doors, and a stand-in internet. Its dialer leads
// the addresses that a test has served to loopback, records every attempt, and
// sends nothing anywhere else.
type world struct {
	t       *testing.T
	gateway *core.Gateway
	values  map[string]string
	dir     string
	webCA   *ca.Authority
	roots   *x509.CertPool
	log     lockedBuffer
	// ahead is how far the clock of tokens is ahead of the real one.
	ahead atomic.Int64

	proxy, transparent, dnsUDP, dnsTCP, upstreamDNS string

	mu       sync.Mutex
	served   map[netip.AddrPort]string
	dialled  []netip.AddrPort
	zone     []dns.RR
	asked    []string
	intended map[string]chan netip.AddrPort
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func listen(t *testing.T) net.Listener {
	l := must(net.Listen("tcp", "127.0.0.1:0"))
	t.Cleanup(func() { _ = l.Close() })
	return l
}

// listenBoth finds a port that is free for UDP and TCP.
func listenBoth(t *testing.T) (net.PacketConn, net.Listener) {
	for {
		tcp := listen(t)
		if udp, err := net.ListenPacket("udp", tcp.Addr().String()); err == nil {
			t.Cleanup(func() { _ = udp.Close() })
			return udp, tcp
		}
	}
}

func newWorld(t *testing.T, yaml string) *world {
	t.Parallel()
	return newSerialWorld(t, yaml)
}

func newSerialWorld(t *testing.T, yaml string) *world {
	w := &world{
		t: t, dir: t.TempDir(), values: map[string]string{"KEY": realKey}, roots: x509.NewCertPool(),
		served: map[netip.AddrPort]string{}, intended: map[string]chan netip.AddrPort{},
	}
	w.webCA = must(ca.Open(filepath.Join(w.dir, "web"), time.Now))
	w.addRecords("api.test. 60 A 203.0.113.1", "other.test. 60 A 203.0.113.2", "denied.test. 60 A 203.0.113.3")
	udp, tcp := listenBoth(t)
	w.upstreamDNS = tcp.Addr().String()
	go func() { _ = dns.ActivateAndServe(nil, udp, dns.HandlerFunc(w.answerUpstream)) }()
	go func() { _ = dns.ActivateAndServe(tcp, nil, dns.HandlerFunc(w.answerUpstream)) }()

	w.start(yaml)
	return w
}

func (w *world) now() time.Time { return time.Now().Add(time.Duration(w.ahead.Load())) }

// start runs a gateway on the state of any earlier one.
func (w *world) start(yaml string) {
	t := w.t
	local := &dial.Local{
		Own: []netip.Addr{netip.MustParseAddr("203.0.113.250")}, Ports: []uint16{3128},
		Machine: []netip.Addr{netip.MustParseAddr("172.17.0.1")},
	}
	p := must(core.New(core.Options{StateDir: filepath.Join(w.dir, "state"), Log: &w.log, Local: local, Open: w.open, Now: w.now}))
	w.gateway = p
	w.roots.AppendCertsFromPEM(append(w.webCA.CertificatePEM(), w.gateway.Parts.Authority.CertificatePEM()...))
	w.apply(yaml)

	proxy, transparent := listen(t), listen(t)
	ownUDP, ownTCP := listenBoth(t)
	w.proxy, w.transparent = proxy.Addr().String(), transparent.Addr().String()
	w.dnsUDP, w.dnsTCP = ownUDP.LocalAddr().String(), ownTCP.Addr().String()
	go func() { _ = p.ServeProxy(proxy, "agent", "") }()
	go func() { _ = p.ServeDNS(ownUDP, ownTCP, "agent") }()
	go func() {
		_ = p.ServeTransparent(transparent, "agent", func(conn *net.TCPConn) (netip.AddrPort, error) {
			return <-w.intention(conn.RemoteAddr()), nil
		})
	}()
	t.Cleanup(func() {
		_ = p.Close()
		text := w.log.String()
		for name, value := range w.values {
			if value != "" && strings.Contains(text, strings.Trim(string(must(json.Marshal(value))), `"`)) || value != "" && strings.Contains(text, value) {
				t.Errorf("the log holds the value of %s", name)
			}
		}
		if t.Failed() || strings.Contains(text, "panic") || strings.Contains(text, mock.TokenPrefix) {
			t.Errorf("the log ends:\n%s", text[max(0, len(text)-4000):])
		}
	})
}

func (w *world) setup(yaml string) contract.Setup {
	w.t.Helper()
	if !strings.Contains(yaml, "dns:") {
		yaml += "\ndns: {upstreams: [UPSTREAM]}"
	}
	yaml = "version: 1\nlog: {level: debug}\ntls: {extra_roots: [web/ca.crt]}\n" + strings.ReplaceAll(yaml, "UPSTREAM", `"`+w.upstreamDNS+`"`)
	cfg, err := config.Parse([]byte(yaml), filepath.Join(w.dir, "postern.yaml"))
	if err != nil {
		w.t.Fatal(err)
	}
	// As in a sandbox, the configuration reaches the gateway as JSON.
	var setup contract.Setup
	if err := json.Unmarshal(must(json.Marshal(contract.Setup{Config: must(cfg.Gateway()), Secrets: w.values})), &setup); err != nil {
		w.t.Fatal(err)
	}
	return setup
}

func (w *world) apply(yaml string) {
	w.t.Helper()
	if err := w.gateway.Apply(w.setup(yaml)); err != nil {
		w.t.Fatal(err)
	}
}

func (w *world) addRecords(records ...string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, rr := range records {
		w.zone = append(w.zone, must(dns.NewRR(rr)))
	}
}

// answerUpstream does not follow aliases, as some forwarders do not.
func (w *world) answerUpstream(rw dns.ResponseWriter, query *dns.Msg) {
	w.mu.Lock()
	defer w.mu.Unlock()
	question, reply := query.Question[0], new(dns.Msg).SetRcode(query, dns.RcodeNameError)
	w.asked = append(w.asked, question.Name)
	for _, rr := range w.zone {
		if rr.Header().Name == question.Name {
			reply.Rcode = dns.RcodeSuccess
			if rr.Header().Rrtype == question.Qtype || rr.Header().Rrtype == dns.TypeCNAME {
				reply.Answer = append(reply.Answer, rr)
			}
		}
	}
	if rw.LocalAddr().Network() == "udp" {
		reply.Truncate(1232)
	}
	_ = rw.WriteMsg(reply)
}

func (w *world) open(ctx context.Context, to netip.AddrPort) (net.Conn, error) {
	w.mu.Lock()
	w.dialled = append(w.dialled, to)
	listener, ok := w.served[to]
	w.mu.Unlock()
	switch {
	case !ok:
		return nil, &net.OpError{Op: "dial", Net: "tcp", Err: syscall.ECONNREFUSED}
	case listener == "": // a host that never answers
		<-ctx.Done()
		return nil, ctx.Err()
	}
	return new(net.Dialer).DialContext(ctx, "tcp", listener)
}

func (w *world) dials() []netip.AddrPort {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.Clone(w.dialled)
}

func (w *world) lookups() []string {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.Clone(w.asked)
}

// addressOf reads "name:port" from the zone, without asking the gateway.
func (w *world) addressOf(hostPort string) netip.AddrPort {
	w.mu.Lock()
	defer w.mu.Unlock()
	host, port, _ := net.SplitHostPort(hostPort)
	for _, rr := range w.zone {
		if a, ok := rr.(*dns.A); ok && a.Hdr.Name == host+"." {
			host = a.A.String()
		}
	}
	return netip.MustParseAddrPort(net.JoinHostPort(host, port))
}

func (w *world) route(hostPort, listener string) {
	to := w.addressOf(hostPort)
	w.mu.Lock()
	defer w.mu.Unlock()
	w.served[to] = listener
}

func (w *world) listenAs(hostPort string) net.Listener {
	l := listen(w.t)
	w.route(hostPort, l.Addr().String())
	return l
}

func (w *world) serverTLS(hostPort string, protocols ...string) *tls.Config {
	host, _, _ := net.SplitHostPort(hostPort)
	config := &tls.Config{Certificates: []tls.Certificate{*must(w.webCA.Leaf(must(pattern.ParseHost(host))))}, NextProtos: protocols}
	// crypto/tls lets an HTTP/1 client through to a server that names only h2.
	config.GetConfigForClient = func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
		if slices.Equal(protocols, []string{h2}) && !slices.Contains(hello.SupportedProtos, h2) {
			return &tls.Config{Certificates: config.Certificates, NextProtos: []string{"nothing in common"}}, nil
		}
		return config, nil
	}
	return config
}

// The versions of HTTP, by their ALPN names.
const (
	h1 = "http/1.1"
	h2 = "h2"
)

// serve runs an HTTPS server that speaks these versions, or with none a plain one.
func (w *world) serve(hostPort string, handler http.HandlerFunc, versions ...string) {
	l := w.listenAs(hostPort)
	server := &http.Server{Handler: handler, Protocols: new(http.Protocols), ErrorLog: log.New(io.Discard, "", 0), DisableGeneralOptionsHandler: true}
	server.Protocols.SetHTTP1(true)
	server.Protocols.SetHTTP2(true)
	server.Protocols.SetUnencryptedHTTP2(true)
	if len(versions) > 0 {
		l = tls.NewListener(l, w.serverTLS(hostPort, versions...))
	}
	go func() { _ = server.Serve(l) }()
	w.t.Cleanup(func() { _ = server.Close() })
}

func (w *world) serveRaw(hostPort string, secure bool, handle func(net.Conn)) {
	l := w.listenAs(hostPort)
	if secure {
		l = tls.NewListener(l, w.serverTLS(hostPort))
	}
	go func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			go func() {
				defer func() { _ = conn.Close() }()
				_ = conn.SetDeadline(time.Now().Add(patient))
				handle(conn)
			}()
		}
	}()
}

func (w *world) intention(client net.Addr) chan netip.AddrPort {
	w.mu.Lock()
	defer w.mu.Unlock()
	// Whichever side comes second takes the entry out, as ports are used again.
	if known, ok := w.intended[client.String()]; ok {
		delete(w.intended, client.String())
		return known
	}
	w.intended[client.String()] = make(chan netip.AddrPort, 1)
	return w.intended[client.String()]
}

func (w *world) query(name string, qtype uint16) *dns.Msg {
	return must(dns.Exchange(new(dns.Msg).SetQuestion(dns.Fqdn(name), qtype).SetEdns0(1232, false), w.dnsUDP))
}

// door is a way to a server.
type door string

const (
	direct      door = "direct"
	transparent door = "transparent"
	explicit    door = "proxy"
)

func eachDoor(t *testing.T, test func(*testing.T, door)) {
	t.Parallel()
	for _, d := range []door{transparent, explicit} {
		t.Run(string(d), func(t *testing.T) { test(t, d) })
	}
}

// eachLeg runs test at both doors, with each version of HTTP on each leg.
func eachLeg(t *testing.T, test func(t *testing.T, d door, client, origin string)) {
	eachDoor(t, func(t *testing.T, d door) {
		t.Parallel()
		for _, client := range []string{h1, h2} {
			for _, origin := range []string{h1, h2} {
				t.Run(strings.ReplaceAll(client+" to "+origin, "/", ""), func(t *testing.T) { test(t, d, client, origin) })
			}
		}
	})
}

func (w *world) dial(d door, hostPort string) (net.Conn, error) {
	switch d {
	case direct:
		return w.open(context.Background(), w.addressOf(hostPort))
	case explicit:
		conn := must(net.Dial("tcp", w.proxy))
		_, _ = fmt.Fprintf(conn, "CONNECT %s HTTP/1.1\r\nHost: %[1]s\r\n\r\n", hostPort)
		answer := make([]byte, len("HTTP/1.1 200 Connection established\r\n\r\n"))
		if _, err := io.ReadFull(conn, answer); err != nil || !bytes.HasPrefix(answer, []byte("HTTP/1.1 200")) {
			return nil, fmt.Errorf("CONNECT got %q: %w", answer, err)
		}
		return conn, nil
	}
	host, port, _ := net.SplitHostPort(hostPort)
	if _, err := netip.ParseAddr(host); err != nil {
		host = "203.0.113.99" // where a client with a stale answer would go
		for _, rr := range w.query(hostPort[:len(hostPort)-len(port)-1], dns.TypeA).Answer {
			if a, ok := rr.(*dns.A); ok {
				host = a.A.String()
			}
		}
	}
	conn := must(net.Dial("tcp", w.transparent))
	w.intention(conn.LocalAddr()) <- netip.MustParseAddrPort(net.JoinHostPort(host, port))
	return conn, nil
}

// connect returns a connection that the test's end closes.
func (w *world) connect(d door, hostPort string) net.Conn {
	conn := must(w.dial(d, hostPort))
	_ = conn.SetDeadline(time.Now().Add(patient))
	w.t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func (w *world) connectTLS(d door, hostPort string) *tls.Conn {
	host, _, _ := net.SplitHostPort(hostPort)
	return tls.Client(w.connect(d, hostPort), &tls.Config{RootCAs: w.roots, ServerName: host})
}

// client follows no redirect, and asks for no compression.
func (w *world) client(d door, version string) *http.Client {
	transport := &http.Transport{
		DialContext:     func(_ context.Context, _, hostPort string) (net.Conn, error) { return w.dial(d, hostPort) },
		TLSClientConfig: &tls.Config{RootCAs: w.roots}, Protocols: new(http.Protocols),
		DisableCompression: true, ExpectContinueTimeout: patient,
	}
	if version == h2 {
		transport.MaxConnsPerHost = 1 // or requests that start together each make a connection
	}
	transport.Protocols.SetHTTP1(version == h1)
	transport.Protocols.SetHTTP2(version == h2)
	transport.Protocols.SetUnencryptedHTTP2(version == h2)
	w.t.Cleanup(transport.CloseIdleConnections)
	return &http.Client{Transport: transport, Timeout: 3 * patient, CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}
}

// request takes header lines such as "Name: value".
func request(method, url, body string, header ...string) *http.Request {
	req := must(http.NewRequest(method, url, strings.NewReader(body)))
	for _, line := range header {
		name, value, _ := strings.Cut(line, ": ")
		req.Header.Add(name, value)
	}
	return req
}

type reply struct {
	*http.Response
	body string
	err  error // of reading the body
}

func (r reply) code() refusal.Code { return refusal.Code(r.Header.Get(refusal.Header)) }

func (w *world) do(client *http.Client, req *http.Request) reply {
	w.t.Helper()
	resp, err := client.Do(req)
	if err != nil {
		w.t.Fatal(err)
	}
	defer func() { _ = resp.Body.Close() }()
	body, err := io.ReadAll(resp.Body)
	return reply{resp, string(body), err}
}

func (w *world) get(d door, url string, header ...string) reply {
	w.t.Helper()
	return w.do(w.client(d, h1), request(http.MethodGet, url, "", header...))
}

// send writes raw text, and reads one response.
func (w *world) send(conn net.Conn, raw string) reply {
	w.t.Helper()
	go func() { _, _ = io.WriteString(conn, raw) }()
	resp, err := http.ReadResponse(bufio.NewReader(conn), nil)
	if err != nil {
		w.t.Fatal(err)
	}
	defer func() { _ = resp.Body.Close() }()
	body, err := io.ReadAll(resp.Body)
	return reply{resp, string(body), err}
}

func (w *world) wantRefusal(got reply, status int, code refusal.Code, mentions ...string) {
	w.t.Helper()
	var body struct{ Error refusal.Refusal }
	_ = json.Unmarshal([]byte(got.body), &body)
	if got.StatusCode != status || got.code() != code || body.Error.Code != code || body.Error.Message == "" || body.Error.Remediation == "" {
		w.t.Errorf("got %d %s %s, want %d %s with a message and a remediation", got.StatusCode, got.code(), got.body, status, code)
	}
	if passesLater := status == http.StatusTooManyRequests || status == http.StatusServiceUnavailable; passesLater && got.Header.Get("Retry-After") == "" {
		w.t.Errorf("the refusal %s has no Retry-After", got.body)
	}
	for _, text := range mentions {
		if !strings.Contains(body.Error.Message+body.Error.Remediation, text) {
			w.t.Errorf("the refusal %s does not mention %q", got.body, text)
		}
	}
}

type event = record.Line

// event waits for the first event that matches.
func (w *world) event(matches func(event) bool) (found event) {
	w.t.Helper()
	eventually(w.t, "the event is logged", func() bool {
		for line := range strings.Lines(w.log.String()) {
			found = record.ParseLine([]byte(line))
			if found.IsEvent() && matches(found) {
				return true
			}
		}
		return false
	})
	return found
}

func (w *world) eventWith(code refusal.Code) event {
	w.t.Helper()
	return w.event(func(e event) bool { return e.Code == code && e.Kind != "dns" })
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patient); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("waited in vain until %s", what)
		}
	}
}

func receive[T any](t *testing.T, what string, from <-chan T) (value T) {
	t.Helper()
	select {
	case value = <-from:
	case <-time.After(patient):
		t.Fatalf("waited in vain for %s", what)
	}
	return value
}

func wantText(t *testing.T, r io.Reader, want string) {
	t.Helper()
	got := make([]byte, len(want))
	if n, err := io.ReadFull(r, got); string(got[:n]) != want {
		t.Fatalf("read %q (%v), want %q", got[:n], err, want)
	}
}

func wantClosed(t *testing.T, conn net.Conn) {
	t.Helper()
	if got, err := io.ReadAll(conn); len(got) > 0 || os.IsTimeout(err) {
		t.Fatalf("read %q (%v), want the connection closed", got, err)
	}
}

func say(text string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, text) }
}

func flush(w http.ResponseWriter, text string) {
	_, _ = io.WriteString(w, text)
	_ = http.NewResponseController(w).Flush()
}

func echoBack(conn net.Conn) {
	_, _ = io.Copy(conn, conn)
	wire.CloseWrite(conn)
}

type lockedBuffer struct {
	mu      sync.Mutex
	text    strings.Builder
	discard atomic.Bool
}

func (b *lockedBuffer) Write(p []byte) (int, error) {
	if b.discard.Load() {
		return len(p), nil
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *lockedBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.String()
}

func tracingReuse(req *http.Request) (*http.Request, *bool) {
	reused := new(bool)
	trace := &httptrace.ClientTrace{GotConn: func(info httptrace.GotConnInfo) { *reused = info.Reused }}
	return req.WithContext(httptrace.WithClientTrace(req.Context(), trace)), reused
}
