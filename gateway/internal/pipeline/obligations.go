package pipeline

import (
	"context"
	"fmt"
	"strings"

	"github.com/postern-sandbox/postern/gateway/internal/approval"
	"github.com/postern-sandbox/postern/gateway/internal/body"
	"github.com/postern-sandbox/postern/gateway/internal/content"
	"github.com/postern-sandbox/postern/gateway/internal/credential"
	"github.com/postern-sandbox/postern/gateway/internal/form"
	"github.com/postern-sandbox/postern/gateway/internal/graphql"
	"github.com/postern-sandbox/postern/internal/policy"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// maxRejudged bounds how often reloads make one request start over. After that, the review
// of open traffic catches up with them.
const maxRejudged = 2

// authorize gets the request's verdict and meets its obligations. That may take as long
// as the client takes to send the body, so it starts over if the body names another
// method, or if a reload has come meanwhile.
func (x *exchange) authorize() *refusal.Refusal {
	t, p := x.verdict.traffic, x.session.p
	for rejudged := 0; ; {
		x.verdict = p.decide(x.ctx, t, x.event, x.asker())
		if x.verdict.Refusal != nil {
			return x.verdict.Refusal
		}
		if x.reach != nil {
			x.reach.Restart()
		}
		for _, obligation := range x.verdict.Obligations {
			if r := x.meet(obligation); r != nil {
				return r
			}
		}
		if r := x.holdForCredentials(); r != nil {
			return r
		}
		t = x.verdict.traffic
		if methods := x.overrides.scanHeld(&x.body); len(methods) > len(t.request.BodyMethods) {
			t = t.withBodyMethods(methods)
		} else if x.verdict.snapshot != p.Current() && rejudged < maxRejudged {
			rejudged++
		} else {
			return nil
		}
	}
}

// meet is where each kind of obligation finds the package that checks it.
func (x *exchange) meet(obligation policy.Obligation) *refusal.Refusal {
	switch o := obligation.(type) {
	case policy.PushLimit:
		return x.checkPush(o)
	case *policy.GraphQLLimit:
		return graphql.Check(o, &x.body)
	case *policy.ToolLimit:
		return content.CheckTools(o, &x.body)
	case *policy.FieldLimit:
		return content.CheckFields(o, &x.body)
	case *policy.CommandLimit:
		return content.CheckCommands(o, &x.body)
	case *policy.ReachLimit:
		return x.checkReach(o)
	case policy.MethodOverride:
		return x.overrides.start(x.ctx, &x.body)
	case *policy.Quota:
		return nil // meter counts a request only once it has passed all else
	}
	return &refusal.Refusal{
		Code: refusal.RequestNotAllowed, Rule: x.verdict.Rule,
		Message: "the gateway cannot check that " + obligation.String(), Remediation: policy.AskToChange(x.verdict.Rule),
	}
}

// isUnchecked reports whether the client can still send something that a new obligation is about.
func (x *exchange) isUnchecked(obligation policy.Obligation) bool {
	_, isOverride := obligation.(policy.MethodOverride)
	return x.uploading.Load() && (!isOverride || x.overrides.possible)
}

func (x *exchange) newSwap(ctx context.Context) *credential.Swap {
	return x.verdict.snapshot.Credentials.For(ctx, x.session.peer, x.verdict.Secrets, x.secure)
}

// holdForCredentials reads the body if a secret has a place in it, or a signature covers it.
func (x *exchange) holdForCredentials() (r *refusal.Refusal) {
	v := &x.verdict
	x.swap, x.form = x.newSwap(x.ctx), nil
	if x.signing, r = x.swap.AWS(x.req, v.dest.Host.String()); r != nil {
		return r
	}
	if x.signing != nil && x.signing.NeedsBody() {
		if r := x.body.Hold(body.MaxUpload); r != nil {
			return r
		}
		if _, whole := x.body.Held(); !whole {
			return &refusal.Refusal{
				Code: refusal.BodyTooLarge, Rule: "secret " + x.signing.Secret(),
				Message:     fmt.Sprintf("the gateway must read this body to sign it, and it is larger than %d MiB", body.MaxUpload>>20),
				Remediation: "Put the content in S3, and name it there",
			}
		}
	}
	if x.req.Body == nil || !x.swap.WantsForm(x.req.Target) {
		return nil
	}
	if syntax, isForm := form.SyntaxOf(x.req.Header.Get("Content-Type")); isForm {
		r = x.body.Hold(body.MaxDocument)
		x.form = &credential.Form{Syntax: syntax}
		x.form.Data, x.form.Whole = x.body.Held()
	}
	return r
}

// maxShown bounds the query and the body in a question.
const maxShown = 1 << 10

// asker returns the way to hold this request for approval. A question about a method and
// path is this request's alone, and shows its query and the start of its body.
func (x *exchange) asker() asker {
	p, serial := x.session.p, uint64(0)
	shown := func(text string) string {
		text = p.parts.Secrets.Redact(text)
		if len(text) > maxShown {
			return text[:maxShown] + "..."
		}
		return text
	}
	return func(ctx context.Context, request approval.Request) *refusal.Refusal {
		if request.Method == "" {
			return p.parts.Approver.Approve(ctx, request)
		}
		if serial == 0 {
			serial = p.serials.Add(1)
		}
		if x.req.Length > 0 { // a streamed body may not start until the server has answered
			if r := x.body.Hold(body.Glance); r != nil {
				return r
			}
		}
		held, _ := x.body.Held()
		_, query, _ := strings.Cut(x.req.Target, "?")
		request.Serial, request.Query, request.BodySize = serial, shown(query), x.req.Length
		request.Body = shown(string(held[:min(len(held), body.Glance)]))
		return p.parts.Approver.Approve(ctx, request)
	}
}
