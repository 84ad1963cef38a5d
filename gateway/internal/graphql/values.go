package graphql

import (
	"errors"
	"strings"

	"github.com/vektah/gqlparser/v2/ast"
	"github.com/vektah/gqlparser/v2/lexer"

	"github.com/postern-sandbox/postern/gateway/internal/content"
	"github.com/postern-sandbox/postern/gateway/internal/wire"
)

// eachValue visits all that could be an argument's value: each word and string of the
// documents, and each text of the variables. The documents have been parsed before.
func eachValue(req *wire.Request, data []byte, documents []string, visit func(value string)) error {
	for _, document := range documents {
		words := lexer.New(&ast.Source{Input: document})
		for {
			token, err := words.ReadToken()
			if err != nil || token.Kind == lexer.EOF {
				break
			}
			visit(token.Value)
		}
	}
	var nestedErr error
	err := content.EachText(req, data, func(name, text string) {
		visit(text)
		// Servers also take the variables as a text that holds JSON.
		if strings.EqualFold(strings.TrimSpace(name), "variables") && text != "" &&
			content.EachJSONText([]byte(text), func(_, nested string) { visit(nested) }) != nil {
			nestedErr = errors.New("its `variables` are not JSON")
		}
	})
	return errors.Join(err, nestedErr)
}
