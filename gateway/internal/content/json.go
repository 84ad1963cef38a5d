// Package content reads what rules ask about in a request: the MCP tools that it calls,
// and the values of its fields. Where servers read a body differently, it gives every
// reading or an error.
package content

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/postern-sandbox/postern/gateway/internal/form"
)

var errNotObject = errors.New("its body is not a JSON object")

type member struct {
	name  string
	value json.RawMessage
}

// object is a JSON object with all of its members, repeated ones too.
type object []member

// maxMembers bounds the memory that an object of tiny members takes.
const maxMembers = 10_000

func parseObject(data []byte) (o object, _ error) {
	if !utf8.Valid(data) || !json.Valid(data) || bytes.TrimSpace(data)[0] != '{' {
		return nil, errNotObject
	}
	for name, value := range form.JSONItems(data) {
		if len(o) == maxMembers {
			return nil, fmt.Errorf("an object in its body has more than %d members", maxMembers)
		}
		o = append(o, member{name, value})
	}
	return o, nil
}

// values ignores case as Go's decoder does, and what follows a NUL as C's do.
func (o object) values(name string) (values []json.RawMessage) {
	for _, m := range o {
		if start, _, _ := strings.Cut(m.name, "\x00"); strings.EqualFold(start, name) {
			values = append(values, m.value)
		}
	}
	return values
}

// text returns a string's content, and any other value as it is written.
func text(value json.RawMessage) (content string, isString bool) {
	if value[0] != '"' || json.Unmarshal(value, &content) != nil {
		return string(value), false
	}
	return content, true
}
