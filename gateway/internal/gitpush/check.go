package gitpush

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"

	"github.com/postern-sandbox/postern/gateway/internal/body"
	"github.com/postern-sandbox/postern/gateway/internal/budget"
	"github.com/postern-sandbox/postern/internal/policy"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// Check lets a push through only if every one of its commands may pass. Its refusal
// carries a report that git prints.
func Check(limit policy.PushLimit, b *body.Body) *refusal.Refusal {
	if b.Request.Body == nil {
		return nil
	}
	push, err := Read(b.Reader(), b.Request.Header.Get("Content-Encoding"))
	if errors.Is(err, budget.ErrBusy) {
		return budget.ErrBusy
	} else if err != nil {
		return limit.Unreadable(err)
	}
	judge := func(command Command) *refusal.Refusal {
		r := limit.Update(command.Ref, command.Deletes)
		if r == nil && push.HasOptions {
			return limit.Options()
		}
		return r
	}
	at := slices.IndexFunc(push.Commands, func(command Command) bool { return judge(command) != nil })
	if at < 0 {
		return nil
	}
	r := judge(push.Commands[at])
	r.Message = fmt.Sprintf("the push to %s is refused: %s", push.Commands[at].Ref, r.Message)
	report := push.Report(func(command Command) string {
		if own := judge(command); own != nil {
			return "Postern: " + own.Message
		}
		return "Postern: not pushed, because another ref was refused"
	}, fmt.Sprintf("Postern: %s. %s", r.Message, r.Remediation))
	if report != nil {
		r.Reply = &refusal.Reply{Status: http.StatusOK, ContentType: ResultType, Body: report}
	}
	// Git reads no answer until it has sent its pack.
	_, _ = io.Copy(io.Discard, b.Request.Body)
	return r
}
