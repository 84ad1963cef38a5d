package pipeline_test

import (
	"errors"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/postern-sandbox/postern/gateway/internal/mask"
	"github.com/postern-sandbox/postern/internal/record"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// crash starts another gateway on the state that this one has now, as if it had been killed.
func (w *world) crash(yaml string) {
	state, left := filepath.Join(w.dir, "state"), filepath.Join(w.t.TempDir(), "state")
	if err := os.CopyFS(left, os.DirFS(state)); err != nil {
		w.t.Fatal(err)
	}
	if err := errors.Join(w.gateway.Close(), os.RemoveAll(state), os.Rename(left, state)); err != nil {
		w.t.Fatal(err)
	}
	w.start(yaml)
}

func (w *world) recorded() (events []event) {
	if err := record.InDir(filepath.Join(w.dir, "state", record.Dir)).Lines(w.t.Context(), record.Query{}, func(raw []byte) error {
		if line := record.ParseLine(raw); line.IsEvent() && line.Kind != record.KindDNS {
			events = append(events, line)
		}
		return nil
	}); err != nil {
		w.t.Error(err)
	}
	return events
}

// breakRecord makes the record's folder one that cannot be written, even by root.
func (w *world) breakRecord(yaml string) {
	dir := filepath.Join(w.dir, "state", record.Dir)
	if err := errors.Join(w.gateway.Close(), os.RemoveAll(dir), os.WriteFile(dir, nil, 0o600)); err != nil {
		w.t.Fatal(err)
	}
	w.start(yaml)
}

func TestASecretsUseIsInTheRecordBeforeItLeaves(t *testing.T) {
	t.Parallel()
	eachVersion(t, func(t *testing.T, version string) {
		w := newWorld(t, bound)
		atArrival := make(chan []event, 1)
		w.serve("api.test:443", func(_ http.ResponseWriter, r *http.Request) {
			if r.URL.Path == "/spend" {
				atArrival <- w.recorded()
				<-r.Context().Done()
			}
		}, version)
		client := w.client(explicit, version)
		w.do(client, request("GET", "https://api.test/warm", "")) // so that the connection to the server is reused
		go func() {
			_ = fetch(client, request("POST", "https://api.test/spend", "", "X-Api-Key: "+placeholder), nil, "")
		}()
		isUse := func(e event) bool {
			return e.Path == "/spend" && e.Code == refusal.Unfinished && slices.Equal(e.Secrets, []string{"KEY"})
		}
		if events := receive(t, "the request", atArrival); !slices.ContainsFunc(events, isUse) {
			t.Errorf("at its arrival the record had %+v", events)
		}
		w.crash(bound)
		if events := w.recorded(); len(events) != 2 || !slices.ContainsFunc(events, isUse) {
			t.Errorf("after a crash the record has %+v", events)
		}
	})
}

func TestASecretStaysInIfItsUseCannotBeRecorded(t *testing.T) {
	t.Parallel()
	eachVersion(t, func(t *testing.T, version string) {
		w := newWorld(t, bound)
		arrivals := w.record("api.test:443", version)
		w.breakRecord(bound)
		client := w.client(explicit, version)
		for range 2 { // on a new connection to the server, and on one that is kept
			w.wantRefusal(w.do(client, request("GET", "https://api.test/spend", "", "X-Api-Key: "+placeholder)), 503, refusal.StorageFailed)
			w.do(client, request("GET", "https://api.test/free", ""))
			if got := receive(t, "the request with no secret", arrivals); got.Target != "/free" {
				t.Fatalf("%+v arrived", got)
			}
		}
		if e := w.eventWith(refusal.StorageFailed); len(e.Secrets) > 0 {
			t.Errorf("logged %+v", e)
		}
	})
}

func TestNoTokenIsRenewedOffTheRecord(t *testing.T) {
	w := newOAuthWorld(t, byRefresh)
	w.breakRecord(byRefresh)
	before := len(w.dials())
	if got := w.get(explicit, "https://api.test/", "Authorization: Bearer "+placeholder); got.StatusCode < 500 || len(w.dials()) > before {
		t.Errorf("got %d %s, after dialling %v", got.StatusCode, got.body, w.dials()[before:])
	}
}

func TestQuotasOutliveACrash(t *testing.T) {
	const rules = `egress: {rules: [{allow: [api.test], limit: {upload_total: 10k}}, {allow: [other.test], limit: {requests_per_minute: 1}}]}`
	w := newWorld(t, rules)
	w.serve("api.test:80", sendDigest)
	w.serve("other.test:80", sendDigest)
	post := func(host string, size int) reply {
		return w.do(w.client(explicit, h1), request("POST", "http://"+host, strings.Repeat("x", size)))
	}
	if first, second := post("api.test", 6<<10), post("other.test", 0); first.StatusCode != 200 || second.StatusCode != 200 {
		t.Fatal(first.body, second.body)
	}
	w.crash(rules)
	w.wantRefusal(post("other.test", 0), 429, refusal.RateLimited)
	w.wantRefusal(post("api.test", 6<<10), 403, refusal.UploadLimit)
	if got := post("api.test", 3<<10); got.StatusCode != 200 {
		t.Errorf("what was left of the cap got %s", got.body)
	}
}

func TestAnAnswerUntilRestartOutlivesACrashAndNotARestart(t *testing.T) {
	const rules = "egress: {default: ask}"
	w := newWorld(t, rules)
	w.serve("other.test:80", say("served"))
	get := func(host string) <-chan reply { return w.begin(explicit, request("GET", "http://"+host, "")) }
	allowed := get("other.test")
	w.answer(w.question("other.test:80", 1), true, true)
	w.wantServed(allowed)
	denied := get("denied.test")
	w.answer(w.question("denied.test:80", 1), false, true)
	receive(t, "the refusal", denied)

	w.crash(rules)
	w.wantServed(get("other.test"))
	w.wantRefusal(receive(t, "the refusal", get("denied.test")), 403, refusal.ApprovalDenied)

	_ = w.gateway.Close()
	w.start(rules)
	get("other.test")
	w.question("other.test:80", 1)
}

func TestASecretIsRedactedInAnyCaseAndAtAnyLength(t *testing.T) {
	const value = "Zq8RwJx7LmT0pa9Key"
	w := newWorld(t, "")
	w.values["KEY"] = value
	w.apply(bound + "egress: {default: deny, rules: [{deny: [api.test], paths: ['/**']}]}")
	w.query(value+".test", dns.TypeA)
	w.get(explicit, "https://"+value+".test/")
	w.get(explicit, "http://"+value+".test/")
	w.do(w.client(explicit, h1), request(value, "https://api.test/", ""))
	for _, before := range []int{245, 500, 2040} {
		w.get(explicit, "https://api.test/"+strings.Repeat("-", before)+value)
	}
	_ = w.gateway.Close()
	if text := w.log.String(); strings.Contains(strings.ToLower(text), strings.ToLower(value[:6])) || strings.Count(text, mask.Redacted) < 7 {
		t.Error("the log has part of the value, or lacks the requests")
	}
}
