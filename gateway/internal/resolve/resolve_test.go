package resolve

import (
	"fmt"
	"net"
	"net/netip"
	"sync/atomic"
	"testing"

	"github.com/miekg/dns"
)

func TestTheCacheIsBounded(t *testing.T) {
	conn, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = conn.Close() }()
	var asked atomic.Int32
	go func() {
		_ = dns.ActivateAndServe(nil, conn, dns.HandlerFunc(func(w dns.ResponseWriter, query *dns.Msg) {
			asked.Add(1)
			reply := new(dns.Msg).SetReply(query)
			record, _ := dns.NewRR(query.Question[0].Name + " 3600 A 203.0.113.1")
			reply.Answer = []dns.RR{record}
			_ = w.WriteMsg(reply)
		}))
	}()
	r := New([]string{conn.LocalAddr().String()}, func(string) (netip.Addr, bool) { return netip.Addr{}, false })
	goesUpstream := func(host int) bool {
		before := asked.Load()
		if _, err := r.Addrs(t.Context(), fmt.Sprintf("h%d.test", host)); err != nil {
			t.Fatal(err)
		}
		return asked.Load() > before
	}
	for host := range maxCached + 1 {
		goesUpstream(host)
	}
	if newest, oldest := goesUpstream(maxCached), goesUpstream(0); newest || !oldest {
		t.Errorf("asked again for the newest name: %t, and for the oldest: %t; want only the oldest dropped", newest, oldest)
	}
}
