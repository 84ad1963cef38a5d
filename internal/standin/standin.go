// Package standin plays the internet for the demo: an HTTPS server that echoes
// the credential it is sent, and a name server that knows no name. It records all
// that reaches it, since the gateway masks what it would tell the client.
package standin

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/miekg/dns"
	"golang.org/x/sync/errgroup"
)

// Verb is the argument that makes the postern binary the stand-in.
const Verb = "stand-in"

// Setup is what the stand-in reads, as JSON, on its standard input.
type Setup struct {
	// HTTPS and DNS are the addresses to listen on.
	HTTPS, DNS string
	// Certificate and Key are PEM text.
	Certificate, Key []byte
}

// Kind says what a Record tells of.
type Kind string

// The kinds of Record. Ready comes first, and once.
const (
	Ready      Kind = "ready"
	Connection Kind = "connection"
	Request    Kind = "request"
	Query      Kind = "query"
)

// Record is one line of the stand-in's output.
type Record struct {
	Kind Kind `json:"kind"`
	// HTTPS and DNS are the addresses that a ready stand-in listens on.
	HTTPS string `json:"https,omitempty"`
	DNS   string `json:"dns,omitempty"`
	// From is the client's address, without its port.
	From          string `json:"from,omitempty"`
	Host          string `json:"host,omitempty"`
	Authorization string `json:"authorization,omitempty"`
}

// Echo is the body of every response.
type Echo struct {
	YouSent string `json:"you_sent"`
}

// Main runs the stand-in on the process's streams and returns its exit status.
func Main(stdin io.Reader, stdout, stderr io.Writer) int {
	if err := Serve(stdin, stdout); err != nil {
		fmt.Fprintf(stderr, "postern %s: %v\n", Verb, err)
		return 1
	}
	return 0
}

// Serve reads a Setup from in and writes Records to out. It serves until in ends,
// so that it cannot outlive the process that started it.
func Serve(in io.Reader, out io.Writer) error {
	var setup Setup
	if err := json.NewDecoder(in).Decode(&setup); err != nil {
		return fmt.Errorf("reading the setup that `postern demo` sends: %w", err)
	}
	certificate, err := tls.X509KeyPair(setup.Certificate, setup.Key)
	if err != nil {
		return err
	}
	listener, err := net.Listen("tcp", setup.HTTPS)
	if err != nil {
		return err
	}
	defer func() { _ = listener.Close() }()
	packets, err := net.ListenPacket("udp", setup.DNS)
	if err != nil {
		return err
	}

	s := &server{out: json.NewEncoder(out)}
	s.record(Record{Kind: Ready, HTTPS: listener.Addr().String(), DNS: packets.LocalAddr().String()})
	web := &http.Server{
		Handler: s, ConnState: s.noteConnection, ReadHeaderTimeout: time.Minute,
		TLSConfig: &tls.Config{Certificates: []tls.Certificate{certificate}},
	}
	ctx, inputEnded := context.WithCancel(context.Background())
	go func() {
		_, _ = io.Copy(io.Discard, in) // an error ends the input too
		inputEnded()
	}()
	group, serving := errgroup.WithContext(ctx)
	context.AfterFunc(serving, func() { _, _ = web.Close(), packets.Close() })
	group.Go(func() error { return web.ServeTLS(listener, "", "") })
	group.Go((&dns.Server{PacketConn: packets, Handler: s}).ActivateAndServe)
	if err := group.Wait(); ctx.Err() == nil {
		return errors.Join(errors.New("stopped serving"), err)
	}
	return nil
}

type server struct {
	mu  sync.Mutex // guards out
	out *json.Encoder
}

func (s *server) record(r Record) {
	s.mu.Lock()
	defer s.mu.Unlock()
	_ = s.out.Encode(r) // it fails only when the reader has gone
}

func (s *server) noteConnection(conn net.Conn, state http.ConnState) {
	if state == http.StateNew {
		s.record(Record{Kind: Connection, From: withoutPort(conn.RemoteAddr().String())})
	}
}

func (s *server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	sent := r.Header.Get("Authorization")
	s.record(Record{Kind: Request, From: withoutPort(r.RemoteAddr), Host: withoutPort(r.Host), Authorization: sent})
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(Echo{YouSent: sent})
}

func (s *server) ServeDNS(w dns.ResponseWriter, query *dns.Msg) {
	for _, question := range query.Question {
		s.record(Record{Kind: Query, From: withoutPort(w.RemoteAddr().String()), Host: question.Name})
	}
	_ = w.WriteMsg(new(dns.Msg).SetRcode(query, dns.RcodeNameError))
}

func withoutPort(address string) string {
	if host, _, err := net.SplitHostPort(address); err == nil {
		return host
	}
	return address
}
