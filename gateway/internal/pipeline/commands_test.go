package pipeline_test

import (
	"testing"

	"github.com/postern-sandbox/postern/internal/refusal"
)

func TestCommandsAndValuesAreFoundWhereverAServerReadsThem(t *testing.T) {
	w := newWorld(t, `egress: {rules: [{allow: [api.test], paths: [/notes], slash_commands: {allow: [label]}},
		{allow: [api.test], paths: [/reviews], fields: {event: [COMMENT]}},
		{allow: [api.test], paths: [/graphql], graphql: {mutations: [review], deny_values: [APPROVE]}}]}`)
	arrivals, client := w.record("api.test:443", h1), w.client(transparent, h1)
	const (
		form, json     = "Content-Type: application/x-www-form-urlencoded", "Content-Type: application/json"
		command, value = refusal.FieldNotAllowed, refusal.GraphQLNotAllowed
		review         = `{"query":"mutation($i: I) { review(input: $i) }",`
	)
	for _, tc := range []struct {
		target, header, body string
		want                 refusal.Code
	}{
		{"notes", json, `{"body":"Do not /merge.\n/usr/bin/env\n/LABEL ~bug\n// no\n/** no */\n` + "`/merge`" + `","/merge":1}`, ""},
		{"notes", form, `body=a%3D/merge`, ""},
		{"notes", json, ``, ""},
		{"notes", json, `{"body":"/merge"}`, command},
		{"notes", json, `{"body":"/label ~a\r\n/MERGE now\r\n"}`, command},
		{"notes", json, `{"body":"\u002fmer\rge"}`, command},
		{"notes", json, `{"body":"a\r/merge"}`, command},
		{"notes", json, `{"body":" \ufeff/merge"}`, command},
		{"notes", json, `{"body":"/merge","body":"no"}`, command},
		{"notes", json, `{"a":1e999,"b":[{"note":"/of_next_year"}]}`, command},
		{"notes", json, `{"body":"a" /* lenient */}`, command},
		{"notes?body=a%0A%2Fmerge", json, `{}`, command},
		{"notes", form, `a=b;body=/merge+now`, command},
		{"notes", form, `{"body":"/merge"}`, command},
		{"notes", "Accept: */*", `body=/merge`, command},
		{"notes", form + "; charset=utf-16", `body=a`, command},
		{"notes", asParts, multipartOf("", "body=/merge"), command},

		{"reviews", form, `{"event":"COMMENT"}`, ""},
		{"reviews?event=COMMENT", form, `{"event":"APPROVE"}`, refusal.FieldNotAllowed},
		{"reviews", form, `/*&event=COMMENT&*/{"event":"APPROVE"}`, refusal.FieldNotAllowed},

		{"graphql", json, review + `"variables":{"i":{"event":"COMMENT","body":"Verdict: APPROVE"}}}`, ""},
		{"graphql", json, `{"query":"{ reviews(event: APPROVE) }"}`, ""},
		{"graphql", json, review + `"variables":{"i":{"event":"\u0041PPROVE"}}}`, value},
		{"graphql", json, review + `"variables":"{\"i\":{\"event\":\"APPROVE\"}}"}`, value},
		{"graphql", json, review + `"variables":"{/**/\"i\":{\"event\":\"APPROVE\"}}"}`, value},
		{"graphql?variables[i][event]=APPROVE", json, review + `"a":1}`, value},
		{"graphql", json, `{"query":"mutation { review(input: {event: APPROVE}) }"}`, value},
		{"graphql", json, `{"query":"mutation($e: E = \"\\u0041PPROVE\") { review(event: $e) }"}`, value},
	} {
		got := w.do(client, request("POST", "https://api.test/"+tc.target, tc.body, tc.header))
		if got.code() != tc.want || got.code() == "" && receive(t, "the request", arrivals).Body != tc.body || len(arrivals) > 0 {
			t.Fatalf("%s with %s: got %d %s", tc.target, tc.body, got.StatusCode, got.body)
		}
	}
}
