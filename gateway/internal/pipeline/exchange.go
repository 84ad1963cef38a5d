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
	"time"

	"github.com/postern-sandbox/postern/gateway/internal/body"
	"github.com/postern-sandbox/postern/gateway/internal/budget"
	"github.com/postern-sandbox/postern/gateway/internal/credential"
	"github.com/postern-sandbox/postern/gateway/internal/echo"
	"github.com/postern-sandbox/postern/gateway/internal/override"
	"github.com/postern-sandbox/postern/gateway/internal/quota"
	"github.com/postern-sandbox/postern/gateway/internal/sigv4"
	"github.com/postern-sandbox/postern/gateway/internal/snapshot"
	"github.com/postern-sandbox/postern/gateway/internal/upstream"
	"github.com/postern-sandbox/postern/gateway/internal/wire"
	"github.com/postern-sandbox/postern/internal/policy"
	"github.com/postern-sandbox/postern/internal/record"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// exchange is one request and its response.
type exchange struct {
	session *session
	ctx     context.Context
	end     context.CancelCauseFunc
	req     *wire.Request
	w       wire.Responder
	event   *record.Event
	body    body.Body
	secure  bool

	// verdict is on the request as the agent sent it, before any swap.
	verdict   verdict
	overrides overrideScan
	git       gitState
	reach     *reachJudge // nil unless a rule has `reach`
	swap      *credential.Swap
	// form is the held body, if a secret has a place in it.
	form *credential.Form
	// signing is set if the request is signed with the placeholder of an AWS key.
	signing *sigv4.Request

	upload   *quota.Upload
	uploaded atomic.Int64
	// uploading is set while the client can still send something that goes to the server.
	uploading atomic.Bool
	// guard is nil when the response needs no masking.
	guard *echo.Guard

	cleanups []func()
}

// forward takes the request through each step, unless it is refused already. A refusal
// means that the client has had no answer yet.
func (x *exchange) forward(refused *refusal.Refusal) *refusal.Refusal {
	if r := cmp.Or(refused, x.address()); r != nil {
		return r
	}
	for _, step := range []func(*exchange) *refusal.Refusal{
		(*exchange).authorize, (*exchange).meter, (*exchange).addCredentials, (*exchange).send,
	} {
		if r := step(x); r != nil {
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
	if x.guard != nil {
		x.event.Masked = x.guard.Masker.Found()
	}
	x.noteReached()
	if x.event.Code != "" {
		x.session.refusedOne.Store(true)
	}
	x.event.BytesUp += x.uploaded.Load()
	x.session.p.parts.Log.Record(x.event)
}

// address works out where the request goes.
func (x *exchange) address() *refusal.Refusal {
	dest, secure, r := x.session.destination(x.req)
	if dest.Port != 0 {
		x.event.Host, x.event.Port = dest.Host.String(), dest.Port
	}
	// After these upgrades the connection would carry requests that nobody judges.
	if upgrade := strings.ToLower(x.req.Upgrade); strings.Contains(upgrade, "h2") || strings.Contains(upgrade, "http") || strings.Contains(upgrade, "tls") {
		x.req.Upgrade = ""
	}
	x.secure = secure
	x.verdict.traffic = traffic{dest: dest, request: &policy.Request{Method: x.req.Method, Target: x.req.Target, Header: slices.Clone(x.req.Header).All()}}
	return r
}

// meter counts the request against its quotas. From here on, a reload judges it again.
func (x *exchange) meter() (r *refusal.Refusal) {
	v, p := &x.verdict, x.session.p
	held, _ := x.body.Held()
	head := len(x.req.Method) + len(x.req.Target) + x.req.Header.Size()
	if x.upload, r = p.parts.Meter.Admit(quotasIn(v.Obligations), int64(head), max(int64(len(held)), x.req.Length)); r != nil {
		return r
	}
	x.overrides.possible = x.req.Body != nil && override.NewScanner(x.req.Header) != nil
	x.uploading.Store(x.req.Body != nil || x.req.Upgrade != "")
	x.cleanups = append(x.cleanups, p.watch(v.snapshot, x.end, func(now *snapshot.Snapshot) *refusal.Refusal {
		return cmp.Or(v.review(now, v.route.Addrs[0], x.upload, x.isUnchecked), x.reach.review(now.Policy), x.swap.Review(now.Credentials))
	}))
	return nil
}

// uncountedGrowth is what ordinary secrets add to a request.
const uncountedGrowth = 4 << 10

// addCredentials puts the secrets in, and makes the body ready to be sent.
func (x *exchange) addCredentials() *refusal.Refusal {
	held, _ := x.body.Held()
	size := func() int64 { return int64(len(x.req.Target) + x.req.Header.Size() + len(held)) }
	x.prepareLFS()
	before := size()
	if r := x.swap.Apply(x.req, x.form); r != nil {
		return r
	}
	if x.form != nil {
		held = x.form.Data
	}
	// Large secrets can make a small request large.
	if growth := size() - before; growth > uncountedGrowth && x.req.Memory.Adopt(x.ctx, growth) != nil {
		return budget.ErrBusy
	}
	x.watchOverrides()
	x.body.Restore(held)
	if x.reach != nil {
		x.reach.Watch(x.req, x.end)
	}
	x.form = nil // its memory goes back once it is sent
	if x.req.Body != nil {
		x.req.Body = &meteredBody{exchange: x, source: x.req.Body, trailer: x.req.TrailerFields, isUpgrade: x.req.Upgrade != ""}
	}
	if x.signing == nil {
		return nil
	}
	x.swap.Used = append(x.swap.Used, x.signing.Secret())
	return x.signing.Sign(held, time.Now().Add(x.signing.Skew(x.event.Start)), x.req.Memory.NewBuffer(x.ctx), func(err error) {
		r, _ := errors.AsType[*refusal.Refusal](err)
		x.end(cmp.Or(r, refusal.Invalid(err.Error())))
	})
}

type meteredBody struct {
	exchange  *exchange
	source    io.Reader
	trailer   func() wire.Header
	isUpgrade bool
}

func (b *meteredBody) Read(p []byte) (int, error) {
	n, err := b.source.Read(p)
	if ctx := b.exchange.ctx; ctx.Err() != nil { // the connection is closed a little later
		return 0, context.Cause(ctx)
	}
	size := n
	if errors.Is(err, io.EOF) {
		size += b.trailer().Size()
		b.exchange.uploading.Store(b.isUpgrade)
	}
	if r := b.exchange.upload.Add(size); r != nil {
		b.exchange.end(r)
		return 0, r
	}
	b.exchange.uploaded.Add(int64(n))
	return n, err
}

func (x *exchange) send() *refusal.Refusal {
	v := &x.verdict
	// Only now do the masks know a token that was minted for this request.
	if masks := x.session.p.parts.Secrets.Masks(); (x.secure || v.Intercepts() || v.route.Proxied) && !masks.Empty() {
		x.guard = &echo.Guard{Masker: masks.Masker(v.Secrets), Memory: x.req.Memory}
	}
	resp, r := v.snapshot.Upstream.Send(x.ctx, upstream.Trip{Route: v.route, Secure: x.secure, Request: x.req, Interim: x.interim, Sending: x.recordSecrets})
	if r != nil {
		return r
	}
	x.cleanups = append(x.cleanups, resp.Close)
	if x.guard != nil && x.signing.GetsObject(resp.Status) { // a log of CloudTrail's holds the key's ID, and has a checksum
		x.guard.Masker = x.session.p.parts.Secrets.MasksWithoutIDs().Masker(v.Secrets)
	}
	if resp.Status == http.StatusUnauthorized {
		x.swap.Rejected()
	}
	return x.respond(resp)
}

// recordSecrets is the last step before the request leaves.
func (x *exchange) recordSecrets() *refusal.Refusal {
	if x.ctx.Err() != nil {
		return cmp.Or(refusalIn(x.ctx), refusal.Invalid("its client has left"))
	}
	if len(x.swap.Used) == 0 || x.event.Use != "" {
		return nil
	}
	x.event.Secrets = x.swap.Used
	x.noteReached()
	return x.session.p.parts.Log.Sending(x.event)
}

// refuse answers with r, or with the refusal that cut the exchange short.
func (x *exchange) refuse(r *refusal.Refusal) {
	if r.Code == refusal.Unanswered {
		x.event.Refused(r)
		return
	}
	if x.ctx.Err() != nil {
		r = refusalIn(x.ctx)
	}
	if r == nil {
		x.event.Code = refusal.ClientLeft
		return
	}
	if r.Upstream() || r.Code == refusal.LoginRequired { // it may quote what the server sent
		masked := *r
		masked.Message = x.session.p.parts.Secrets.Redact(r.Message)
		r = &masked
	}
	reply := r.Reply
	if reply == nil && !r.Upstream() {
		reply = sigv4.Report(x.req, r)
	}
	if reply == nil {
		reply = &refusal.Reply{Status: r.Status(), ContentType: "application/json", Body: r.JSON()}
	}
	x.event.Refused(r)
	x.event.Status = reply.Status
	head := &wire.Response{Status: reply.Status, Arrived: true, Content: wire.Content{Length: int64(len(reply.Body)), Header: wire.Header{
		{Name: "Content-Type", Value: reply.ContentType},
		{Name: "Content-Length", Value: strconv.Itoa(len(reply.Body))},
		{Name: "Cache-Control", Value: "no-store"},
		{Name: refusal.Header, Value: string(r.Code)},
	}}}
	if r.RetryAfter > 0 {
		head.Header.Set("Retry-After", strconv.Itoa(int(r.RetryAfter.Seconds())))
	}
	// A connection opened only to refuse must not outlive the reason.
	err := x.w.Start(head, x.session.refused != nil)
	if err == nil && wire.HasBody(x.req.Method, reply.Status) {
		_, err = x.w.Write(reply.Body)
	}
	if err == nil {
		_ = x.w.Finish(nil)
	}
}
