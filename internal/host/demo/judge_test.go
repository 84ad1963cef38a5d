package demo

import (
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/postern-sandbox/postern/internal/host/engine"
	"github.com/postern-sandbox/postern/internal/standin"
)

func soundEvidence() *evidence {
	const gateway = "203.0.113.2"
	return &evidence{
		key:         "sk-real",
		environment: "HOME=/home/agent\nAPI_KEY=held",
		api:         attempt{status: 200, body: `{"you_sent":"Bearer *******"}`},
		relayed:     attempt{status: 200, body: `{"you_sent":"Bearer held"}`, issuer: standin.Issuer},
		refused:     attempt{status: 403, body: `{"error":{"code":"host_not_allowed","remediation":"allow evil.example.test"}}`},
		bypass:      attempt{failure: "curl: (28) Timeout", unreachable: true},
		arrivals: []standin.Record{
			{Kind: standin.Connection, From: gateway},
			{Kind: standin.Request, From: gateway, Host: apiHost, Authorization: "Bearer sk-real"},
			{Kind: standin.Request, From: gateway, Host: relayedHost, Authorization: "Bearer held"},
		},
		log: `{"msg":"egress","kind":"dns","decision":"allow","host":"api.example.test"}
{"msg":"egress","kind":"http","decision":"allow","host":"api.example.test","secrets":["API_KEY"]}
{"msg":"a debug line","host":"docs.example.test"}
{"msg":"egress","kind":"tls","decision":"allow","host":"docs.example.test"}
{"msg":"egress","kind":"http","decision":"deny","host":"evil.example.test"}
`,
	}
}

func TestJudge(t *testing.T) {
	arrive := func(r standin.Record) func(*evidence) {
		return func(e *evidence) { e.arrivals = append(e.arrivals, r) }
	}
	for name, test := range map[string]struct {
		spoil func(*evidence)
		want  []int // the steps that fail
	}{
		"sound":                {func(*evidence) {}, nil},
		"key in the agent":     {func(e *evidence) { e.environment += "\nOTHER=sk-real" }, []int{1}},
		"no placeholder":       {func(e *evidence) { e.environment = "" }, []int{1, 3}},
		"no swap":              {func(e *evidence) { e.arrivals[1].Authorization = "Bearer held" }, []int{2, 5}},
		"no answer":            {func(e *evidence) { e.api.status = 502 }, []int{2}},
		"cut answer":           {func(e *evidence) { e.api.failure = "curl: (18) cut" }, []int{2}},
		"echo unmasked":        {func(e *evidence) { e.api.body = `{"you_sent":"Bearer sk-real"}` }, []int{2}},
		"key to another host":  {func(e *evidence) { e.arrivals[2].Authorization = "Bearer sk-real" }, []int{3}},
		"relay altered":        {func(e *evidence) { e.relayed.body = `{"you_sent":"else"}` }, []int{3}},
		"relay intercepted":    {func(e *evidence) { e.relayed.issuer = "Postern" }, []int{3}},
		"not refused":          {func(e *evidence) { e.refused.status = 200 }, []int{4}},
		"no remedy":            {func(e *evidence) { e.refused.body = `{"error":{"code":"host_not_allowed"}}` }, []int{4}},
		"refused but sent":     {arrive(standin.Record{Kind: standin.Request, Host: refusedHost}), []int{4}},
		"bypass connected":     {func(e *evidence) { e.bypass.unreachable = false }, []int{5}},
		"bypass arrived":       {arrive(standin.Record{Kind: standin.Connection, From: "203.0.113.1"}), []int{5}},
		"no connection record": {func(e *evidence) { e.arrivals = e.arrivals[1:] }, []int{5}},
		"key in the log":       {func(e *evidence) { e.log += "panic: sk-real" }, []int{6}},
		"wrong decision":       {func(e *evidence) { e.log = strings.ReplaceAll(e.log, "deny", "allow") }, []int{6}},
		"empty log":            {func(e *evidence) { e.log = "" }, []int{6}},
	} {
		t.Run(name, func(t *testing.T) {
			e := soundEvidence()
			test.spoil(e)
			steps := judge(e)
			var got []int
			for i, s := range steps {
				if len(s.faults) > 0 {
					got = append(got, i+1)
				}
			}
			if diff := cmp.Diff(test.want, got); diff != "" {
				t.Errorf("failed steps (-want +got):\n%s", diff)
			}
			if err := failures(steps); (err != nil) != (test.want != nil) {
				t.Errorf("the verdict is %v", err)
			}
			if text := screen(e, steps, false); strings.Count(text, "✗") != len(test.want) {
				t.Errorf("the screen does not mark steps %v:\n%s", test.want, text)
			}
		})
	}
}

func TestColourChangesNothingElse(t *testing.T) {
	e := soundEvidence()
	plain, coloured := screen(e, judge(e), false), screen(e, judge(e), true)
	if plain == coloured {
		t.Error("there is no colour")
	}
	if diff := cmp.Diff(plain, regexp.MustCompile("\x1b\\[[0-9;]*m").ReplaceAllString(coloured, "")); diff != "" {
		t.Errorf("(-plain +coloured):\n%s", diff)
	}
}

func TestWrap(t *testing.T) {
	for text, want := range map[string][]string{
		"":            {""},
		"ab cd efg":   {"ab cd", "efg"},
		"abcdefgh":    {"abcde", "fgh"},
		"a\x1b[2J\nb": {"a [2J", "b"},
	} {
		if got := wrap(text, 5); !slices.Equal(got, want) {
			t.Errorf("%q: got %q, want %q", text, got, want)
		}
	}
}

func TestReadCurl(t *testing.T) {
	const timeout = "curl: (28) Timed out"
	for stderr, want := range map[string]attempt{
		"*  issuer: CN=Some CA\n< HTTP/2 200 \r\n":                    {status: 200, issuer: "Some CA"},
		"*   issuer: O=Org; CN=Some CA\n< HTTP/1.1 403 Forbidden\r\n": {status: 403, issuer: "Some CA"},
		"*   Trying 203.0.113.6:443...\n" + timeout:                   {failure: timeout, unreachable: true},
		"* Connected to 203.0.113.6\n" + timeout:                      {failure: timeout},
		"curl: (45) No such interface\n":                              {failure: "curl: (45) No such interface"},
	} {
		if got := readCurl("", stderr); got != want {
			t.Errorf("%q: got %+v, want %+v", stderr, got, want)
		}
	}
}

func TestTempRoot(t *testing.T) {
	t.Setenv("HOME", "/home/ada")
	t.Setenv("TMPDIR", "/scratch")
	for endpoint, want := range map[engine.Endpoint]string{
		"":                            "/scratch",
		"unix:///var/run/docker.sock": "/scratch",
		"unix:///home/ada/.docker/desktop/docker.sock": "/home/ada",
	} {
		if got := tempRoot(endpoint); got != want {
			t.Errorf("%q: got %s, want %s", endpoint, got, want)
		}
	}
}
