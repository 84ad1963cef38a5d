package pipeline_test

import (
	"context"
	"encoding/base64"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/postern-sandbox/postern/gateway/internal/mask"
	"github.com/postern-sandbox/postern/internal/control"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// begin sends a request, whose reply comes on the channel.
func (w *world) begin(d door, req *http.Request) <-chan reply {
	client, done := w.client(d, h1), make(chan reply, 1)
	go func() {
		if resp, err := client.Do(req); err == nil {
			body, err := io.ReadAll(resp.Body)
			done <- reply{resp, string(body), err}
		}
	}()
	return done
}

// question waits until there is one question, with so many waiting on it.
func (w *world) question(subject string, waiting int) control.Question {
	w.t.Helper()
	var pending []control.Question
	eventually(w.t, subject+" is asked about", func() bool {
		pending = must(w.gateway.State(w.t.Context())).Pending
		return len(pending) == 1 && pending[0].Waiting == waiting && pending[0].String() == subject
	})
	return pending[0]
}

func (w *world) answer(q control.Question, allow, untilRestart bool) {
	w.t.Helper()
	if err := w.gateway.Answer(w.t.Context(), control.Answer{ID: q.ID, Allow: allow, UntilRestart: untilRestart}); err != nil {
		w.t.Fatal(err)
	}
}

func (w *world) wantServed(replies ...<-chan reply) {
	w.t.Helper()
	for _, coming := range replies {
		if got := receive(w.t, "the reply", coming); got.body != "served" {
			w.t.Fatalf("got %d %s", got.StatusCode, got.body)
		}
	}
}

func TestAConnectionWaitsForItsAnswer(t *testing.T) {
	eachDoor(t, func(t *testing.T, d door) {
		w := newWorld(t, "egress: {default: ask}")
		w.serve("other.test:443", say("served"), h1)
		get := func() <-chan reply { return w.begin(d, request(http.MethodGet, "https://other.test/", "")) }
		first, second := get(), get()
		q := w.question("other.test:443", 2)
		if len(w.lookups())+len(w.dials()) > 0 {
			t.Errorf("before the answer it looked up %v and dialled %v", w.lookups(), w.dials())
		}
		w.answer(q, true, false)
		got := receive(t, "the reply", first)
		w.wantServed(second)
		if !strings.Contains(string(w.webCA.CertificatePEM()), pemStart(got.TLS.VerifiedChains[0][1].Raw)) {
			t.Error("the connection was intercepted")
		}
		if err := w.gateway.Answer(t.Context(), control.Answer{ID: q.ID}); err == nil {
			t.Error("a question was answered twice")
		}

		refused := get()
		w.answer(w.question("other.test:443", 1), false, false)
		w.wantRefusal(receive(t, "the refusal", refused), 403, refusal.ApprovalDenied)

		standing := get()
		w.answer(w.question("other.test:443", 1), true, true)
		w.wantServed(standing, get())
		w.apply("egress: {default: ask, rules: [{deny: [other.test]}]}")
		w.wantRefusal(receive(t, "the refusal", get()), 403, refusal.HostNotAllowed)
	})
}

func pemStart(der []byte) string { return base64.StdEncoding.EncodeToString(der)[:64] }

func TestARequestWaitsHoweverItIsSpelled(t *testing.T) {
	const rules = bound + "egress: {rules: [{allow: [api.test], paths: ['/public/**']}, {ask: [api.test], methods: [DELETE], paths: ['/repos/**']}]}"
	w := newWorld(t, rules)
	w.serve("api.test:443", say("served"), h1)
	w.wantServed(w.begin(transparent, request(http.MethodGet, "https://api.test/repos/a", "")))
	for subject, req := range map[string]*http.Request{
		"DELETE api.test:443/repos/a":              request(http.MethodDelete, "https://api.test/repos/a?key=hidden", ""),
		"DELETE api.test:443/REPOS/a":              request(http.MethodDelete, "https://api.test/REPOS/a", ""),
		"DELETE api.test:443/public/../repos/a":    request(http.MethodDelete, "https://api.test/public/../repos/a", ""),
		"POST as DELETE api.test:443/repos/a":      request(http.MethodPost, "https://api.test/repos/a", "_method=DELETE", "Content-Type: application/x-www-form-urlencoded"),
		"DELETE api.test:443/public/a as /repos/a": request(http.MethodDelete, "https://api.test/public/a", "", "X-Original-URL: /repos/a"),
	} {
		held := w.begin(transparent, req)
		w.answer(w.question(subject, 1), true, true)
		w.wantServed(held)
	}

	held := w.begin(transparent, request(http.MethodDelete, "https://api.test/repos/b", ""))
	before := w.question("DELETE api.test:443/repos/b", 1)
	w.apply(rules)
	if w.question("DELETE api.test:443/repos/b", 1).ID != before.ID {
		t.Error("a reload changed the question's ID")
	}
	w.apply(strings.Replace(rules, "rules: [", "rules: [{deny: [other.test]}, ", 1))
	eventually(t, "the question names the rule's new place", func() bool { return w.question("DELETE api.test:443/repos/b", 1).Rule == "egress.rules[2]" })
	w.apply(bound)
	w.wantServed(held)
}

func TestApprovingAHostLiftsNoAskAboutItsRequests(t *testing.T) {
	w := newWorld(t, "egress: {default: ask, rules: [{ask: [other.test], methods: [DELETE]}]}")
	w.serve("other.test:8443", say("served"), h1)
	held := w.begin(transparent, request(http.MethodDelete, "https://other.test:8443/", ""))
	w.answer(w.question("other.test:8443", 1), true, true)
	w.answer(w.question("DELETE other.test:8443/", 1), true, false)
	w.wantServed(held, w.begin(transparent, request(http.MethodGet, "https://other.test:8443/", "")))
}

func TestNoAnswerOpensWhatNoRuleCould(t *testing.T) {
	w := newWorld(t, "plugins: {npm: true}\negress: {default: ask, limits: {ask: 100ms}}")
	w.wantRefusal(w.get(explicit, "http://other.test/"), 403, refusal.ApprovalTimeout, "postern pending")
	w.wantRefusal(w.get(explicit, "http://169.254.169.254/"), 403, refusal.ForbiddenAddress)
	w.wantRefusal(w.get(explicit, "http://other.test:25/"), 403, refusal.MailPortClosed)
	w.wantRefusal(w.do(w.client(explicit, h1), request(http.MethodPut, "https://registry.npmjs.org/a", "")), 403, refusal.RequestNotAllowed)

	w.apply("egress: {default: ask}")
	w.addRecords("inner.test. 60 A 10.0.0.1")
	held := w.begin(explicit, request(http.MethodGet, "http://inner.test/", ""))
	w.answer(w.question("inner.test:80", 1), true, true)
	w.wantRefusal(receive(t, "the refusal", held), 403, refusal.PrivateAddress)
	if len(w.dials()) > 0 {
		t.Errorf("dialled %v", w.dials())
	}
}

func TestTheQuestionsAreBounded(t *testing.T) {
	w := newWorld(t, "egress: {default: ask}")
	for i := range 256 {
		w.begin(explicit, request(http.MethodGet, fmt.Sprintf("http://host%d.test/", i), ""))
	}
	eventually(t, "all wait", func() bool { return len(must(w.gateway.State(t.Context())).Pending) == 256 })
	w.wantRefusal(w.get(explicit, "http://other.test/"), 503, refusal.TooManyQuestions)
}

func TestPauseCutsAllAndOutlastsARestart(t *testing.T) {
	eachDoor(t, func(t *testing.T, d door) {
		w := newWorld(t, bound)
		w.serveRaw("other.test:7", false, echoBack)
		w.serve("api.test:443", func(out http.ResponseWriter, r *http.Request) {
			flush(out, "served")
			if r.URL.Path == "/stream" {
				<-r.Context().Done()
			}
		}, h2)
		relayed := w.connect(d, "other.test:7")
		fmt.Fprint(relayed, "\x00\x01")
		wantText(t, relayed, "\x00\x01")
		stream := must(w.client(d, h2).Get("https://api.test/stream"))
		wantText(t, stream.Body, "served")

		pause := func(on bool) {
			if err := w.gateway.Pause(t.Context(), on); err != nil {
				t.Fatal(err)
			}
		}
		pause(true)
		wantClosed(t, relayed)
		if _, err := io.ReadAll(stream.Body); err == nil {
			t.Error("the stream ended as if whole")
		}
		w.event(func(e event) bool { return e.Kind == "tcp" && e.Code == refusal.Paused })
		_ = w.gateway.Close()
		w.start(bound)
		dials := len(w.dials())
		for _, url := range []string{"https://api.test/", "https://denied.test/", "http://denied.test/"} {
			w.wantRefusal(w.get(d, url), 503, refusal.Paused, "postern resume")
		}
		wantClosed(t, w.connect(d, "other.test:22"))
		w.query("denied.test", dns.TypeTXT)
		if len(w.dials()) > dials || slices.Contains(w.lookups(), "denied.test.") {
			t.Errorf("while paused it looked up %v and dialled %v", w.lookups(), w.dials()[dials:])
		}
		pause(false)
		w.wantServed(w.begin(d, request(http.MethodGet, "https://api.test/", "")))
	})
}

func TestMetricsHoldNoTextOfTheAgents(t *testing.T) {
	w := newOAuthWorld(t, byRefresh)
	w.wantWorks(1)
	w.get(explicit, "http://chosen.test/chosen")
	var text string
	eventually(t, "the metrics count it all", func() bool {
		text = must(w.gateway.Metrics(t.Context()))
		return !slices.ContainsFunc([]string{
			`postern_decisions_total{code="host_not_allowed",decision="deny",kind="http",peer="agent"} 1`, `postern_secret_uses_total{secret="KEY"} 1`,
			`postern_token_refreshes_total{result="ok",secret="KEY"} 1`, `postern_bytes_total{direction="down",peer="agent"} 34`,
			`postern_duration_seconds_count{kind="dns"} 1`, "postern_open_connections ",
		}, func(want string) bool { return !strings.Contains(text, want) })
	})
	if strings.Contains(text, "chosen") {
		t.Error(text)
	}
}

func TestAnAnswerIsForTheOneRequestThatWasShown(t *testing.T) {
	w := newWorld(t, bound+"egress: {rules: [{ask: [api.test], methods: [POST]}]}")
	arrivals := w.record("api.test:443", h1)
	pay := func(text string) <-chan reply {
		return w.begin(explicit, request("POST", "https://api.test/pay?to=shop", text))
	}
	small := pay("amount=1&key=" + realKey)
	shown := w.question("POST api.test:443/pay", 1)
	if shown.Query != "to=shop" || shown.Body != "amount=1&key="+mask.Redacted || shown.BodySize != int64(13+len(realKey)) {
		t.Errorf("the operator is shown %+v", shown)
	}
	pay("amount=1000")
	pay("amount=1&key=" + realKey)
	pending := func() []control.Question { return must(w.gateway.State(t.Context())).Pending }
	eventually(t, "each request has its question", func() bool { return len(pending()) == 3 })

	w.answer(shown, true, false)
	receive(t, "the reply", small)
	if got := receive(t, "the request", arrivals); !strings.HasPrefix(got.Body, "amount=1&") || len(pending()) != 2 || len(arrivals) > 0 {
		t.Fatalf("%q and %d more arrived, and %d wait", got.Body, len(arrivals), len(pending()))
	}
	w.answer(pending()[0], true, true)
	receive(t, "the second request", arrivals)
	receive(t, "the third request", arrivals)
}

func TestHeldTrafficWhoseClientLeavesIsLoggedAsUnanswered(t *testing.T) {
	t.Parallel()
	const asksPosts, asksHosts = "egress: {rules: [{ask: [other.test], methods: [POST]}]}", "egress: {default: ask}"
	for name, tc := range map[string]struct {
		rules, version, subject string
		size                    int
	}{
		"HTTP/1":         {asksPosts, h1, "POST other.test:443/", 0},
		"HTTP/1 upload":  {asksPosts, h1, "POST other.test:443/", 24 << 10},
		"HTTP/2":         {asksPosts, h2, "POST other.test:443/", 2},
		"TLS connection": {asksHosts, h1, "other.test:443", 0},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, tc.rules)
			conn := w.connect(explicit, "other.test:443")
			client := w.client(explicit, tc.version)
			client.Transport.(*http.Transport).DialContext = func(context.Context, string, string) (net.Conn, error) { return conn, nil }
			go func() {
				_ = fetch(client, request("POST", "https://other.test/", strings.Repeat("x", tc.size)), nil, "")
			}()
			w.question(tc.subject, 1)
			_ = conn.Close()
			if e := w.eventWith(refusal.Unanswered); e.Decision != "deny" || e.Status != 0 || len(w.dials()) > 0 {
				t.Errorf("logged %+v, and dialled %v", e, w.dials())
			}
		})
	}
}
