package learn

import (
	"strings"
	"testing"

	"github.com/postern-sandbox/postern/internal/record"
)

func TestHostsThatAServerReachedAreLearnt(t *testing.T) {
	log := logOf(record.Event{
		Kind: "http", Host: "api.anthropic.com", Port: 443, Method: "POST", Path: "/v1/messages",
		Reaches: []string{"a.example", "b.example:8443", "*.c.example"}, Unnamed: []string{"web_search_20250305"},
	})
	got := must(FromLog(strings.NewReader(log), gateway("plugins: {anthropic: true}"))).String()
	for _, want := range []string{"- a.example\n", `- "b.example:8443"`, "#   api.anthropic.com (*.c.example)", "#   api.anthropic.com (web_search_20250305)"} {
		if !strings.Contains(got, want) {
			t.Errorf("the report lacks %q:\n%s", want, got)
		}
	}
}
