package gitpush

import (
	"cmp"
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

// Guard checks one push, and then notes the branches that it created or moved.
type Guard struct {
	Branches *Branches
	Server   Server

	// owners is set once the push has met a limit with `created`.
	owners *owners
}

// Check lets a push through only if every one of its commands may pass. Its refusal
// carries a report that git prints.
func (g *Guard) Check(limit policy.PushLimit, b *body.Body) *refusal.Refusal {
	if b.Request.Body == nil {
		return nil
	}
	push, err := Read(b.Reader(), b.Request.Header.Get("Content-Encoding"))
	if errors.Is(err, budget.ErrBusy) {
		return budget.ErrBusy
	} else if err != nil {
		return limit.Unreadable(err)
	}
	if repo := limit.Remembered(); repo != "" && g.owners == nil && len(push.Commands) > 0 {
		if g.owners, err = newOwners(g.Branches, g.Server, repo, push); err != nil {
			return limit.Unreadable(err)
		}
		b.Request.Header.Set("Accept-Encoding", "identity") // so that Watch can read the answer
	}
	judge := func(command Command) *refusal.Refusal {
		r := limit.Update(command.Ref, command.Deletes())
		if push.HasOptions {
			r = cmp.Or(r, limit.Options())
		}
		if r != nil || !limit.NeedsOwnership(command.Ref) {
			return r
		}
		if err := g.owners.check(command); err != nil {
			return limit.NotOwned(err)
		}
		return nil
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
