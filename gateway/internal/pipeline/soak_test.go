package pipeline_test

import (
	"cmp"
	"compress/gzip"
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"
)

type footprint struct{ goroutines, descriptors, heapKiB int }

func measureFootprint() footprint {
	var stats runtime.MemStats
	runtime.GC()
	runtime.GC() // which empties the pools
	runtime.ReadMemStats(&stats)
	open, _ := os.ReadDir("/dev/fd")
	return footprint{runtime.NumGoroutine(), len(open), int(stats.HeapAlloc >> 10)}
}

// TestSoak lasts as long as POSTERN_TEST_SOAK says. Its footprint is that of the gateway, the clients and the servers together.
func TestSoak(t *testing.T) {
	w := newSerialWorld(t, "")
	w.log.discard.Store(true)
	const rules = bound + "egress: {limits: {dns_per_second: 1000000, ask: 100ms}, rules: [{deny: [denied.test]}, {ask: [asked.test]}]}"
	w.apply(rules)
	w.serve("api.test:443", func(out http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		out.Header().Set("Content-Encoding", "gzip")
		zipper := gzip.NewWriter(out)
		fmt.Fprint(zipper, r.Header.Get("X-Api-Key") == realKey, r.Header.Get("X-Api-Key"))
		_ = zipper.Close()
		if r.URL.Path == "/stream" {
			flush(out, "")
			<-r.Context().Done()
		}
	}, h2, h1)
	w.serve("other.test:443", say("relayed"), h1)
	var clients []*http.Client
	for _, d := range []door{transparent, explicit} {
		clients = append(clients, w.client(d, h1), w.client(d, h2))
	}
	var done atomic.Int64
	step := func(random *rand.Rand) {
		kinds := [][2]string{
			{"api.test/", "true" + strings.Repeat("*", len(realKey))}, {"api.test/stream", ""}, {"other.test/", "relayed"},
			{"denied.test/", "host_not_allowed"}, {"asked.test/", "approval_timeout"},
		}
		kind, client := kinds[max(0, random.IntN(12)-7)], clients[random.IntN(len(clients))]
		if kind[0] == "other.test/" {
			client = clients[2*random.IntN(2)]
		}
		req := request(http.MethodPost, "https://"+kind[0], strings.Repeat("x", random.IntN(1000)), "X-Api-Key: "+placeholder)
		req.Close = random.IntN(8) == 0 || !strings.HasPrefix(kind[0], "api")
		resp, err := client.Do(req)
		if err != nil {
			t.Errorf("%s: %v", kind[0], err)
			return
		}
		defer func() { _ = resp.Body.Close() }()
		done.Add(1)
		if kind[1] == "" {
			return
		}
		body := io.Reader(resp.Body)
		if resp.Header.Get("Content-Encoding") != "" {
			body = must(gzip.NewReader(body))
		}
		if got, err := io.ReadAll(body); err != nil || !strings.Contains(string(got), kind[1]) {
			t.Errorf("%s: got %q, %v", kind[0], got, err)
		}
	}
	work := func(length time.Duration) {
		ctx, cancel := context.WithTimeout(t.Context(), length)
		defer cancel()
		var all sync.WaitGroup
		for seed := range uint64(8) {
			all.Go(func() {
				for random := rand.New(rand.NewPCG(seed, 9)); ctx.Err() == nil && !t.Failed(); {
					step(random)
				}
			})
		}
		for ; ctx.Err() == nil; time.Sleep(200 * time.Millisecond) {
			w.apply(rules)
			w.query("api.test", dns.TypeTXT)
		}
		all.Wait()
		eventually(t, "the clients have left", func() bool {
			for _, client := range clients {
				client.CloseIdleConnections()
			}
			return w.gateway.Connections() == 0
		})
		w.apply(rules)
		w.mu.Lock()
		defer w.mu.Unlock()
		w.dialled, w.asked = nil, nil
	}
	before := measureFootprint()
	work(must(time.ParseDuration(cmp.Or(os.Getenv("POSTERN_TEST_SOAK"), "2s"))))
	var after footprint
	defer func() { t.Logf("over %d requests it went from %+v to %+v", done.Load(), before, after) }()
	eventually(t, "all is as it was", func() bool {
		after = measureFootprint()
		return after.goroutines <= before.goroutines && after.descriptors <= before.descriptors && after.heapKiB <= before.heapKiB+2048
	})
}
