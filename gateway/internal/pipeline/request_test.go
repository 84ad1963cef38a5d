package pipeline_test

import (
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/postern-sandbox/postern/gateway/internal/body"
	"github.com/postern-sandbox/postern/gateway/internal/gitpush"
	"github.com/postern-sandbox/postern/internal/refusal"
)

func TestMethodAndPathRules(t *testing.T) {
	eachLeg(t, func(t *testing.T, d door, version, origin string) {
		w := newWorld(t, `egress: {rules: [{deny: [api.test], methods: [DELETE], paths: ["/repos/**"]}]}`)
		arrivals, client := w.record("api.test:443", origin), w.client(d, version)
		const form = "Content-Type: application/x-www-form-urlencoded"
		for name, req := range map[string]*http.Request{
			"plain":       request("DELETE", "https://api.test/repos/a", ""),
			"dots":        request("DELETE", "https://api.test/x/%2e%2e/repos/a", ""),
			"by header":   request("POST", "https://api.test/repos/a", "", "X-HTTP-Method-Override: delete"),
			"by query":    request("POST", "https://api.test/repos/a?_method=DELETE", ""),
			"by form":     request("POST", "https://api.test/repos/a", "a=1&_method=delete", form),
			"by typeless": request("POST", "https://api.test/repos/a", "_method=delete"),
			"by gzip":     request("POST", "https://api.test/repos/a", "\x1f\x8b", form, "Content-Encoding: gzip"),
			"in zstd":     request("POST", "https://api.test/repos/a", compress("zstd", `{"a":"`+strings.Repeat("a", 999)+`","_method":"DELETE"}`), "Content-Type: application/json", "Content-Encoding: zstd"),
			"by length":   request("POST", "https://api.test/repos/a", strings.Repeat("a", maxDocument+1)+"&_method=DELETE", form),
		} {
			if got := w.do(client, req); got.code() != refusal.RequestNotAllowed || !strings.Contains(got.body, "egress.rules[0]") {
				t.Errorf("%s: got %d %s", name, got.StatusCode, got.body)
			}
		}
		if len(arrivals) > 0 {
			t.Fatalf("%+v arrived", <-arrivals)
		}
		w.do(client, request("POST", "https://api.test/repos/a%2Fb", "a=1", form, "Expect: 100-continue"))
		if got := receive(t, "the request", arrivals); got.Target != "/repos/a%2Fb" || got.Body != "a=1" {
			t.Errorf("got %+v", got)
		}
		w.do(client, request("POST", "https://api.test/repos/a", compress("gzip", "a=1"), form, "Content-Encoding: gzip"))
		if got := receive(t, "the request", arrivals); got.Body != compress("gzip", "a=1") {
			t.Errorf("got %+v", got)
		}
	})
}

func TestGraphQLRule(t *testing.T) {
	w := newWorld(t, `egress: {rules: [{allow: [api.test], paths: [/graphql], graphql: {mutations: [addComment]}}]}`)
	arrivals, client := w.record("api.test:443", h1), w.client(transparent, h1)
	post := func(path, query string, header ...string) *http.Request {
		return request("POST", "https://api.test"+path, fmt.Sprintf(`{"query":%q}`, query), append(header, "Content-Type: application/json")...)
	}
	for _, req := range []*http.Request{
		post("/graphql", "mutation { addComment: deleteRepository }"),
		post("/GraphQL/", "mutation { deleteRepository }"),
		post("/graphql", "{ unfinished"),
		post("/graphql", "{ viewer }", "Content-Encoding: gzip"),
		post("/graphql", "{ viewer }"+strings.Repeat(" ", maxDocument)),
		request("GET", "https://api.test/graphql?query="+url.QueryEscape("mutation { deleteRepository }"), ""),
		request("GET", "https://api.test/graphql?query=%7Ba%7D", "", "Connection: Upgrade", "Upgrade: websocket"),
	} {
		w.wantRefusal(w.do(client, req), 403, refusal.GraphQLNotAllowed, "egress.rules[0]")
	}
	if len(arrivals) > 0 {
		t.Fatalf("%+v arrived", <-arrivals)
	}
	for _, req := range []*http.Request{post("/graphql", "{ viewer }"), post("/graphql", "mutation { addComment }"), post("/rest", "mutation { x }")} {
		w.do(client, req)
		if !strings.HasPrefix(receive(t, "the request", arrivals).Body, `{"query":`) {
			t.Error("the body did not arrive")
		}
	}
}

func TestPushRule(t *testing.T) {
	w := newWorld(t, `egress: {rules: [{allow: [api.test], push: {repos: [acme/shop], refs: ["agent/*"]}}]}`)
	arrivals, client := w.record("api.test:443", h1), w.client(transparent, h1)
	commands := func(capabilities string, refs ...string) (body string) {
		for _, ref := range refs {
			line := strings.Repeat("0", 40) + " " + strings.Repeat("a", 40) + " refs/heads/" + ref + "\x00" + capabilities
			body += fmt.Sprintf("%04x%s", len(line)+4, line)
		}
		return body + "0000PACK" + randomText(7, 1<<20)
	}
	push := func(repo, body string, header ...string) reply {
		return w.do(client, request("POST", "https://api.test/"+repo+"/git-receive-pack", body, header...))
	}
	mixed := commands("report-status", "agent/x", "main")
	for name, got := range map[string]reply{
		"mixed":              push("acme/shop.git", mixed),
		"mixed, compressed":  push("acme/shop.git", compress("gzip", mixed), "Content-Encoding: gzip"),
		"another repository": push("acme/other.git", commands("report-status", "agent/x")),
		"a climbing path":    push("acme/shop/../other", commands("report-status", "agent/x")),
	} {
		if got.code() != refusal.PushNotAllowed || got.Header.Get("Content-Type") != gitpush.ResultType || !strings.Contains(got.body, "ng refs/heads/agent/x Postern") {
			t.Errorf("%s: got %d %q", name, got.StatusCode, got.body)
		}
	}
	w.wantRefusal(push("acme/shop", commands("", "main")), 403, refusal.PushNotAllowed, "refs/heads/main")
	w.wantRefusal(push("acme/shop", commands("push-options", "agent/x")), 403, refusal.PushNotAllowed, "no push options")
	w.wantRefusal(push("acme/shop", "junk"), 403, refusal.PushNotAllowed)
	if len(arrivals) > 0 {
		t.Fatalf("%s arrived", (<-arrivals).Target)
	}
	allowed := commands("report-status", "agent/x", "agent/a/b")
	for body, header := range map[string]string{allowed: "Accept: */*", compress("gzip", allowed): "Content-Encoding: gzip", "0000": "Accept: */*"} {
		push("acme/shop.git", body, header)
		if receive(t, "the push", arrivals).Body != body {
			t.Error("the push arrived changed")
		}
	}
}

func TestAnOverridingMethodBringsItsOwnLimits(t *testing.T) {
	t.Parallel()
	const rules = `egress: {default: deny, rules: [{allow: [api.test], methods: [POST]}, {allow: [api.test], methods: [PATCH], fields: {state: [closed]}}]}`
	const asForm, asJSON = "Content-Type: application/x-www-form-urlencoded", "Content-Type: application/json"
	filler, emptyLists := strings.Repeat("x", 200<<10), ""
	for commas := range 20 {
		emptyLists += "_method=" + strings.Repeat(",", commas) + "&"
	}
	eachVersion(t, func(t *testing.T, version string) {
		w := newWorld(t, rules)
		arrivals, client := w.record("api.test:443", h1), w.client(transparent, version)
		for _, tc := range []struct {
			contentType, body string
			want              refusal.Code
		}{
			{asForm, "_method=PATCH&state=open", refusal.FieldNotAllowed},
			{asJSON, `{"_method":"PATCH","state":"open"}`, refusal.FieldNotAllowed},
			{asParts, multipartOf("", "_method=PATCH", "state=open"), refusal.FieldNotAllowed},
			{asJSON, `{"_method":"DELETE"}`, refusal.RequestNotAllowed},
			{asParts, strings.Replace(multipartOf("", "_method=DELETE"), "\r\n\r\nDELETE", "\r\nX: --frontier\r\n\r\nDELETE", 1), refusal.RequestNotAllowed},
			{asForm, emptyLists + "_method=DELETE", refusal.RequestNotAllowed},
			{asForm, strings.Repeat("a", body.Glance+1-len("&_method=DELETE")) + "&_method=DELETE", refusal.RequestNotAllowed},
			// These show their method only when most of the body has been sent.
			{asForm, "state=open&a=" + filler + "&_method=PATCH", refusal.RequestNotAllowed},
			{asJSON, `{"a":"` + filler + `","_method":"DELETE"}`, refusal.RequestNotAllowed},
			{asParts, multipartOf(filler, "_method=PATCH", "state=open"), refusal.RequestNotAllowed},

			{asForm, "_method=PATCH&a=" + filler + "&state=closed", ""},
			{asJSON, `{"a":"` + filler + `","state":"open","b":{"_method":"DELETE"}}`, ""},
		} {
			got := w.do(client, request("POST", "https://api.test/", tc.body, tc.contentType))
			if got.code() != tc.want || tc.want == "" && receive(t, "the request", arrivals).Body != tc.body || len(arrivals) > 0 {
				t.Fatalf("%s: got %d %s", strings.ReplaceAll(tc.body, filler, "..."), got.StatusCode, got.body)
			}
		}
		w.event(func(e event) bool { return e.Status == 200 && slices.Equal(e.Checks, []string{"fields", "methods"}) })
	})
}

func TestALateOverrideDoesNotEscapeAQuota(t *testing.T) {
	const asForm = "Content-Type: application/x-www-form-urlencoded"
	filler := "a=" + strings.Repeat("x", 200<<10)
	w := newWorld(t, `egress: {default: deny, rules: [{allow: [api.test], methods: [POST]}, {allow: [api.test], methods: [PUT], limit: {requests_per_minute: 5}}]}`)
	w.serve("api.test:443", sendDigest, h1)
	client := w.client(transparent, h1)
	if got := w.do(client, request("POST", "https://api.test/", "_method=PUT&"+filler, asForm)); got.StatusCode != 200 {
		t.Errorf("an early override: %d %s", got.StatusCode, got.body)
	}
	if got := w.do(client, request("POST", "https://api.test/", filler+"&_method=PUT", asForm)); got.code() != refusal.RequestNotAllowed {
		t.Errorf("a late override: %d %s", got.StatusCode, got.body)
	}
}

func TestMalformedRequestsGetA400(t *testing.T) {
	w := newWorld(t, bound+"egress: {rules: [{allow: [api.test], paths: [/held], fields: {a: [b]}}]}")
	w.serve("api.test:443", sendDigest, h1)
	chunked := func(path, chunks string) string {
		return "POST " + path + "?a=b HTTP/1.1\r\nHost: api.test\r\nContent-Type: application/json\r\nTransfer-Encoding: chunked\r\n\r\n" + chunks
	}
	send := func(raw string) reply { return w.send(w.connectTLS(transparent, "api.test:443"), raw) }
	w.wantRefusal(send("GET / HTTP/1.1\r\n\r\n"), 400, refusal.BadRequest, "Host")
	for _, path := range []string{"/streamed", "/held"} {
		for _, chunks := range []string{"zz\r\n{}\r\n0\r\n\r\n", "1\r\n{}\r\n0\r\n\r\n", "2\r\n{}\r\n-1\r\n\r\n", "2\r\n{}\r\n0\r\nno colon\r\n\r\n"} {
			w.wantRefusal(send(chunked(path, chunks)), 400, refusal.BadRequest)
		}
		if got := send(chunked(path, "1 ;a=b\r\n{\r\n1\t; a\r\n}\r\n0\r\n\r\n")); got.body != digestOf("{}") {
			t.Errorf("with a space before a chunk's extension: %s", got.body)
		}
	}
}
