package e2e

import (
	"fmt"
	"os"
	"slices"
	"testing"
)

// TestProviderSDKs runs the program that `task sdks` builds from tools/sdks.
func TestProviderSDKs(t *testing.T) {
	program := os.Getenv("POSTERN_TEST_SDKS")
	if program == "" {
		t.Skip("the SDKs take minutes to compile: run `task sdks`")
	}
	t.Parallel()
	n := newInternet(t)
	s := newSandbox(t, n, settings{
		Plugins: "anthropic: true, openai: true, gemini: {install: false}", Egress: "default: deny, rules: [{allow: [near.test]}]",
		Agent: "command: [sleep, infinity]", Mounts: fmt.Sprintf("%q", program+":/opt/sdks.test:ro"),
	})
	s.env = append(s.env, "ANTHROPIC_API_KEY="+n.key, "OPENAI_API_KEY="+n.key, "GEMINI_API_KEY="+n.key)
	s.up(t).exec(t, "/opt/sdks.test").want(t, 0, "PASS")

	if got := slices.Concat(n.received(t, "far.test"), n.received(t, "near.test")); len(got) > 0 {
		t.Errorf("a host that was only named was looked up or reached: %+v", got)
	}
	for host, decision := range map[string]string{"near.test": "allow", "far.test": "deny"} {
		s.postern(t, "logs", "--host", host, "--decision", decision).
			want(t, 0, "[reaches "+host+"]", "api.anthropic.com", "api.openai.com", "generativelanguage.googleapis.com")
	}
}
