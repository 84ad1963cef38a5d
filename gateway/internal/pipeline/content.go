package pipeline

import (
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/postern-sandbox/postern/gateway/internal/content"
	"github.com/postern-sandbox/postern/internal/policy"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// maxUpload bounds a body that must be read whole and may carry a file. The largest
// are Telegram's and Lambda's 50 MB, the second in base64.
const maxUpload = 72 << 20

// unreadable says why a rule cannot judge the held body, which was read up to limit, or returns nil.
func (x *exchange) unreadable(limit int) error {
	switch {
	case x.req.Upgrade != "":
		return errors.New("it would switch to another protocol")
	case x.req.Header.Has("Content-Encoding"):
		return errors.New("its body is compressed")
	case !x.heldWhole || len(x.held.Bytes) > limit:
		return fmt.Errorf("its body is larger than %d MiB", limit>>20)
	}
	return nil
}

func (x *exchange) checkContent() *refusal.Refusal {
	for _, limit := range x.decision.Bodies {
		if r := x.checkTools(limit); r != nil {
			return r
		}
		for _, name := range limit.FieldNames() {
			if r := x.checkField(limit, name); r != nil {
				return r
			}
		}
	}
	return nil
}

func (x *exchange) checkTools(limit *policy.BodyLimit) *refusal.Refusal {
	if !limit.LimitsTools() {
		return nil
	}
	if r := x.holdBody(maxInspected); r != nil {
		return r
	}
	if err := x.unreadable(maxInspected); err != nil {
		return limit.UnreadableCall(err)
	}
	calls, err := content.ReadCalls(x.req.Header, x.held.Bytes)
	if err != nil {
		return limit.UnreadableCall(err)
	}
	for _, tool := range calls.Tools {
		if r := limit.Tool(tool); r != nil {
			x.report = report{http.StatusOK, "application/json", calls.Refuse(r)}
			return r
		}
	}
	return nil
}

func (x *exchange) checkField(limit *policy.BodyLimit, name string) *refusal.Refusal {
	if r := x.holdBody(maxUpload); r != nil {
		return r
	}
	if err := x.unreadable(maxUpload); err != nil {
		return limit.UnreadableFields(err)
	}
	values, err := content.FieldValues(x.req, x.held.Bytes, name)
	if err != nil {
		return limit.UnreadableFields(err)
	}
	return limit.Field(name, values)
}

// signAWS must be the last step that changes the request.
func (x *exchange) signAWS() *refusal.Refusal {
	name, call, r := x.swap.AWS(x.req, x.asked.Host.String())
	if call == nil || r != nil {
		return r
	}
	var body []byte
	if call.NeedsBody() {
		if r := x.holdBody(maxUpload); r != nil {
			return r
		}
		if body = x.held.Bytes; !x.heldWhole {
			return &refusal.Refusal{
				Code: refusal.BodyTooLarge, Rule: "secret " + name,
				Message:     fmt.Sprintf("the gateway must read this body to sign it, and it is larger than %d MiB", maxUpload>>20),
				Remediation: "Put the content in S3, and name it there",
			}
		}
	}
	x.restoreBody()
	chunk := x.session.p.budget.NewBuffer()
	x.cleanups = append(x.cleanups, chunk.Release)
	if r := call.Sign(body, time.Now(), chunk, func(err error) { x.end(badRequest(err.Error())) }); r != nil {
		return r
	}
	x.swap.Used = append(x.swap.Used, name)
	return nil
}
