package approval

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/postern-sandbox/postern/internal/atomicfile"
	"github.com/postern-sandbox/postern/internal/control"
	"github.com/postern-sandbox/postern/internal/policy"
	"github.com/postern-sandbox/postern/internal/refusal"
)

const (
	// File keeps the answers that last until a restart, in the gateway's state, so that a crash does not end them.
	File = "answers.json"

	maxQuestions = 256
	// maxSubject bounds a method and path, which the operator must be able to read.
	maxSubject = 2048
	// linger keeps a question, and so its ID, for traffic that is judged anew or that retries.
	linger = time.Second
)

// Queue is the Approver that asks the operator. It is safe for concurrent use.
type Queue struct {
	path  string
	asked func(control.Question)

	mu       sync.Mutex
	open     map[key]*question
	standing map[topic]bool
}

// topic is what an answer with UntilRestart covers.
type topic struct {
	Peer string `json:"peer"`
	policy.Subject
}

type key struct {
	topic
	serial uint64
}

type question struct {
	control.Question
	key      key
	answered chan struct{}
	allowed  bool
}

type storedAnswers struct {
	Version int     `json:"version"`
	Allowed []topic `json:"allowed"`
	Denied  []topic `json:"denied"`
}

// OpenQueue returns a queue with the answers that a crash left in stateDir. If they cannot
// be read, the operator is asked again. asked is told of each new question.
func OpenQueue(stateDir string, asked func(control.Question)) *Queue {
	q := &Queue{path: filepath.Join(stateDir, File), asked: asked, open: map[key]*question{}, standing: map[topic]bool{}}
	var stored storedAnswers
	if data, err := os.ReadFile(q.path); err != nil || json.Unmarshal(data, &stored) != nil || stored.Version != 1 {
		return q
	}
	for _, t := range stored.Allowed {
		q.standing[t] = true
	}
	for _, t := range stored.Denied {
		q.standing[t] = false
	}
	return q
}

// Close ends the answers that last until a restart.
func (q *Queue) Close() error { return atomicfile.Remove(q.path) }

// Approve implements Approver.
func (q *Queue) Approve(ctx context.Context, request Request) *refusal.Refusal {
	waiting, isNew, r := q.join(request)
	if r != nil {
		return r
	}
	defer q.leave(waiting)
	if isNew {
		request.ID = waiting.ID
		q.asked(request.Question)
	}
	select {
	case <-waiting.answered:
	case <-ctx.Done():
		return request.Refuse(refusal.Unanswered, "its client left before the operator answered", "Try again, and wait")
	}
	if !waiting.allowed {
		return request.Refuse(refusal.ApprovalDenied, "the operator has denied it", "Do without it, or ask the operator why")
	}
	return nil
}

func (q *Queue) join(request Request) (_ *question, isNew bool, _ *refusal.Refusal) {
	q.mu.Lock()
	defer q.mu.Unlock()
	k := key{topic{request.Peer, request.Subject}, request.Serial}
	joined := &question{Question: request.Question, key: k, answered: make(chan struct{})}
	switch allowed, stands := q.standing[k.topic]; {
	case stands:
		joined.allowed = allowed
		close(joined.answered)
	case q.open[k] != nil:
		joined = q.open[k]
		joined.Rule = request.Rule // a reload may have moved it
	case len(request.Method)+len(request.Path) > maxSubject:
		return nil, false, request.Refuse(refusal.BadRequest, "its path is too long to ask the operator about", "Use a shorter one")
	case len(q.open) >= maxQuestions:
		r := request.Refuse(refusal.TooManyQuestions, fmt.Sprintf("it needs approval, and %d questions already wait", maxQuestions),
			"Ask the operator to answer those in `postern pending`, and try again")
		r.RetryAfter = 30 * time.Second
		return nil, false, r
	default:
		// IDs are random, so that one from before a restart does not answer another question.
		for joined.ID == "" || q.find(joined.ID) != nil {
			joined.ID = strconv.Itoa(100_000 + rand.IntN(900_000))
		}
		joined.Since, q.open[k], isNew = time.Now(), joined, true
	}
	joined.Waiting++
	return joined, isNew, nil
}

func (q *Queue) leave(left *question) {
	q.mu.Lock()
	defer q.mu.Unlock()
	left.Waiting--
	if left.Waiting > 0 || q.open[left.key] != left {
		return
	}
	time.AfterFunc(linger, func() {
		q.mu.Lock()
		defer q.mu.Unlock()
		if left.Waiting == 0 && q.open[left.key] == left {
			delete(q.open, left.key)
		}
	})
}

func (q *Queue) find(id string) *question {
	for _, open := range q.open {
		if open.ID == id {
			return open
		}
	}
	return nil
}

// Pending returns the questions that traffic waits on, the oldest first.
func (q *Queue) Pending() []control.Question {
	q.mu.Lock()
	defer q.mu.Unlock()
	pending := []control.Question{}
	for _, open := range q.open {
		if open.Waiting > 0 {
			pending = append(pending, open.Question)
		}
	}
	slices.SortFunc(pending, func(a, b control.Question) int { return cmp.Or(a.Since.Compare(b.Since), cmp.Compare(a.ID, b.ID)) })
	return pending
}

// Answer settles one question, and with UntilRestart all on its topic, now and later.
func (q *Queue) Answer(answer control.Answer) (control.Question, error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	chosen := q.find(answer.ID)
	if chosen == nil {
		return control.Question{}, control.NoQuestion(answer.ID)
	}
	for k, open := range q.open {
		if open == chosen || answer.UntilRestart && k.topic == chosen.key.topic {
			open.allowed = answer.Allow
			delete(q.open, k)
			close(open.answered)
		}
	}
	if !answer.UntilRestart {
		return chosen.Question, nil
	}
	q.standing[chosen.key.topic] = answer.Allow
	if err := q.save(); err != nil {
		return chosen.Question, fmt.Errorf("the answer holds, but a crash of the gateway would end it: %w", err)
	}
	return chosen.Question, nil
}

func (q *Queue) save() error {
	stored := storedAnswers{Version: 1}
	for t, allowed := range q.standing {
		if allowed {
			stored.Allowed = append(stored.Allowed, t)
		} else {
			stored.Denied = append(stored.Denied, t)
		}
	}
	data, _ := json.Marshal(stored) // strings and numbers always encode
	return atomicfile.Write(q.path, data, 0o600)
}
