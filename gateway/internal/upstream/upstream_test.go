package upstream

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/postern-sandbox/postern/gateway/internal/budget"
	"github.com/postern-sandbox/postern/gateway/internal/dial"
	"github.com/postern-sandbox/postern/gateway/internal/wire"
	"github.com/postern-sandbox/postern/internal/pattern"
	"github.com/postern-sandbox/postern/internal/policy"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// origins leads every address to one test server, and counts the connections to each.
type origins struct {
	*Client
	memory *budget.Budget

	mu    sync.Mutex
	dials map[string]int
}

func newOrigins(t *testing.T, http2 bool, handler http.HandlerFunc) *origins {
	server := httptest.NewUnstartedServer(handler)
	server.EnableHTTP2, server.Config.HTTP2 = http2, &http.HTTP2Config{MaxConcurrentStreams: 100}
	server.StartTLS()
	t.Cleanup(server.Close)
	roots := x509.NewCertPool()
	roots.AddCert(server.Certificate())
	o := &origins{memory: budget.New(budget.Reserve + 1), dials: map[string]int{}}
	o.Client = New(&dial.Dialer{Timeout: time.Minute, Open: func(ctx context.Context, to netip.AddrPort) (net.Conn, error) {
		o.mu.Lock()
		defer o.mu.Unlock()
		o.dials[to.Addr().String()]++
		return new(net.Dialer).DialContext(ctx, "tcp", server.Listener.Addr().String())
	}}, roots, o.memory)
	t.Cleanup(o.Close)
	return o
}

func (o *origins) get(t *testing.T, addr string, version int, sending *refusal.Refusal) *refusal.Refusal {
	resp, r := o.Send(t.Context(), Trip{
		Route:  dial.Route{Dest: policy.Destination{Host: pattern.Host{Name: "example.com"}, Port: 443}, Addrs: []netip.Addr{netip.MustParseAddr(addr)}},
		Secure: true, Sending: func() *refusal.Refusal { return sending },
		Request: &wire.Request{Method: "GET", Target: "/", Authority: "example.com", Version: version, Memory: o.memory.NewShare()},
	})
	if r == nil {
		defer resp.Close()
		_, _ = io.Copy(io.Discard, resp.Body)
	}
	return r
}

func TestAConnectionIsReusedOnlyForItsOwnAddress(t *testing.T) {
	for _, version := range []int{11, 20} {
		var served atomic.Int32
		o := newOrigins(t, version == 20, func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, served.Add(1)) })
		stop := refusal.Invalid("it must not leave")
		for _, addr := range []string{"203.0.113.1", "203.0.113.2", "203.0.113.1"} {
			if refused, sent := o.get(t, addr, version, stop), o.get(t, addr, version, nil); !errors.Is(refused, stop) || sent != nil {
				t.Fatal(refused, sent)
			}
		}
		if fmt.Sprint(o.dials) != "map[203.0.113.1:1 203.0.113.2:1]" || served.Load() != 3 {
			t.Errorf("HTTP version %d: %d requests were served on %v", version, served.Load(), o.dials)
		}
	}
}

func TestFurtherHTTP2ConnectionsAreMadeOneAtATime(t *testing.T) {
	const requests = 250
	var arrived, ended sync.WaitGroup
	arrived.Add(requests)
	o := newOrigins(t, true, func(w http.ResponseWriter, _ *http.Request) {
		_ = http.NewResponseController(w).Flush()
		arrived.Done()
		arrived.Wait()
	})
	for range requests {
		ended.Go(func() {
			if r := o.get(t, "203.0.113.1", 20, nil); r != nil {
				t.Error(r)
				arrived.Done()
			}
		})
	}
	ended.Wait()
	if dials := o.dials["203.0.113.1"]; dials < 3 || dials > 6 {
		t.Errorf("%d connections were made", dials)
	}
}
