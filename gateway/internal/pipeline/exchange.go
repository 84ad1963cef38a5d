package pipeline

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/postern-sandbox/postern/gateway/internal/budget"
	"github.com/postern-sandbox/postern/gateway/internal/credential"
	"github.com/postern-sandbox/postern/gateway/internal/echo"
	"github.com/postern-sandbox/postern/gateway/internal/eventlog"
	"github.com/postern-sandbox/postern/gateway/internal/quota"
	"github.com/postern-sandbox/postern/gateway/internal/sigv4"
	"github.com/postern-sandbox/postern/gateway/internal/upstream"
	"github.com/postern-sandbox/postern/gateway/internal/wire"
	"github.com/postern-sandbox/postern/internal/policy"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// exchange is one request and its response, under the setting in force when it came.
type exchange struct {
	session *session
	verdict
	ctx   context.Context
	end   context.CancelCauseFunc
	req   *wire.Request
	w     wire.Responder
	event *eventlog.Event

	// asked is the request as the policy saw it, before any swap.
	asked    policy.Request
	secure   bool
	swap     *credential.Swap
	upload   *quota.Upload
	uploaded atomic.Int64

	// held is the start of the request's body, if that had to be read.
	held                *budget.Buffer
	heldWhole, restored bool
	form                *credential.Form
	// continued is set once the gateway itself has asked the client for the body.
	continued bool
	report    report
	// guard is nil when the response needs no masking.
	guard *echo.Guard

	cleanups []func()
}

// report is a refusal in the client's own protocol.
type report struct {
	status      int
	contentType string
	body        []byte
}

// forward takes the request through each step. A refusal means that the client has
// had no answer yet.
func (x *exchange) forward() *refusal.Refusal {
	for _, step := range []func() *refusal.Refusal{
		x.address, x.judge, x.meter, x.checkPush, x.checkGraphQL, x.checkContent, x.checkForm, x.addCredentials, x.signAWS, x.send,
	} {
		if r := step(); r != nil {
			return r
		}
	}
	return nil
}

func (x *exchange) close() {
	for _, cleanup := range slices.Backward(x.cleanups) {
		cleanup()
	}
	x.end(nil)
	x.held.Release()
	if x.guard != nil {
		x.event.Masked = x.guard.Masker.Found()
		x.guard.Release()
	}
	if x.event.BytesUp += x.uploaded.Load(); x.event.Code != "" {
		x.session.refusedOne.Store(true)
	}
	x.session.p.log.Record(x.event)
}

func (x *exchange) address() *refusal.Refusal {
	dest, secure, r := x.session.destination(x.req)
	if dest.Port != 0 {
		x.event.Host, x.event.Port = dest.Host.String(), dest.Port
	}
	if r = cmp.Or(x.session.refused, r); r != nil {
		return r
	}
	if x.req.Version == 20 { // one connection carries many, so each counts
		if r := x.session.p.takeSlot(); r != nil {
			return r
		}
		x.cleanups = append(x.cleanups, func() { x.session.p.open.Add(-1) })
	}
	// After these upgrades the connection would carry requests that nobody judges.
	if upgrade := strings.ToLower(x.req.Upgrade); strings.Contains(upgrade, "h2") || strings.Contains(upgrade, "http") || strings.Contains(upgrade, "tls") {
		x.req.Upgrade = ""
	}
	x.secure = secure
	x.asked = policy.Request{Destination: dest, Method: x.req.Method, Target: x.req.Target, Header: slices.Clone(x.req.Header).All()}
	return nil
}

func (x *exchange) judge() *refusal.Refusal {
	asked := x.asked
	at := func(rules *policy.Policy, dest policy.Destination) policy.Decision {
		request := asked
		request.Destination = dest
		return rules.Request(request)
	}
	if x.verdict = x.session.p.decide(x.ctx, x.event, asked.Destination, at); x.decision.Refusal != nil {
		return x.decision.Refusal
	}
	x.event.Private = x.route.Private
	dialled, judged := asked.At(x.route.Addrs[0]), x.verdict
	x.cleanups = append(x.cleanups, x.session.p.watch(x.setting, x.end, func(now *setting) *refusal.Refusal { return at(judged.policyOf(now), dialled).Refusal }))
	x.swap = x.setting.credentials.For(x.ctx, x.decision.Secrets, x.secure)
	return nil
}

// meter counts the request against its rules' caps, and its body as it is read.
func (x *exchange) meter() (r *refusal.Refusal) {
	head := len(x.req.Method) + len(x.req.Target) + x.req.Header.Size()
	if x.upload, r = x.session.p.meter.Admit(x.decision.Quotas, int64(head), max(0, x.req.Length)); r == nil && x.req.Body != nil {
		x.req.Body = &meteredBody{exchange: x, source: x.req.Body, trailer: x.req.TrailerFields}
	}
	return r
}

type meteredBody struct {
	exchange *exchange
	source   io.Reader
	trailer  func() wire.Header
}

func (b *meteredBody) Read(p []byte) (int, error) {
	n, err := b.source.Read(p)
	size := n
	if errors.Is(err, io.EOF) {
		size += b.trailer().Size()
	}
	if r := b.exchange.upload.Add(size); r != nil {
		b.exchange.end(r)
		return 0, r
	}
	b.exchange.uploaded.Add(int64(n))
	return n, err
}

func (x *exchange) addCredentials() *refusal.Refusal { return x.swap.Apply(x.req, x.form) }

func (x *exchange) send() *refusal.Refusal {
	x.restoreBody()
	// Only now do the masks know a token that was minted for this request.
	if masks := x.session.p.known.masks.Load(); (x.secure || x.decision.Intercept || x.route.Proxied) && !masks.Empty() {
		x.guard = &echo.Guard{Masker: masks.Masker(x.decision.Secrets), Budget: x.session.p.budget}
	}
	resp, r := x.setting.upstream.Send(x.ctx, upstream.Trip{
		Route: x.route, Secure: x.secure, Request: x.req, Interim: x.interim,
		Sent: func() { x.event.Secrets = x.swap.Used },
	})
	if r != nil {
		return r
	}
	x.cleanups = append(x.cleanups, resp.Close)
	if resp.Status == http.StatusUnauthorized {
		x.swap.Rejected()
	}
	return x.respond(resp)
}

// refuse answers with r, or with the refusal that cut the exchange short.
func (x *exchange) refuse(r *refusal.Refusal) {
	if x.ctx.Err() != nil {
		if r = refusalIn(x.ctx); r == nil {
			x.event.Code = refusal.ClientLeft
			return
		}
	}
	if r.Upstream() || r.Code == refusal.LoginRequired { // it may quote what the server sent
		masked := *r
		masked.Message, r = x.session.p.known.masks.Load().Replace(r.Message, eventlog.Redacted), &masked
	}
	x.event.Refused(r)
	status, contentType, body := r.Status(), "application/json", r.JSON()
	if x.report.body == nil && !r.Upstream() {
		x.report.status = status
		x.report.contentType, x.report.body = sigv4.Report(x.req, r)
	}
	if x.report.body != nil {
		status, contentType, body = x.report.status, x.report.contentType, x.report.body
	}
	head := &wire.Response{Status: status, Arrived: true, Content: wire.Content{Length: int64(len(body)), Header: wire.Header{
		{Name: "Content-Type", Value: contentType},
		{Name: "Content-Length", Value: strconv.Itoa(len(body))},
		{Name: "Cache-Control", Value: "no-store"},
		{Name: refusal.Header, Value: string(r.Code)},
	}}}
	if r.RetryAfter > 0 {
		head.Header.Set("Retry-After", strconv.Itoa(int(r.RetryAfter.Seconds())))
	}
	x.event.Status = status
	// A connection opened only to refuse must not outlive the reason.
	err := x.w.Start(head, x.session.refused != nil)
	if err == nil && wire.HasBody(x.req.Method, status) {
		_, err = x.w.Write(body)
	}
	if err == nil {
		_ = x.w.Finish(nil)
	}
}
