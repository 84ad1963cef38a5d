package graphql

import (
	"fmt"
	"net/url"
	"strings"
	"testing"

	"github.com/postern-sandbox/postern/gateway/internal/form"
)

func inJSON(body string) Request {
	return Request{ContentType: "application/json; charset=UTF-8", Body: []byte(body)}
}

func document(text string) Request {
	return inJSON(fmt.Sprintf(`{"variables":{"query":1},"query":%q}`, text))
}

func TestMutations(t *testing.T) {
	for name, tc := range map[string]struct {
		Request
		want string
	}{
		"shorthand":        {document(`{ mutation }`), ""},
		"a word in text":   {document("# mutation { a }\nquery { search(for: \"\"\"mutation { a }\"\"\") }"), ""},
		"fields":           {document(`mutation M($x: ID) { a(id: $x) { inner } b }`), "a b"},
		"alias":            {document(`mutation { harmless: a }`), "a"},
		"fragments":        {document(`mutation { ...F ... on Mutation { b } } fragment F on Mutation { a ...F }`), "a b"},
		"fragment twice":   {document(`mutation { ...F } fragment F on M { a } fragment F on M { b }`), "a b"},
		"two operations":   {document(`query Q { x } mutation M { a }`), "a"},
		"batch":            {inJSON(`[{"query":"{x}"},{"query":"mutation{a}"}]`), "a"},
		"repeated key":     {inJSON(`{"query":"mutation{a}","QUERY":"mutation{b}","qu\u0065ry":"{x}"}`), "a b"},
		"GET":              {Request{Query: "query=" + url.QueryEscape("mutation { a }")}, "a"},
		"URL beside body":  {Request{Query: "x=1;query=mutation{a}", ContentType: "application/json", Body: []byte(`{"query":"{x}"}`)}, "a"},
		"form":             {Request{ContentType: form.URLEncoded, Body: []byte("query=mutation+%7Ba%7D")}, "a"},
		"JSON as curl's":   {Request{ContentType: form.URLEncoded, Body: []byte(`{"query":"mutation{a}"}`)}, "a"},
		"JSON and a form":  {Request{ContentType: form.URLEncoded, Body: []byte(`{"query":"{x}","a":"&query=mutation{a}&"}`)}, "a"},
		"lenient JSON":     {Request{ContentType: form.URLEncoded, Body: []byte(`/*&query={x}&*/{"query" :"mutation{a}"}`)}, "error"},
		"a bare document":  {Request{ContentType: "application/graphql", Body: []byte("mutation{a}")}, "a"},
		"nothing":          {Request{}, "error"},
		"broken":           {document(`mutation { a`), "error"},
		"subscription":     {document(`subscription { a }`), "error"},
		"unknown fragment": {document(`mutation { ...F }`), "error"},
		"lone CR":          {document("# \r{x}"), "error"},
		"too deep":         {document(strings.Repeat("{a", 100_000) + strings.Repeat("}", 100_000)), "error"},
		"stored":           {inJSON(`{"query":"{x}","extensions":{"persistedQuery":{"sha256Hash":"ab"}}}`), "error"},
		"stored by id":     {Request{Query: "query={x}&documentId=1"}, "error"},
		"trailing JSON":    {inJSON(`{"query":"{x}"}{"query":"mutation{a}"}`), "error"},
		"not text":         {inJSON(`{"query":["mutation{a}"]}`), "error"},
		"nested batch":     {inJSON(`[[{"query":"mutation{a}"}]]`), "error"},
		"other charset":    {Request{ContentType: "application/json; charset=utf-7", Body: []byte(`{"query":"{x}"}`)}, "error"},
		"multipart":        {Request{Query: "query={x}", ContentType: "multipart/form-data; boundary=a", Body: []byte("--a")}, "error"},
	} {
		fields, err := Mutations(tc.Request)
		got := strings.Join(fields, " ")
		if err != nil {
			got = "error"
		}
		if got != tc.want {
			t.Errorf("%s: got %q (%v), want %q", name, got, err, tc.want)
		}
	}
}
