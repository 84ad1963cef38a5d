package policy

import (
	"strings"
	"testing"
)

func TestCheckKnowsACallThatIsRefusedWhateverItHolds(t *testing.T) {
	for _, c := range []struct{ options, fallback, path, want string }{
		{"", "deny", "/v1/batches", "the option stored"},
		{"", "ask", "/v1/batches", "the option stored"},
		{"", "allow", "/v1/batches", ""},
		{"stored: true", "deny", "/v1/batches", ""},
		{"", "deny", "/v1/responses", ""},
	} {
		p := compile(t, "plugins: {openai: {"+c.options+"}}\negress: {default: "+c.fallback+"}")
		report, err := p.Check("POST", "https://api.openai.com"+c.path)
		if err != nil || !strings.Contains(report.Remediation, c.want) || (report.Decision == "allow") != (c.want == "") {
			t.Errorf("%+v: got %+v, %v", c, report, err)
		}
	}
}
