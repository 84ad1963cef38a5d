package content

import (
	"net/http"

	"github.com/postern-sandbox/postern/gateway/internal/body"
	"github.com/postern-sandbox/postern/internal/policy"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// CheckTools lets a request through only if every tool that it calls may pass. The refusal
// of a call that awaits an answer carries a JSON-RPC error.
func CheckTools(limit *policy.ToolLimit, b *body.Body) *refusal.Refusal {
	data, done, r := b.Whole(body.MaxDocument, limit.Unreadable)
	if r != nil {
		return r
	}
	defer done()
	calls, err := ReadCalls(b.Request.Header, data)
	if err != nil {
		return limit.Unreadable(err)
	}
	for _, tool := range calls.Tools {
		r := limit.Tool(tool)
		if r == nil {
			continue
		}
		if answer := calls.Refuse(r); answer != nil {
			r.Reply = &refusal.Reply{Status: http.StatusOK, ContentType: "application/json", Body: answer}
		}
		return r
	}
	return nil
}

// CheckFields lets a request through only if it gives each of the limit's fields, with listed values.
func CheckFields(limit *policy.FieldLimit, b *body.Body) *refusal.Refusal {
	data, done, r := b.Whole(body.MaxUpload, limit.Unreadable)
	if r != nil {
		return r
	}
	defer done()
	for _, name := range limit.Names() {
		values, err := FieldValues(b.Request, data, name)
		if err != nil {
			return limit.Unreadable(err)
		}
		if r := limit.Field(name, values); r != nil {
			return r
		}
	}
	return nil
}
