package cli

import (
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/postern-sandbox/postern/internal/host/learn"
)

func TestLearnFromASavedLog(t *testing.T) {
	enterProject(t)
	const log = `{"msg":"egress","kind":"tls","decision":"allow","host":"a.example","port":8443}`
	write(t, "proxy.log", log)
	got := decode[learn.Report](t, postern(t, log, "learn", "--from", "-", "--json").want(t, 0).Stdout)
	if diff := cmp.Diff(learn.Report{Events: 1, Rules: []learn.Rule{{Allow: []string{"a.example:8443"}, Why: "used"}}}, got); diff != "" {
		t.Errorf("(-want +got):\n%s", diff)
	}
	postern(t, "", "learn", "--from", "absent.log").want(t, 2, "absent.log")
	postern(t, "", "learn", "--from", "postern.yaml").want(t, 1, "no traffic")

	write(t, "postern.yaml", "version: 1\n"+postern(t, "", "learn", "--from", "proxy.log").want(t, 0).Stdout)
	postern(t, "", "check", "a.example:8443").want(t, 0)
	postern(t, "", "check", "a.example:443").want(t, 1)
}
