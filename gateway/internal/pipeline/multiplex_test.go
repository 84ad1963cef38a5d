package pipeline

import (
	"fmt"
	"io"
	"net/http"
	"sync/atomic"
	"testing"
	"time"
)

type countedZeros struct{ read atomic.Int64 }

func (c *countedZeros) Read(p []byte) (int, error) {
	c.read.Add(int64(len(p)))
	return zeros{}.Read(p)
}

func TestAnUploadThatIsNotReadHoldsUpNoOther(t *testing.T) {
	w := newWorld(t, bound)
	w.serve("api.test:443", func(rw http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/unread" {
			<-t.Context().Done()
			return
		}
		_, _ = rw.Write(must(io.ReadAll(r.Body)))
	}, h1)
	client, endless := w.client(transparent, h2), &countedZeros{}
	client.Timeout = 0
	go func() {
		if resp, err := client.Do(must(http.NewRequestWithContext(t.Context(), "PUT", "https://api.test/unread", endless))); err == nil {
			_ = resp.Body.Close()
		}
	}()
	eventually(t, "every buffer on the way is full", func() bool {
		before := endless.read.Load()
		time.Sleep(300 * time.Millisecond)
		return before > 0 && endless.read.Load() == before
	})
	second := &http.Client{Transport: client.Transport, Timeout: patient}
	req, reused := tracingReuse(request("PUT", "https://api.test/", "second"))
	if got := w.do(second, req); got.body != "second" || !*reused {
		t.Errorf("got %q (on the same connection: %v)", got.body, *reused)
	}
}

func TestThePortsThatRequestsNameShareOneUpstreamConnection(t *testing.T) {
	w := newWorld(t, bound)
	w.serve("api.test:443", func(rw http.ResponseWriter, r *http.Request) { flush(rw, r.Host+r.RequestURI) }, h2)
	client := w.client(transparent, h1)
	for port := range 8 {
		req := request("GET", "https://api.test//x", "")
		req.Host = fmt.Sprintf("api.test:%d", 1000+port)
		if got := w.do(client, req); got.body != req.Host+"//x" {
			t.Errorf("got %q, want %s//x", got.body, req.Host)
		}
	}
	if dials := w.dials(); len(dials) != 1 {
		t.Errorf("dialled %v", dials)
	}
}
