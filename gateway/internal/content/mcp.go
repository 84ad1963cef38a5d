package content

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/postern-sandbox/postern/gateway/internal/form"
	"github.com/postern-sandbox/postern/gateway/internal/wire"
	"github.com/postern-sandbox/postern/internal/refusal"
)

const (
	maxBatch = 1000
	// refusedCode is in the range that JSON-RPC leaves to applications.
	refusedCode = -31403
)

// Calls is a request to an MCP server.
type Calls struct {
	// Tools are those that it calls.
	Tools []string
	ids   []json.RawMessage
	batch bool
}

// ReadCalls takes one message of JSON-RPC, a batch of them, or no body.
func ReadCalls(header wire.Header, body []byte) (*Calls, error) {
	c := &Calls{}
	if callsTool(header.Get("Mcp-Method")) { // a router may go by these alone
		for _, name := range header.Values("Mcp-Name") {
			c.Tools = append(c.Tools, decodeName(name))
		}
	}
	if len(body) == 0 {
		return c, nil
	}
	if _, charset, _ := strings.Cut(strings.ToLower(header.Get("Content-Type")), "charset"); !form.IsUTF8(charset) {
		return nil, errors.New("its charset is not UTF-8")
	}
	messages := []json.RawMessage{body}
	c.batch = bytes.HasPrefix(bytes.TrimSpace(body), []byte("["))
	if c.batch {
		var err error
		if messages, err = splitBatch(body); err != nil {
			return nil, err
		}
	}
	for _, message := range messages {
		if err := c.add(message); err != nil {
			return nil, err
		}
	}
	return c, nil
}

func splitBatch(body []byte) (messages []json.RawMessage, _ error) {
	if !json.Valid(body) {
		return nil, errNotObject
	}
	for _, message := range form.JSONItems(body) {
		if len(messages) == maxBatch {
			return nil, fmt.Errorf("its batch has more than %d messages", maxBatch)
		}
		messages = append(messages, message)
	}
	return messages, nil
}

func callsTool(method string) bool { return strings.Contains(strings.ToLower(method), "tools/call") }

func (c *Calls) add(message []byte) error {
	o, err := parseObject(message)
	if err != nil {
		return err
	}
	methods, isCall := o.values("method"), false
	for _, value := range methods {
		method, isString := text(value)
		if !isString {
			return errors.New("its method is not a string")
		}
		isCall = isCall || callsTool(method)
	}
	if ids := o.values("id"); len(ids) > 0 && len(methods) > 0 {
		c.ids = append(c.ids, ids[0])
	}
	if !isCall {
		return nil
	}
	var names []json.RawMessage
	for _, value := range o.values("params") {
		params, err := parseObject(value)
		if err != nil {
			return errors.New("its params are not an object")
		}
		names = append(names, params.values("name")...)
	}
	if len(names) != 1 || names[0][0] != '"' {
		return errors.New("a call must name its tool once, in a string")
	}
	name, _ := text(names[0])
	c.Tools = append(c.Tools, name)
	return nil
}

// Refuse returns an error for each request among the calls, or nil if none awaits an answer.
func (c *Calls) Refuse(r *refusal.Refusal) []byte {
	type failure struct {
		Code    int              `json:"code"`
		Message string           `json:"message"`
		Data    *refusal.Refusal `json:"data"`
	}
	type answer struct {
		Version string          `json:"jsonrpc"`
		ID      json.RawMessage `json:"id"`
		Error   failure         `json:"error"`
	}
	var answers []answer
	for _, id := range c.ids {
		answers = append(answers, answer{"2.0", id, failure{refusedCode, "Postern: " + r.Message + ". " + r.Remediation, r}})
	}
	var encoded []byte
	if len(answers) > 0 && c.batch {
		encoded, _ = json.Marshal(answers) // each ID is valid JSON
	} else if len(answers) > 0 {
		encoded, _ = json.Marshal(answers[0])
	}
	return encoded
}

// decodeName reads the form in which a header carries a name that is not plain ASCII.
func decodeName(value string) string {
	if encoded, ok := strings.CutPrefix(value, "=?base64?"); ok {
		if name, err := base64.StdEncoding.DecodeString(strings.TrimSuffix(encoded, "?=")); err == nil {
			return string(name)
		}
	}
	return value
}
