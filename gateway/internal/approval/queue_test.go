package approval

import (
	"context"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/postern-sandbox/postern/internal/control"
	"github.com/postern-sandbox/postern/internal/policy"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// waiter is traffic in a queue.
type waiter struct {
	refusal *refusal.Refusal
	done    bool
	leave   context.CancelFunc
}

func wait(t *testing.T, q *Queue, peer string, serial uint64) *waiter {
	ctx, cancel := context.WithCancel(t.Context())
	w := &waiter{leave: cancel}
	go func() {
		w.refusal = q.Approve(ctx, Request{control.Question{Peer: peer, Subject: policy.Subject{Host: "a.test", Port: 443}}, serial})
		w.done = true
	}()
	time.Sleep(time.Millisecond) // so that the questions are in order
	synctest.Wait()
	return w
}

func answer(t *testing.T, q *Queue, a control.Answer) {
	if _, err := q.Answer(a); err != nil {
		t.Fatal(err)
	}
	synctest.Wait()
}

func TestAnAnswerIsForOnePeer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var q *Queue
		q = OpenQueue(t.TempDir(), func(control.Question) { q.Pending() }) // the hook may use the queue
		first, second, sidecar := wait(t, q, "agent", 0), wait(t, q, "agent", 0), wait(t, q, "db", 0)
		answer(t, q, control.Answer{ID: q.Pending()[0].ID, Allow: true, UntilRestart: true})
		later, laterSidecar := wait(t, q, "agent", 0), wait(t, q, "db", 0)
		for _, w := range []*waiter{first, second, later} {
			if !w.done || w.refusal != nil {
				t.Errorf("the agent got %+v", w)
			}
		}
		if sidecar.done || laterSidecar.done {
			t.Error("the answer reached another peer")
		}
	})
}

func TestAQuestionKeepsItsIDOnlyForItsOwnRequest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q := OpenQueue(t.TempDir(), func(control.Question) {})
		first := wait(t, q, "agent", 1)
		id := q.Pending()[0].ID
		first.leave()
		again := wait(t, q, "agent", 1)
		if pending := q.Pending(); len(pending) != 1 || pending[0].ID != id || first.refusal.Code != refusal.Unanswered {
			t.Fatalf("after a reload: %+v, %v", pending, first.refusal)
		}
		again.leave()
		other := wait(t, q, "agent", 2)
		answer(t, q, control.Answer{ID: id, Allow: true})
		if other.done {
			t.Error("another request took the answer")
		}
	})
}

func TestStoredAnswersOpenUnlessTheyAreDamaged(t *testing.T) {
	const answers = `"allowed":[{"peer":"agent","host":"a.test","port":443}]`
	for text, opens := range map[string]bool{`{"version":1,` + answers + `}`: true, `{"version":1,` + answers: false, `{"version":2,` + answers + `}`: false} {
		dir := t.TempDir()
		if err := os.WriteFile(filepath.Join(dir, File), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		synctest.Test(t, func(t *testing.T) {
			if w := wait(t, OpenQueue(dir, func(control.Question) {}), "agent", 0); w.done != opens || w.refusal != nil {
				t.Errorf("%s gave %+v", text, w)
			}
		})
	}
}
