package entrypoint

import (
	"testing"

	"github.com/postern-sandbox/postern/internal/contract"
)

func TestIsAgentVerb(t *testing.T) {
	for _, test := range []struct {
		program, verb string
		want          bool
	}{
		{contract.SharedBinary, "init", true},
		{"postern", "init", false},
		{contract.ImageBinary, "init", false},
		{"/anywhere", "prepare-image", true},
		{contract.SharedBinary, "version", false},
	} {
		if got := isAgentVerb(test.program, test.verb); got != test.want {
			t.Errorf("%s %s: got %t, want %t", test.program, test.verb, got, test.want)
		}
	}
}
