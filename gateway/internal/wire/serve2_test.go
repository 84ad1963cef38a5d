package wire

import (
	"context"
	"io"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/net/http2"

	"github.com/postern-sandbox/postern/gateway/internal/budget"
)

// lingerer takes a while to end after its client has left.
type lingerer struct {
	headerSink
	ended atomic.Bool
}

func (l *lingerer) Handle(ctx context.Context, req *Request, w Responder) {
	l.headerSink.Handle(ctx, req, w)
	<-ctx.Done()
	time.Sleep(50 * time.Millisecond)
	l.ended.Store(true)
}

func TestAnHTTP2ConnectionEndsAfterItsHandlers(t *testing.T) {
	client, conn := socketPair(t)
	handler := &lingerer{headerSink: make(headerSink)}
	go func() {
		_, _ = io.WriteString(client, http2.ClientPreface)
		frames := http2.NewFramer(client, nil)
		getRoot := []byte{0x82, 0x84, 0x86}
		_, _ = frames.WriteSettings(), frames.WriteHeaders(http2.HeadersFrameParam{StreamID: 1, BlockFragment: getRoot, EndHeaders: true, EndStream: true})
		<-handler.headerSink
		_ = client.Close()
	}()
	(&Server{Handler: handler, MaxHead: 1 << 10, Memory: budget.New(2 * budget.Reserve)}).ServeHTTP2(t.Context(), conn)
	if !handler.ended.Load() {
		t.Error("a handler still runs")
	}
}
