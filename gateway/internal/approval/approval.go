// Package approval holds traffic until someone has answered for it.
package approval

import (
	"context"
	"fmt"

	"github.com/postern-sandbox/postern/internal/control"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// Approver answers for traffic that meets an `ask`.
type Approver interface {
	// Approve returns nil if the traffic may go on. It gives up when ctx ends, and may then
	// be called again with the same Serial, as after a reload.
	Approve(ctx context.Context, request Request) *refusal.Refusal
}

// Request is traffic that needs approval.
type Request struct {
	control.Question
	// Serial tells HTTP requests apart, so that each gets its own answer. It is 0 for a
	// question about a host, which all traffic to that host shares.
	Serial uint64
}

// Refuse returns a refusal of the traffic.
func (r Request) Refuse(code refusal.Code, why, remedy string) *refusal.Refusal {
	return &refusal.Refusal{Code: code, Rule: r.Rule, Message: fmt.Sprintf("%s is refused: %s", r.Subject, why), Remediation: remedy}
}
