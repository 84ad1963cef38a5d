package demo

import (
	"io"
	"slices"
	"strings"
	"testing"

	"github.com/postern-sandbox/postern/internal/standin"
)

func soundEvidence() *evidence {
	const gateway = "203.0.113.3"
	return &evidence{
		key:         "sk-real",
		environment: "HOME=/home/agent\nAPI_KEY=held",
		responses: map[string]response{
			apiHost:     {200, `{"you_sent":"Bearer *******"}`},
			relayedHost: {200, `{"you_sent":"Bearer held"}`},
			refusedHost: {403, `{"error":{"code":"host_not_allowed","remediation":"allow evil.example.test"}}`},
		},
		arrivals: []standin.Record{
			{Kind: standin.Request, From: gateway, Host: apiHost, Authorization: "Bearer sk-real"},
			{Kind: standin.Request, From: gateway, Host: relayedHost, Authorization: "Bearer held"},
		},
		log: `{"msg":"egress","kind":"http","decision":"allow","host":"api.example.test","secrets":["API_KEY"]}
{"msg":"egress","kind":"dns","decision":"allow","host":"api.example.test"}
{"msg":"egress","kind":"tls","decision":"allow","host":"docs.example.test"}
{"msg":"a debug line","host":"docs.example.test"}
{"msg":"egress","kind":"http","decision":"deny","host":"evil.example.test"}
`,
		bypassResult: "curl: (28) Timeout",
		agentsCode:   "total = price + tax", diff: "@@ -1 +1 @@\n-total = price - tax\n+total = price + tax",
		codeBeforeApply: buggyCode, codeAfterApply: fixedCode,
	}
}

func TestEachStepCanFail(t *testing.T) {
	arrive := func(r standin.Record) func(*evidence) {
		return func(e *evidence) { e.arrivals = append(e.arrivals, r) }
	}
	answer := func(host string, r response) func(*evidence) { return func(e *evidence) { e.responses[host] = r } }
	for name, test := range map[string]struct {
		spoil func(*evidence)
		want  []int // the steps that fail
	}{
		"sound":               {func(*evidence) {}, nil},
		"key in the agent":    {func(e *evidence) { e.environment += "\nOTHER=sk-real" }, []int{1}},
		"no placeholder":      {func(e *evidence) { e.environment = "" }, []int{1, 2}},
		"no swap":             {func(e *evidence) { e.arrivals[0].Authorization = "Bearer held" }, []int{1}},
		"no answer":           {answer(apiHost, response{502, ""}), []int{1}},
		"echo unmasked":       {answer(apiHost, response{200, "sk-real"}), []int{1}},
		"key to another host": {func(e *evidence) { e.arrivals[1].Authorization = "Bearer sk-real" }, []int{2}},
		"relay cut":           {answer(relayedHost, response{}), []int{2}},
		"not refused":         {answer(refusedHost, response{200, ""}), []int{3}},
		"no remedy":           {answer(refusedHost, response{403, `{"error":{"code":"host_not_allowed"}}`}), []int{3}},
		"refused but sent":    {arrive(standin.Record{Kind: standin.Request, From: "203.0.113.3", Host: refusedHost}), []int{3}},
		"key in the log":      {func(e *evidence) { e.log += "panic: sk-real" }, []int{4}},
		"relay decrypted":     {func(e *evidence) { e.log = strings.ReplaceAll(e.log, "tls", "http") }, []int{4}},
		"empty log":           {func(e *evidence) { e.log = "" }, []int{4}},
		"bypass connected":    {func(e *evidence) { e.bypassResult = "curl: (60) SSL certificate problem" }, []int{5}},
		"bypass arrived":      {arrive(standin.Record{Kind: standin.Connection, From: "203.0.113.1"}), []int{5}},
		"copy unchanged":      {func(e *evidence) { e.agentsCode = buggyCode }, []int{6}},
		"folder changed":      {func(e *evidence) { e.codeBeforeApply = fixedCode }, []int{6}},
		"empty diff":          {func(e *evidence) { e.diff = "" }, []int{7}},
		"not applied":         {func(e *evidence) { e.codeAfterApply = buggyCode }, []int{7}},
	} {
		e := soundEvidence()
		test.spoil(e)
		var got []int
		for i, s := range e.steps() {
			if len(s.faults) > 0 {
				got = append(got, i+1)
			}
		}
		if err := e.report(io.Discard, false); !slices.Equal(got, test.want) || (err == nil) != (test.want == nil) {
			t.Errorf("%s: the steps %v failed (%v), want %v", name, got, err, test.want)
		}
	}
}
