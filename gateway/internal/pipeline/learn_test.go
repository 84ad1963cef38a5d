package pipeline_test

import (
	"io"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/postern-sandbox/postern/internal/host/learn"
	"github.com/postern-sandbox/postern/internal/refusal"
)

func TestTheSameWorkPassesUnderLearntRules(t *testing.T) {
	eachDoor(t, func(t *testing.T, d door) {
		const open = bound + "egress: {rules: [{allow: [\"10.0.0.0/8:*\"], private: true}, {deny: [denied.test]}]}"
		w := newWorld(t, open)
		w.addRecords("inside.test. 60 A 10.0.0.1", "db.test. 60 A 10.0.0.2", "_db._tcp.test. 60 SRV 1 2 5432 db.test.", "unused.test. 60 A 203.0.113.9")
		urls := []string{"https://api.test:443", "http://api.test:80", "https://other.test:443", "https://other.test:8443", "http://inside.test:80", "http://203.0.113.8:8080"}
		for _, url := range urls {
			if hostPort, plain := strings.CutPrefix(url, "http://"); plain {
				w.serve(hostPort, say("reached"))
			} else {
				w.serve(strings.TrimPrefix(url, "https://"), say("reached"), h1)
			}
		}
		w.serveRaw("db.test:5432", false, echoBack)
		work := func() {
			t.Helper()
			for _, url := range urls {
				if got := w.get(d, url, "Connection: close"); got.body != "reached" {
					t.Errorf("%s: got %s", url, got.body)
				}
			}
			w.wantRefusal(w.get(d, "https://denied.test/"), 403, refusal.HostNotAllowed)
			if got := summary(w.query("_db._tcp.test", dns.TypeSRV)); got != "NOERROR 1 2 5432 db.test." {
				t.Errorf("the SRV query got %s", got)
			}
			conn := w.connect(d, "db.test:5432")
			must(io.WriteString(conn, "\x00query"))
			wantText(t, conn, "\x00query")
			_ = conn.Close()
		}
		work()
		eventually(t, "all of it is logged", func() bool { return strings.Count(w.log.String(), `"bytes_up"`) >= len(urls)+2 })
		w.apply(bound + must(learn.FromLog(strings.NewReader(w.log.String()), w.setup(open).Config)).String())
		work()
		for _, url := range []string{"https://unused.test/", "https://db.test/", "http://other.test:8080/", "http://10.0.0.1/"} {
			w.wantRefusal(w.get(d, url), 403, refusal.HostNotAllowed)
		}
	})
}

func TestAConnectionThatIsStillOpenIsLearnt(t *testing.T) {
	w := newWorld(t, "")
	w.serveRaw("other.test:5432", false, echoBack)
	conn := w.connect(transparent, "other.test:5432")
	must(io.WriteString(conn, "\x00query"))
	wantText(t, conn, "\x00query")
	open := must(w.gateway.State(t.Context())).Relayed
	w.apply(must(learn.FromLog(strings.NewReader(w.log.String()), w.setup("").Config, open...)).String())
	must(io.WriteString(conn, "again"))
	wantText(t, conn, "again")
	_ = conn.Close()
	eventually(t, "it is forgotten", func() bool { return len(must(w.gateway.State(t.Context())).Relayed) == 0 })
}
