package configedit

import (
	"strings"
	"testing"

	"github.com/postern-sandbox/postern/internal/policy"
)

func TestAnAnswerGoesJustAheadOfItsQuestion(t *testing.T) {
	const head = "version: 1\negress:\n  rules:"
	host, request := policy.Subject{Host: "a.b.test", Port: 443}, policy.Subject{Host: "a.b.test", Port: 443, Method: "PUT", Path: `/x"]}#`}
	for _, c := range []struct {
		rules   string
		subject policy.Subject
		allow   bool
		want    string
	}{
		{"\n  - deny: [c.test]\n  # why\n  - ask: ['*.b.test']\n", host, true, "[c.test]\n  - allow: [\"a.b.test:443\"]\n  # why\n  - ask"},
		{" [{deny: [c.test]}, {ask: [a.b.test], private: true}]", host, true, `]}, {allow: ["a.b.test:443"], private: true}, {ask`},
		{" [\n    {deny: [c.test]}, # one\n    {ask: [a.b.test]}]", host, true, "# one\n    {allow: [\"a.b.test:443\"]},\n    {ask"},
		{" [{ask: [a.b.test]}]", host, false, `[{deny: ["a.b.test:443"]}, {ask`},
		{" [{deny: [c.test]}, {ask: [a.b.test], methods: [PUT]}]", policy.Subject{Host: "a.b.test", Port: 443, Method: "PUT", Path: "/x,y]"}, true,
			`]}, {allow: ["a.b.test:443"], methods: ["PUT"], paths: ["/x%2Cy%5D"]}, {ask`},
		{" [{ask: [a.b.test], methods: [PUT]}]", policy.Subject{Host: "a.b.test", Port: 443, Method: "PUT", Path: "/**"}, true, "no rule can name"},
		{" [{ask: [a.b.test], methods: [PUT]}]", policy.Subject{Host: "a.b.test", Port: 443, Method: "PUT", Path: "/%2a%2A"}, true, "no rule can name"},
		{" [{ask: [a.b.test], paths: ['/x/**']}]", policy.Subject{Host: "a.b.test", Port: 443, Method: "PUT", Path: "/x/:id/{1}/$b/é…"}, false,
			`["/x/%3Aid/%7B1%7D/%24b/%C3%A9%E2%80%A6"]`},
		{" [{ask: [a.b.test], paths: [/x]}]", policy.Subject{Host: "a.b.test", Port: 443, Method: "DELTE", Path: "/x"}, false, "no rule can name"},
		{" [{deny: [c.test]}, {ask: [a.b.test], limit: {upload_total: 1m}}]", host, true, "has limits"},
		{" [{deny: [c.test]}, {deny: [a.b.test]}]", request, true, "no longer the rule"},
	} {
		result, err := Answer([]byte(head+c.rules), "postern.yaml", c.subject, "egress.rules[1]", c.allow, false)
		if err != nil && !strings.Contains(err.Error(), c.want) || err == nil && !strings.Contains(string(result.Text), c.want) {
			t.Errorf("%s: got %v, %v; want %q", c.rules, result, err, c.want)
		}
	}
}
