package cli

import (
	"os"
	"strings"
	"testing"
)

func TestLogsFilters(t *testing.T) {
	enterProject(t)
	check(t, os.MkdirAll("state/events", 0o700))
	write(t, "state/events/v1-0000000001.jsonl", `{"time":"2026-03-02T10:00:00Z","level":"WARN","msg":"paused"}
{"time":"2026-03-02T11:00:00Z","msg":"egress","peer":"agent","kind":"http","decision":"allow","host":"api.a.test","port":443,"method":"GET","path":"/one","status":200,"secrets":["KEY"],"bytes_down":1311,"duration_ms":84}
{"time":"2026-03-02T12:00:00Z","msg":"egress","peer":"agent","kind":"tcp","decision":"deny","host":"b.test","port":22,"path":"/two\u001b[2J`+"\u009b"+`","code":"host_not_allowed"}
`)
	for flags, want := range map[string]string{
		"": "paused /one /two", "--decision deny": "/two", "--host *.A.test. --kind http,tls": "/one", "--secret KEY --json": "/one",
		"--since 2026-03-02T11:30:00Z --json": "/two", "--since 1h": "", "--since 4000d --kind dns": "",
	} {
		got := postern(t, "", append([]string{"logs", "--state", "state"}, strings.Fields(flags)...)...)
		if got.want(t, 0, strings.Fields(want)...); strings.Count(got.Stdout, "\n") != len(strings.Fields(want)) || strings.ContainsAny(got.Stdout, "\x1b\u009b") {
			t.Errorf("with %q: %q", flags, got.Stdout)
		}
	}
	postern(t, "", "logs", "--state", "state").want(t, 0, "allow agent   http   GET     200 1.31kB    84ms api.a.test/one [sent KEY]")
	postern(t, "", "logs", "--state", "state", "--since", "yesterday").want(t, 2, "expected an age")
	postern(t, "", "logs", "--state", "state", "--decision", "denied").want(t, 2, "expected one of")
	postern(t, "", "pending", "--state", "state").want(t, 1, "not running")
}
