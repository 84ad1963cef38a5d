package pipeline

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/postern-sandbox/postern/gateway/internal/body"
	"github.com/postern-sandbox/postern/gateway/internal/form"
	"github.com/postern-sandbox/postern/gateway/internal/override"
	"github.com/postern-sandbox/postern/gateway/internal/snapshot"
	"github.com/postern-sandbox/postern/gateway/internal/wire"
	"github.com/postern-sandbox/postern/internal/policy"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// overrideScan meets policy.MethodOverride. The start of the body is read before anything
// is sent, and the rest as it passes, so that a large upload is not held.
type overrideScan struct {
	// possible is set if the body is of a type that can have the field.
	possible bool
	scanner  *override.Scanner // nil unless it is looked for
	scanned  int
}

func (o *overrideScan) start(ctx context.Context, b *body.Body) *refusal.Refusal {
	req := b.Request
	if o.scanner == nil && req.Body != nil {
		o.scanner = override.NewScanner(req.Header)
		if o.scanner != nil && req.Header.Has("Content-Encoding") {
			return o.scanCompressed(ctx, b)
		}
	}
	// JSON of unknown length may be a stream that waits for the server's answer.
	_, isForm := form.SyntaxOf(req.Header.Get("Content-Type"))
	if o.scanner == nil || req.Length == wire.Unknown && !isForm {
		return nil
	}
	return b.Hold(body.Glance)
}

func (o *overrideScan) scanCompressed(ctx context.Context, b *body.Body) *refusal.Refusal {
	if r := b.Hold(body.MaxUpload); r != nil {
		return r
	}
	if data, whole := b.Held(); whole {
		windows := b.Request.Memory.NewBuffer(ctx)
		defer windows.Release()
		o.scanner.ScanCompressed(b.Request.Header, data, windows)
	} else {
		o.scanner.Unreadable()
	}
	return nil
}

// scanHeld returns the methods that the held part of the body names.
func (o *overrideScan) scanHeld(b *body.Body) []string {
	if o.scanner == nil {
		return nil
	}
	held, whole := b.Held()
	o.scanner.Scan(held[o.scanned:], whole || int64(len(held)) == b.Request.Length)
	o.scanned = len(held)
	return o.scanner.Methods()
}

// withBodyMethods returns the request as its body has it. The operator has not seen that, so no approval carries over.
func (t traffic) withBodyMethods(methods []string) traffic {
	request := *t.request
	request.BodyMethods = methods
	return traffic{dest: t.dest, request: &request}
}

// watchOverrides has the rest of the body scanned as it is sent. If it names a method that
// needs more than the request has met, the upload is cut before its end, so that the
// server does not act on it.
func (x *exchange) watchOverrides() {
	scanner, source := x.overrides.scanner, x.req.Body
	if _, whole := x.body.Held(); scanner == nil || whole {
		return
	}
	left, judged := x.req.Length-int64(x.overrides.scanned), len(scanner.Methods())
	x.req.Body = wire.ReadFunc(func(p []byte) (int, error) {
		n, err := source.Read(p)
		left -= int64(n)
		scanner.Scan(p[:n], err != nil || left == 0)
		if len(scanner.Methods()) == judged {
			return n, err
		}
		judged = len(scanner.Methods())
		v := x.verdict
		v.traffic = v.withBodyMethods(scanner.Methods())
		now := x.session.p.Current()
		r := v.review(now, v.route.Addrs[0], x.upload, func(policy.Obligation) bool { return true })
		if r == nil {
			r = cmp.Or(v.refuseUncounted(now), v.refuseUnsearched(*x.verdict.request))
		}
		if r == nil {
			return n, err
		}
		if r.Code == refusal.InspectionRequired || r.Code == refusal.ApprovalRequired {
			r.Code, r.Remediation = refusal.RequestNotAllowed, "Put the _method field at the start of the body, and give the body's length"
		}
		x.end(r)
		return 0, r
	})
}

// refuseUncounted refuses a request that s would count against a quota which did not admit it.
func (v *verdict) refuseUncounted(s *snapshot.Snapshot) *refusal.Refusal {
	admitted := quotasIn(v.Obligations)
	for _, quota := range quotasIn(v.judge(s, v.dest.At(v.route.Addrs[0])).Obligations) {
		if !slices.ContainsFunc(admitted, func(other *policy.Quota) bool { return other.Key == quota.Key }) {
			return &refusal.Refusal{
				Code: refusal.InspectionRequired, Rule: quota.Rule,
				Message: fmt.Sprintf("the request to %s was stopped, because its _method field came too late to count it against the limit of %s", v.dest, quota.Rule),
			}
		}
	}
	return nil
}

// refuseUnsearched refuses a request to which more places of a `reach` apply than when it was checked.
func (v *verdict) refuseUnsearched(checked policy.Request) *refusal.Refusal {
	for _, obligation := range v.Obligations {
		if limit, isReach := obligation.(*policy.ReachLimit); isReach && len(limit.For(*v.request)) > len(limit.For(checked)) {
			return &refusal.Refusal{
				Code: refusal.InspectionRequired, Rule: v.Rule,
				Message: fmt.Sprintf("the request to %s was stopped, because its _method field came too late to check this: %s", v.dest, limit),
			}
		}
	}
	return nil
}
