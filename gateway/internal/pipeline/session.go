package pipeline

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"sync/atomic"

	"github.com/postern-sandbox/postern/gateway/internal/body"
	"github.com/postern-sandbox/postern/gateway/internal/budget"
	"github.com/postern-sandbox/postern/gateway/internal/wire"
	"github.com/postern-sandbox/postern/internal/pattern"
	"github.com/postern-sandbox/postern/internal/policy"
	"github.com/postern-sandbox/postern/internal/record"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// session is a connection whose requests the gateway reads.
type session struct {
	*connection
	// dest is the connection's. With TLS its requests may name no other host.
	dest   policy.Destination
	secure bool
	// explicit is set at the proxy door, where each request is a whole URL.
	explicit bool
	// refused, if set, is the answer to every request.
	refused *refusal.Refusal
	// refusedOne is set once a refused request has been logged.
	refusedOne atomic.Bool
}

func (c *connection) serveRequests(ctx context.Context, conn net.Conn, http2 bool, s *session) {
	server := &wire.Server{
		Handler: s, MaxHead: int(c.p.Current().Limits.HeaderSize), HeadTimeout: c.timeout, Memory: c.p.parts.Memory,
		ErrorLog: slog.NewLogLogger(c.p.parts.Log.Handler(), slog.LevelDebug),
	}
	if s.refused != nil {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, c.timeout)
		defer cancel()
	}
	if http2 {
		server.ServeHTTP2(ctx, conn)
	} else {
		server.ServeHTTP1(ctx, conn)
	}
}

// Handle implements wire.Handler.
func (s *session) Handle(ctx context.Context, req *wire.Request, w wire.Responder) {
	refused := s.refused
	if req.Version == 20 { // one connection carries many, so each counts
		slot, full := s.p.takeSlot()
		if slot == nil {
			return
		}
		defer slot.Add(-1)
		refused = cmp.Or(refused, full)
	}
	x := s.newExchange(ctx, req, w)
	defer x.close()
	x.event.Method = req.Method
	x.event.Path, _, _ = strings.Cut(req.Target, "?")
	if r := x.forward(refused); r != nil {
		x.refuse(r)
	}
}

// Reject implements wire.Handler.
func (s *session) Reject(cause error, w wire.Responder) {
	if !countWithin(&s.p.turnedAway, maxTurnedAway) {
		return
	}
	defer s.p.turnedAway.Add(-1)
	r := refusal.Invalid(cause.Error())
	switch {
	case errors.Is(cause, budget.ErrBusy):
		r = budget.ErrBusy
	case errors.Is(cause, wire.ErrHeadTooLarge):
		r = &refusal.Refusal{
			Code: refusal.HeaderTooLarge, Rule: "egress.limits.header_size",
			Message:     fmt.Sprintf("the request's target and header are larger than %s", s.p.Current().Limits.HeaderSize),
			Remediation: policy.AskToChange("egress.limits.header_size"),
		}
	case !errors.As(cause, new(wire.MalformedError)):
		r = refusal.Invalid(fmt.Sprintf("its header did not arrive within %s (egress.limits.handshake)", s.timeout))
	}
	ctx, end := context.WithCancelCause(s.ctx)
	x := s.newExchange(ctx, &wire.Request{End: end}, w)
	defer x.close()
	x.refuse(cmp.Or(s.refused, r))
}

func (s *session) newExchange(ctx context.Context, req *wire.Request, w wire.Responder) *exchange {
	return &exchange{session: s, ctx: ctx, end: req.End, req: req, w: w, event: s.newEvent(record.KindHTTP, s.dest), body: body.Of(ctx, req, w)}
}

// destination says where a request is going, and whether over TLS.
func (s *session) destination(req *wire.Request) (dest policy.Destination, secure bool, _ *refusal.Refusal) {
	dest, secure = s.dest, s.secure
	switch {
	case req.Method == http.MethodConnect:
		r := refusal.Invalid("CONNECT would hide the traffic from the policy")
		r.Remediation = "Connect directly, with no proxy set. For a corporate proxy, ask the operator to set egress.proxy"
		return dest, secure, r
	case s.explicit && req.Scheme == "":
		r := refusal.Invalid("this is a proxy, and the target is not a whole URL")
		r.Remediation = "Set HTTP_PROXY and HTTPS_PROXY to this address"
		return dest, secure, r
	case req.Authority == "" && !s.explicit: // HTTP/1.0
		req.Authority = strings.TrimSuffix(strings.TrimSuffix(dest.String(), ":443"), ":80")
		return dest, secure, nil
	}
	host, port, err := pattern.ParseAuthority(req.Authority)
	switch {
	case err != nil:
		dest.Host = pattern.Host{Name: req.Authority}
		return dest, secure, policy.InvalidHost(err)
	case s.explicit && req.Scheme == "https":
		return policy.Destination{Host: host, Port: cmp.Or(port, 443)}, true, nil
	case s.explicit:
		return policy.Destination{Host: host, Port: cmp.Or(port, 80)}, false, nil
	case !secure:
		return policy.Destination{Host: host, Port: dest.Port}, false, nil
	case host.String() != dest.Host.String():
		return dest, secure, misdirected(req.Authority, dest)
	}
	return dest, secure, nil
}

func misdirected(authority string, dest policy.Destination) *refusal.Refusal {
	return &refusal.Refusal{
		Code:        refusal.Misdirected,
		Message:     fmt.Sprintf("the request names %q, but its connection is to %s", refusal.Excerpt(authority), dest.Host),
		Remediation: "Open a connection to the host that the request names",
	}
}
