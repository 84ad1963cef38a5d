// Package approval holds traffic until the operator has answered for it.
package approval

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/postern-sandbox/postern/internal/control"
	"github.com/postern-sandbox/postern/internal/policy"
	"github.com/postern-sandbox/postern/internal/refusal"
)

const (
	maxQuestions = 64
	// maxSubject bounds a method and path, which the operator must be able to read.
	maxSubject = 2048
)

// Desk holds the open questions, and the answers that last until a restart.
type Desk struct {
	// Asked is told of each new question.
	Asked func(control.Question)

	mu       sync.Mutex
	open     map[policy.Subject]*question
	standing map[policy.Subject]bool
}

type question struct {
	control.Question
	answered chan struct{}
	allowed  bool
}

// Hold returns nil once subject is allowed. It ends early, with nil too, when again is closed: then
// approved is false, and the caller must judge anew.
func (d *Desk) Hold(ctx context.Context, asked control.Question, deadline time.Time, again <-chan struct{}) (approved bool, _ *refusal.Refusal) {
	q, r := d.join(asked)
	if r != nil {
		return false, r
	}
	defer d.leave(q)
	timeout := time.NewTimer(time.Until(deadline))
	defer timeout.Stop()
	select {
	case <-q.answered:
		if q.allowed {
			return true, nil
		}
		return false, refuse(asked, refusal.ApprovalDenied, "the operator has denied it", "Do without it, or ask the operator why")
	case <-again:
		return false, nil
	case <-timeout.C:
	case <-ctx.Done():
	}
	return false, refuse(asked, refusal.ApprovalTimeout, "it needs the operator's approval, and none came in time",
		"Ask the operator to watch `postern pending` or `postern ui`, and try again")
}

func refuse(asked control.Question, code refusal.Code, why, remedy string) *refusal.Refusal {
	return &refusal.Refusal{Code: code, Rule: asked.Rule, Message: fmt.Sprintf("%s is refused: %s", asked.Subject, why), Remediation: remedy}
}

func (d *Desk) join(asked control.Question) (*question, *refusal.Refusal) {
	d.mu.Lock()
	defer d.mu.Unlock()
	q := &question{Question: asked, answered: make(chan struct{})}
	var stands bool
	switch q.allowed, stands = d.standing[asked.Subject]; {
	case stands:
		close(q.answered)
	case d.open[asked.Subject] != nil:
		q = d.open[asked.Subject]
		q.Rule = asked.Rule // a reload may have moved it
	case len(asked.Method)+len(asked.Path) > maxSubject:
		return nil, refuse(asked, refusal.BadRequest, "its path is too long to ask the operator about", "Use a shorter one")
	case len(d.open) >= maxQuestions:
		return nil, refuse(asked, refusal.TooManyQuestions, fmt.Sprintf("it needs approval, and %d questions already wait", maxQuestions),
			"Ask the operator to answer those in `postern pending`, and try again")
	default:
		if d.open == nil {
			d.open, d.standing = map[policy.Subject]*question{}, map[policy.Subject]bool{}
		}
		// IDs are random, so that one from before a restart does not answer another question.
		for q.Since = time.Now(); q.ID == "" || d.find(q.ID) != nil; {
			q.ID = strconv.Itoa(100_000 + rand.IntN(900_000))
		}
		d.open[asked.Subject] = q
		d.Asked(q.Question)
	}
	q.Waiting++
	return q, nil
}

// linger keeps a question, and so its ID, for traffic that is judged anew or that retries.
const linger = time.Second

func (d *Desk) leave(q *question) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if q.Waiting--; q.Waiting > 0 || d.open[q.Subject] != q {
		return
	}
	time.AfterFunc(linger, func() {
		d.mu.Lock()
		defer d.mu.Unlock()
		if q.Waiting == 0 && d.open[q.Subject] == q {
			delete(d.open, q.Subject)
		}
	})
}

func (d *Desk) find(id string) *question {
	for q := range maps.Values(d.open) {
		if q.ID == id {
			return q
		}
	}
	return nil
}

// Pending returns the questions that traffic waits on, the oldest first.
func (d *Desk) Pending() []control.Question {
	d.mu.Lock()
	defer d.mu.Unlock()
	pending := []control.Question{}
	for q := range maps.Values(d.open) {
		if q.Waiting > 0 {
			pending = append(pending, q.Question)
		}
	}
	slices.SortFunc(pending, func(a, b control.Question) int { return cmp.Or(a.Since.Compare(b.Since), cmp.Compare(a.ID, b.ID)) })
	return pending
}

// Answer settles a question for all that wait on it.
func (d *Desk) Answer(answer control.Answer) (control.Question, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	q := d.find(answer.ID)
	if q == nil {
		return control.Question{}, control.NoQuestion(answer.ID)
	}
	if q.allowed = answer.Allow; answer.UntilRestart {
		d.standing[q.Subject] = answer.Allow
	}
	delete(d.open, q.Subject)
	close(q.answered)
	return q.Question, nil
}
