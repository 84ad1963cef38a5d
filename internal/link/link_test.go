package link

import (
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/miekg/dns"
)

// fakeEnd is a peer whose gateway is at the address gateway, or stopped when that is 0.
type fakeEnd struct {
	gateway, aimed int
	noResolver     bool
	online         bool
}

func (e *fakeEnd) Probe(context.Context) error {
	if e.gateway == 0 || e.gateway != e.aimed {
		return errors.New("no answer")
	}
	return nil
}

func (e *fakeEnd) Aim(context.Context) error {
	if e.gateway == 0 || e.noResolver {
		return errors.New("no such alias")
	}
	e.aimed = e.gateway
	return nil
}

func (e *fakeEnd) SetOnline(online bool) error {
	e.online = online
	return nil
}

func TestFollowerSteps(t *testing.T) {
	tests := []struct {
		name       string
		gateway    []int
		noResolver bool
		want       []bool
	}{
		{"late start", []int{0, 0, 1}, false, []bool{false, false, true}},
		{"short outages", []int{1, 0, 0, 1, 0, 0, 1}, false, []bool{true, true, true, true, true, true, true}},
		{"stop and move", []int{1, 0, 0, 0, 0, 2}, false, []bool{true, true, true, false, false, true}},
		{"move unseen", []int{1, 2, 2, 2, 2}, false, []bool{true, true, true, true, true}},
		{"back without a resolver", []int{1, 0, 0, 0, 1}, true, []bool{true, true, true, false, true}},
	}
	for _, tt := range tests {
		t.Run(tt.name, func(t *testing.T) {
			end := &fakeEnd{aimed: 1, noResolver: tt.noResolver}
			follower := Follower{End: end}
			var got []bool
			var last error
			for _, end.gateway = range tt.gateway {
				last = follower.step(t.Context())
				got = append(got, end.online)
			}
			must(t, last)
			if diff := cmp.Diff(tt.want, got); diff != "" {
				t.Error(diff)
			}
		})
	}
}

func TestAwaitGivesTheReason(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		end := &fakeEnd{}
		err := (&Follower{End: end}).Await(ctx)
		if err == nil || !strings.Contains(err.Error(), "no such alias") || end.online {
			t.Errorf("Await = %v, online = %v", err, end.online)
		}
	})
}

func TestProbe(t *testing.T) {
	say := func(text string) func(net.Listener) {
		return func(l net.Listener) {
			if conn, err := l.Accept(); err == nil {
				_, _ = io.WriteString(conn, text)
				_ = conn.Close()
			}
		}
	}
	tests := []struct {
		name  string
		serve func(net.Listener)
		ready bool
	}{
		{"gateway", ServeReady, true},
		{"closes", say(""), false},
		{"other server", say("SSH-2.0-OpenSSH_9.2\r\n"), false},
		{"silent", func(net.Listener) {}, false},
	}
	for _, tt := range tests {
		t.Run(tt.name, func(t *testing.T) {
			l, err := net.Listen("tcp", "127.0.0.1:0")
			must(t, err)
			defer func() { must(t, l.Close()) }()
			go tt.serve(l)
			if err := probe(t.Context(), l.Addr().String()); (err == nil) != tt.ready {
				t.Errorf("probe = %v, want ready = %v", err, tt.ready)
			}
		})
	}
}

func TestResolve(t *testing.T) {
	conn, err := net.ListenPacket("udp", "127.0.0.1:0")
	must(t, err)
	defer func() { _ = conn.Close() }()
	server := &dns.Server{PacketConn: conn, Handler: dns.HandlerFunc(func(w dns.ResponseWriter, query *dns.Msg) {
		reply := new(dns.Msg).SetReply(query)
		if name := query.Question[0].Name; name == "known." {
			header := dns.RR_Header{Name: name, Rrtype: dns.TypeA, Class: dns.ClassINET}
			reply.Answer = []dns.RR{&dns.A{Hdr: header, A: net.IPv4(203, 0, 113, 7)}}
		}
		_ = w.WriteMsg(reply)
	})}
	go func() { _ = server.ActivateAndServe() }()

	addr, err := resolve(t.Context(), conn.LocalAddr().String(), "known")
	if err != nil || addr != netip.MustParseAddr("203.0.113.7") {
		t.Errorf("resolve(known) = %v, %v", addr, err)
	}
	if addr, err := resolve(t.Context(), conn.LocalAddr().String(), "unknown"); err == nil {
		t.Errorf("resolve(unknown) = %v", addr)
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
