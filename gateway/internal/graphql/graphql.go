// Package graphql finds the mutations in a GraphQL request. It reads the request in
// every way that a server might, and fails on what it cannot be sure of.
package graphql

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"mime"
	"slices"
	"strings"

	"github.com/vektah/gqlparser/v2/ast"
	"github.com/vektah/gqlparser/v2/parser"

	"github.com/postern-sandbox/postern/gateway/internal/body"
	"github.com/postern-sandbox/postern/gateway/internal/form"
	"github.com/postern-sandbox/postern/internal/policy"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// maxTokens bounds a document, and with it how deep the parser recurses.
const maxTokens = 20_000

// maxDocuments bounds a batch.
const maxDocuments = 100

// Request is the parts of an HTTP request that can hold a document.
type Request struct {
	// Query is the URL's raw query.
	Query       string
	ContentType string
	Body        []byte
}

// Mutations returns the top-level fields of every mutation in the request, whichever
// operation it selects. An alias counts as the field that it stands for.
func Mutations(req Request) ([]string, error) {
	documents, err := documentsOf(req)
	if err != nil {
		return nil, err
	}
	if len(documents) > maxDocuments {
		return nil, fmt.Errorf("it has more than %d documents", maxDocuments)
	}
	var fields []string
	for _, text := range documents {
		found, err := mutationsIn(text)
		if err != nil {
			return nil, err
		}
		fields = append(fields, found...)
	}
	return fields, nil
}

var (
	errNoDocument = errors.New("it holds no `query`")
	errPersisted  = errors.New("it names a stored document, whose operations cannot be seen")
	// The keys by which servers run a stored document in place of `query`.
	storedKeys = []string{"documentId", "doc_id", "queryId", "query_id", "operationId", "id"}
)

func documentsOf(req Request) ([]string, error) {
	documents, err := fromFields(req.Query)
	if err != nil || len(req.Body) == 0 && len(documents) > 0 {
		return documents, err
	}
	mediaType, parameters, _ := mime.ParseMediaType(req.ContentType)
	if charset := parameters["charset"]; charset != "" && !strings.EqualFold(charset, "utf-8") || mediaType == "" && req.ContentType != "" {
		return nil, errors.New("its Content-Type is not one media type in UTF-8")
	}
	var inBody []string
	// curl labels JSON as a form, and servers take it either way.
	if mediaType == form.URLEncoded || mediaType == "" {
		if inBody, err = fromFields(string(req.Body)); err != nil {
			return nil, err
		}
	}
	switch {
	case strings.HasPrefix(mediaType, "multipart/"):
		return nil, errors.New("it is a multipart upload")
	case mediaType == "application/graphql" && !json.Valid(req.Body):
		inBody = []string{string(req.Body)}
	case json.Valid(req.Body):
		inJSON, err := fromJSON(req.Body)
		if err != nil {
			return nil, err
		}
		inBody = append(inBody, inJSON...)
	case mediaType != form.URLEncoded || form.MayBeJSON(req.Body) || bytes.Contains(req.Body, []byte(`":`)): // a lenient server may read it as JSON
		return nil, errors.New("its body is not JSON, a form or application/graphql")
	}
	if len(inBody) == 0 {
		return nil, errNoDocument
	}
	return append(documents, inBody...), nil
}

func fromFields(encoded string) ([]string, error) {
	if slices.ContainsFunc(storedKeys, func(key string) bool { return len(policy.FormValues(encoded, key)) > 0 }) ||
		slices.ContainsFunc(policy.FormValues(encoded, "extensions"), func(text string) bool { return namesStored([]byte(text)) }) {
		return nil, errPersisted
	}
	return policy.FormValues(encoded, "query"), nil
}

func namesStored(extensions []byte) bool {
	var known struct{ PersistedQuery json.RawMessage }
	return json.Unmarshal(extensions, &known) != nil || known.PersistedQuery != nil
}

func fromJSON(data []byte) ([]string, error) {
	if bytes.TrimSpace(data)[0] != '[' {
		return fromObject(data)
	}
	var documents []string
	for _, item := range form.JSONItems(data) {
		found, err := fromObject(item)
		if err != nil {
			return nil, err
		}
		documents = append(documents, found...)
	}
	return documents, nil
}

// fromObject returns every `query`, since servers differ on a repeated key and on case.
func fromObject(object []byte) (documents []string, err error) {
	for key, value := range form.JSONItems(object) {
		is := func(name string) bool { return strings.EqualFold(key, name) }
		var document string
		switch {
		case slices.ContainsFunc(storedKeys, is), is("_json"), is("extensions") && namesStored(value):
			return nil, errPersisted
		case is("query") && json.Unmarshal(value, &document) != nil:
			return nil, errors.New("its `query` is not text")
		case is("query"):
			documents = append(documents, document)
		}
	}
	if len(documents) == 0 {
		return nil, errNoDocument
	}
	return documents, nil
}

func mutationsIn(text string) ([]string, error) {
	if strings.Contains(strings.ReplaceAll(text, "\r\n", ""), "\r") {
		return nil, errors.New("it has a lone carriage return, which parsers disagree on")
	}
	document, err := parser.ParseQueryWithTokenLimit(&ast.Source{Input: text}, maxTokens)
	if err != nil || len(document.Operations) == 0 {
		// The parser's message quotes the body, which the log must not hold.
		return nil, fmt.Errorf("its `query` is not a GraphQL document of at most %d tokens", maxTokens)
	}
	walk := walker{fragments: map[string]ast.SelectionSet{}}
	for _, fragment := range document.Fragments {
		// Of two with one name, a server might take either.
		walk.fragments[fragment.Name] = append(walk.fragments[fragment.Name], fragment.SelectionSet...)
	}
	for _, operation := range document.Operations {
		switch operation.Operation {
		case ast.Query:
		case ast.Mutation:
			walk.collect(operation.SelectionSet)
		default:
			return nil, errors.New("it is a subscription")
		}
	}
	return walk.fields, walk.err
}

type walker struct {
	fragments map[string]ast.SelectionSet
	fields    []string
	err       error
}

func (w *walker) collect(selections ast.SelectionSet) {
	for _, selection := range selections {
		switch selection := selection.(type) {
		case *ast.Field:
			w.fields = append(w.fields, selection.Name)
		case *ast.InlineFragment:
			w.collect(selection.SelectionSet)
		case *ast.FragmentSpread:
			inside, defined := w.fragments[selection.Name]
			if !defined {
				w.err = errors.New("it uses a fragment that it does not define")
			}
			w.fragments[selection.Name] = nil // each once, which also ends a cycle
			w.collect(inside)
		}
	}
}

// Check lets a request through only if every mutation in it may pass.
func Check(limit *policy.GraphQLLimit, b *body.Body) *refusal.Refusal {
	data, done, r := b.Whole(body.MaxDocument, limit.Unreadable)
	if r != nil {
		return r
	}
	defer done()
	_, query, _ := strings.Cut(b.Request.Target, "?")
	req := Request{Query: query, ContentType: b.Request.Header.Get("Content-Type"), Body: data}
	fields, err := Mutations(req)
	if err != nil {
		return limit.Unreadable(err)
	}
	for _, field := range fields {
		if r := limit.Mutation(field); r != nil {
			return r
		}
	}
	if len(fields) == 0 || !limit.DeniesValues() {
		return nil
	}
	documents, _ := documentsOf(req) // Mutations has read them
	if err := eachValue(b.Request, data, documents, func(value string) { r = cmp.Or(r, limit.Value(value)) }); err != nil {
		return limit.Unreadable(err)
	}
	return r
}
