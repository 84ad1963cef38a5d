package content

import (
	"bytes"
	"encoding/json"
	"net/http"
	"slices"
	"testing"

	"github.com/postern-sandbox/postern/gateway/internal/wire"
)

// FuzzContent checks that what Go's own readers find in a body is among what the rules are shown.
func FuzzContent(f *testing.F) {
	f.Add("application/json", []byte(`{"method":"tools/call","id":1,"params":{"name":"a"},"chat_id":"1"}`))
	f.Add("application/x-www-form-urlencoded", []byte("a=b&chat%5Fid=1"))
	f.Add("multipart/form-data; boundary=b", []byte("--b\r\nContent-Disposition: form-data; name=\"chat_id\"\r\n\r\n1\r\n--b--\r\n"))
	f.Fuzz(func(t *testing.T, contentType string, body []byte) {
		var message struct {
			Method string
			Params struct{ Name string }
			Chat   *string `json:"chat_id"`
		}
		isJSON := json.Unmarshal(body, &message) == nil
		if calls, err := ReadCalls(nil, body); err == nil && isJSON && message.Method == "tools/call" && !slices.Contains(calls.Tools, message.Params.Name) {
			t.Errorf("a server calls %q, and the rule sees %q", message.Params.Name, calls.Tools)
		}
		seen, err := FieldValues(&wire.Request{Content: wire.Content{Header: wire.Header{{Name: "Content-Type", Value: contentType}}}}, body, "chat_id")
		r, _ := http.NewRequest(http.MethodPost, "http://a.test/", bytes.NewReader(body))
		r.Header.Set("Content-Type", contentType)
		_ = r.ParseMultipartForm(1 << 20)
		if isJSON && message.Chat != nil && contentType == "application/json" {
			r.Form.Add("chat_id", *message.Chat)
		}
		for _, value := range r.Form["chat_id"] {
			// A value that is no plain word matches no list.
			if err == nil && !slices.Contains(seen, value) && len(seen) > 0 && !slices.ContainsFunc(seen, func(s string) bool { return bytes.ContainsAny([]byte(s), "\r\n=") }) {
				t.Errorf("a server reads %q, and the rule sees %q", value, seen)
			}
		}
	})
}
