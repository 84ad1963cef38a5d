package pipeline

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/postern-sandbox/postern/gateway/internal/budget"
	"github.com/postern-sandbox/postern/gateway/internal/credential"
	"github.com/postern-sandbox/postern/gateway/internal/form"
	"github.com/postern-sandbox/postern/gateway/internal/gitpush"
	"github.com/postern-sandbox/postern/gateway/internal/graphql"
	"github.com/postern-sandbox/postern/gateway/internal/wire"
	"github.com/postern-sandbox/postern/internal/policy"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// maxInspected is how much of a form, or a request of GraphQL or MCP, is read before it is sent.
const maxInspected = 8 << 20

// startHolding prepares to read the body before the server has seen the request.
func (x *exchange) startHolding() {
	if x.held != nil {
		return
	}
	x.held = x.session.p.budget.NewBuffer()
	if x.continued = x.req.Header.HasToken("Expect", "100-continue"); x.continued {
		x.w.Interim(&wire.Response{Status: http.StatusContinue})
	}
}

// holdBody reads the body, up to limit, into x.held.
func (x *exchange) holdBody(limit int) *refusal.Refusal {
	x.startHolding()
	if x.heldWhole = x.heldWhole || x.req.Body == nil; x.heldWhole {
		return nil
	}
	var err error
	if x.heldWhole, err = x.held.Fill(x.req.Body, limit); errors.Is(err, budget.ErrSpent) {
		return &refusal.Refusal{
			Code: refusal.BodyTooLarge, RetryAfter: time.Second,
			Message: err.Error(), Remediation: "Send fewer large requests at once",
		}
	} else if err != nil {
		return badRequest("its body ends early")
	}
	return nil
}

// restoreBody puts what was held, as the swap left it, back in front of the rest.
func (x *exchange) restoreBody() {
	if x.held == nil || x.req.Body == nil || x.restored {
		return
	}
	x.restored = true
	start := x.held.Bytes
	if x.form != nil {
		start = x.form.Data
	}
	if x.req.Length != wire.Unknown {
		x.req.Length += int64(len(start) - len(x.held.Bytes))
	}
	if x.heldWhole {
		x.req.Body = bytes.NewReader(start)
	} else {
		x.req.Body = io.MultiReader(bytes.NewReader(start), x.req.Body)
	}
}

// checkPush lets a push through only if every one of its commands may pass.
func (x *exchange) checkPush() *refusal.Refusal {
	limit := x.decision.Push
	if limit == nil || x.req.Body == nil {
		return nil
	}
	x.startHolding()
	push, err := gitpush.Read(io.TeeReader(x.req.Body, x.held), x.req.Header.Get("Content-Encoding"))
	if err != nil {
		return limit.Unreadable(err)
	}
	judge := func(command gitpush.Command) *refusal.Refusal {
		r := limit.Update(command.Ref, command.Deletes)
		if r == nil && push.HasOptions {
			return limit.Options()
		}
		return r
	}
	at := slices.IndexFunc(push.Commands, func(command gitpush.Command) bool { return judge(command) != nil })
	if at < 0 {
		return nil
	}
	r := judge(push.Commands[at])
	r.Message = fmt.Sprintf("the push to %s is refused: %s", push.Commands[at].Ref, r.Message)
	x.report.status, x.report.contentType = http.StatusOK, gitpush.ResultType
	x.report.body = push.Report(func(command gitpush.Command) string {
		if own := judge(command); own != nil {
			return "Postern: " + own.Message
		}
		return "Postern: not pushed, because another ref was refused"
	}, fmt.Sprintf("Postern: %s. %s", r.Message, r.Remediation))
	// Git reads no answer until it has sent its pack.
	_, _ = io.Copy(io.Discard, x.req.Body)
	return r
}

func (x *exchange) checkGraphQL() *refusal.Refusal {
	limits := x.decision.GraphQL
	if len(limits) == 0 {
		return nil
	}
	if r := x.holdBody(maxInspected); r != nil {
		return r
	}
	_, query, _ := strings.Cut(x.req.Target, "?")
	fields, err := graphql.Mutations(graphql.Request{Query: query, ContentType: x.req.Header.Get("Content-Type"), Body: x.held.Bytes})
	if err = cmp.Or(x.unreadable(maxInspected), err); err != nil {
		return limits[0].Unreadable(err)
	}
	for _, limit := range limits {
		for _, field := range fields {
			if r := limit.Mutation(field); r != nil {
				return r
			}
		}
	}
	return nil
}

// checkForm reads a form if a secret has a place in it, or if its _method field
// could get round a rule.
func (x *exchange) checkForm() *refusal.Refusal {
	byMethod := x.decision.ByMethod && strings.EqualFold(x.req.Method, http.MethodPost)
	if x.req.Body == nil || !byMethod && !x.swap.WantsForm() {
		return nil
	}
	syntax, isForm := form.SyntaxOf(x.req.Header.Get("Content-Type"))
	// Rack reads a POST with no type as a form.
	if !isForm && (!byMethod || x.req.Header.Has("Content-Type")) {
		return nil
	}
	if r := x.holdBody(maxInspected); r != nil {
		return r
	}
	if isForm {
		x.form = &credential.Form{Syntax: syntax, Data: x.held.Bytes, Whole: x.heldWhole}
	}
	if !byMethod {
		return nil
	}
	asked := x.asked
	asked.Destination, asked.FormMethods = asked.At(x.route.Addrs[0]), syntax.Values(x.held.Bytes, "_method")
	if isForm && syntax == (form.Syntax{}) && x.unreadable(maxInspected) != nil { // it could name any
		asked.FormMethods = append(asked.FormMethods, http.MethodDelete, http.MethodPut, http.MethodPatch)
	}
	if len(asked.FormMethods) == 0 {
		return nil
	}
	// The operator has not seen this method, so it is a question of its own.
	event := *x.event
	return x.session.p.decide(x.ctx, &event, asked.Destination, func(rules *policy.Policy, _ policy.Destination) policy.Decision {
		return rules.Request(asked)
	}).decision.Refusal
}
