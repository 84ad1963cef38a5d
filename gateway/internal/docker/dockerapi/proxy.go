// Package dockerapi serves the Docker Engine API to the agent. It sends the
// daemon only the calls that package dockercheck builds.
package dockerapi

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/postern-sandbox/postern/gateway/internal/docker/dockercheck"
	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/record"
	"github.com/postern-sandbox/postern/internal/refusal"
)

const (
	maxCalls       = 512
	maxConnections = 2 * maxCalls
	maxHeader      = 128 << 10
	// maxHeavy bounds the calls that take more than a little memory: those with a
	// body above lightBody that is not passed on as it is. Others wait their turn.
	maxHeavy  = 4
	lightBody = 32 << 10
	// sendTimeout bounds the sending of a header, and of a JSON body.
	sendTimeout = time.Minute
)

// Proxy serves the API of one daemon. Every field must be set.
type Proxy struct {
	// Dial connects to the daemon.
	Dial func(context.Context) (net.Conn, error)
	Pin  func(context.Context, contract.Bind) error
	// Sync opens the published ports in the agent, and says why any could not be.
	Sync func(context.Context) map[uint16]error
	// Reserved holds the addresses that no network may take.
	Reserved []netip.Prefix
	Record   func(*record.Event)
	Log      *slog.Logger
	// Watch may refuse a call, or close its connection at any time until release.
	Watch func(net.Conn) (release func(), _ *refusal.Refusal)

	once      sync.Once
	transport *http.Transport
	heavy     chan struct{}

	calls, connections atomic.Int64
	// sessions holds the count of bytes that each BuildKit session has sent, by its ID.
	sessions sync.Map
}

func (p *Proxy) init() {
	p.once.Do(func() {
		p.heavy = make(chan struct{}, maxHeavy)
		// With a connection for each call, none is ever read as the rest of another.
		p.transport = &http.Transport{
			DialContext:       func(ctx context.Context, _, _ string) (net.Conn, error) { return p.Dial(ctx) },
			DisableKeepAlives: true, DisableCompression: true,
		}
	})
}

// Serve answers peer's calls until l is closed.
func (p *Proxy) Serve(l net.Listener, peer string) error {
	p.init()
	return (&http.Server{
		Handler:           http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { p.handle(w, r, peer) }),
		ReadHeaderTimeout: sendTimeout, IdleTimeout: 5 * time.Minute, MaxHeaderBytes: maxHeader,
		DisableGeneralOptionsHandler: true,
		ErrorLog:                     slog.NewLogLogger(p.Log.Handler(), slog.LevelDebug),
		ConnContext: func(ctx context.Context, conn net.Conn) context.Context {
			return context.WithValue(ctx, connKey{}, conn)
		},
		ConnState: func(conn net.Conn, state http.ConnState) {
			switch state {
			case http.StateNew:
				if p.connections.Add(1) > maxConnections {
					_ = conn.Close()
				}
			case http.StateClosed, http.StateHijacked:
				p.connections.Add(-1)
			}
		},
	}).Serve(l)
}

type connKey struct{}

// exchange is one call and its answer.
type exchange struct {
	*Proxy
	w       http.ResponseWriter
	r       *http.Request
	control *http.ResponseController
	call    *dockercheck.Call
	event   record.Event
	// up counts what the agent sent, which is read beside the answer.
	up counter
}

func (p *Proxy) handle(w http.ResponseWriter, r *http.Request, peer string) {
	x := &exchange{Proxy: p, w: w, r: r.WithContext(r.Context()), control: http.NewResponseController(w), event: record.Event{
		Start: time.Now(), Peer: peer, Kind: record.KindDocker, Host: contract.DindPeer, Port: contract.DockerAPIPort,
		Method: r.Method, Path: r.URL.EscapedPath(),
	}}
	x.r.Body = x.up.count(r.Body)
	defer func() {
		x.event.BytesUp = x.up.Load()
		p.Record(&x.event)
	}()
	defer p.calls.Add(-1)
	if p.calls.Add(1) > maxCalls {
		x.fail(&dockercheck.Fault{Status: http.StatusTooManyRequests, Message: fmt.Sprintf(
			"Postern serves %d Docker calls at once: end some, such as `docker logs -f`", maxCalls)})
		return
	}
	release, refused := p.Watch(r.Context().Value(connKey{}).(net.Conn))
	defer release()
	if refused != nil {
		x.fail(refused)
		return
	}
	defer x.noteSession()()
	answer, err := x.ask()
	if err != nil {
		x.awaitSession()
		x.fail(err)
		return
	}
	defer func() { _ = answer.Body.Close() }()
	if answer.StatusCode == http.StatusSwitchingProtocols {
		x.splice(answer)
	} else if err := x.syncPorts(answer); err != nil {
		x.fail(err)
	} else {
		x.relay(answer)
	}
}

// ask judges the call and makes it.
func (x *exchange) ask() (*http.Response, error) {
	ctx, release := x.r.Context(), func() {}
	if size := x.r.ContentLength; size < 0 || size > lightBody {
		select {
		case x.heavy <- struct{}{}:
			release = sync.OnceFunc(func() { <-x.heavy })
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	defer release()
	_ = x.control.SetReadDeadline(time.Now().Add(sendTimeout))
	call, err := dockercheck.Check(x.r, x.Reserved)
	if err != nil {
		return nil, err
	}
	_ = x.control.SetReadDeadline(time.Time{})
	x.call = call
	if call.JSON == nil && !x.has(dockercheck.Extracts) {
		release()
	}
	if err := x.pinBinds(ctx); err != nil {
		return nil, err
	}
	return x.send(ctx)
}

func (x *exchange) has(trait dockercheck.Traits) bool { return x.call.Traits&trait != 0 }

var codes = map[int]refusal.Code{
	http.StatusBadRequest:            refusal.BadRequest,
	http.StatusRequestEntityTooLarge: refusal.BodyTooLarge,
	http.StatusTooManyRequests:       refusal.TooManyConnections,
}

// fail answers in Docker's format.
func (x *exchange) fail(err error) {
	fault, denied := errors.AsType[*dockercheck.Fault](err)
	refused, isRefusal := errors.AsType[*refusal.Refusal](err)
	switch {
	case isRefusal:
		x.event.Code, denied = refused.Code, true
		fault = &dockercheck.Fault{Status: refused.Status(), Message: "Postern: " + refused.Message + ". " + refused.Remediation}
	case denied:
		x.event.Code = cmp.Or(codes[fault.Status], refusal.DockerNotAllowed)
	case x.r.Context().Err() != nil:
		x.event.Code = refusal.ClientLeft
		panic(http.ErrAbortHandler)
	default:
		x.event.Code = refusal.DockerUnavailable
		fault = &dockercheck.Fault{Status: http.StatusBadGateway, Message: fmt.Sprintf(
			"Postern cannot reach the Docker sidecar (%v). It restarts by itself: try again in a moment, or ask the operator to run: postern status", err)}
	}
	x.event.Status, x.event.Reason = fault.Status, fault.Message
	if denied {
		x.event.Decision = record.Deny
	}
	body, _ := json.Marshal(struct { // a string always encodes
		Message string `json:"message"`
	}{fault.Message})
	header := x.w.Header()
	header.Set("Content-Type", "application/json")
	header.Set("Connection", "close") // what follows may have been meant for a raw stream
	header.Set(refusal.Header, string(x.event.Code))
	if isRefusal && refused.RetryAfter > 0 {
		header.Set("Retry-After", strconv.Itoa(int(refused.RetryAfter.Seconds())))
	}
	x.w.WriteHeader(fault.Status)
	n, _ := x.w.Write(append(body, '\n'))
	x.event.BytesDown = int64(n)
}
