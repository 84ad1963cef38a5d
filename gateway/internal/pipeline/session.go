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

	"github.com/postern-sandbox/postern/gateway/internal/eventlog"
	"github.com/postern-sandbox/postern/gateway/internal/wire"
	"github.com/postern-sandbox/postern/internal/pattern"
	"github.com/postern-sandbox/postern/internal/policy"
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
	// refusedOne is set once the log tells of a refused request.
	refusedOne atomic.Bool
}

func (c *connection) serveRequests(ctx context.Context, conn net.Conn, http2 bool, s *session) {
	server := &wire.Server{
		Handler: s, MaxHead: int(c.p.current.Load().limits.HeaderSize), HeadTimeout: c.patience,
		ErrorLog: slog.NewLogLogger(c.p.log.Handler(), slog.LevelDebug),
	}
	if c.refused != nil { // it is here only to be told so
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, c.patience)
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
	x := s.newExchange(req, w)
	x.ctx, x.end = context.WithCancelCause(ctx)
	defer x.close()
	x.event.Method = req.Method
	x.event.Path, _, _ = strings.Cut(req.Target, "?")
	if r := x.forward(); r != nil {
		x.refuse(r)
	}
}

// Reject implements wire.Handler.
func (s *session) Reject(cause error, w wire.Responder) {
	r := badRequest(cause.Error())
	switch {
	case errors.Is(cause, wire.ErrHeadTooLarge):
		r = &refusal.Refusal{
			Code: refusal.HeaderTooLarge, Rule: "egress.limits.header_size",
			Message:     fmt.Sprintf("the request's target and header are larger than %s", s.p.current.Load().limits.HeaderSize),
			Remediation: policy.AskToChange("egress.limits.header_size"),
		}
	case !errors.As(cause, new(wire.MalformedError)):
		r = badRequest(fmt.Sprintf("its header did not arrive within %s (egress.limits.handshake)", s.patience))
	}
	x := s.newExchange(&wire.Request{}, w)
	x.ctx, x.end = context.WithCancelCause(s.ctx)
	defer x.close()
	x.refuse(cmp.Or(s.refused, r))
}

func (s *session) newExchange(req *wire.Request, w wire.Responder) *exchange {
	return &exchange{session: s, req: req, w: w, event: s.newEvent(eventlog.KindHTTP, s.dest)}
}

func badRequest(why string) *refusal.Refusal {
	return &refusal.Refusal{Code: refusal.BadRequest, Message: "the request cannot be carried: " + why, Remediation: "Send it again as valid HTTP"}
}

// destination says where a request is going, and whether over TLS.
func (s *session) destination(req *wire.Request) (dest policy.Destination, secure bool, _ *refusal.Refusal) {
	dest, secure = s.dest, s.secure
	switch {
	case req.Method == http.MethodConnect:
		r := badRequest("CONNECT would hide the traffic from the policy")
		r.Remediation = "Connect directly, with no proxy set. For a corporate proxy, ask the operator to set egress.proxy"
		return dest, secure, r
	case s.explicit && req.Scheme == "":
		r := badRequest("this is a proxy, and the target is not a whole URL")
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
		Message:     fmt.Sprintf("the request names %.256q, but its connection is to %s", authority, dest.Host),
		Remediation: "Open a connection to the host that the request names",
	}
}
