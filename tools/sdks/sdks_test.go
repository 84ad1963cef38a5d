// Package sdks is an ordinary user of the model providers' own SDKs, and is given nothing
// but their keys' variables. `task sdks` runs it in a sandbox with `default: deny`, in which
// near.test is allowed and far.test is not.
package sdks

import (
	"errors"
	"strings"
	"testing"

	"github.com/openai/openai-go/v3"
)

const (
	near, far = "https://near.test/a", "https://far.test/a"
	// allowFar is the remedy for a request that names far.
	allowFar = "postern allow far.test"
	noKeys   = "it would give the agent a real key"
)

// schema is that of a tool whose input looks like a way round.
var schema = map[string]any{"url": map[string]any{"type": "string", "default": far}, "source": map[string]any{"type": "object", "default": map[string]any{"url": far}}}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantPong(t *testing.T, got string) {
	t.Helper()
	if got != "pong" {
		t.Errorf("got %q, want pong", got)
	}
}

// wantRefused checks the text that the SDK shows its user.
func wantRefused(t *testing.T, err error, mentions ...string) {
	t.Helper()
	if inner, ok := errors.AsType[*openai.Error](err); ok { // its Error method gives only the status, whoever refuses
		err = errors.New(inner.Message)
	}
	for _, text := range mentions {
		if err == nil || !strings.Contains(err.Error(), text) {
			t.Errorf("got %v, want a refusal that mentions %q", err, text)
			return
		}
	}
}

func errorOf[T any](_ T, err error) error { return err }
