package mock

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"strings"

	"github.com/coder/websocket"
)

// ModelRoutes are what Models answers, as patterns of http.ServeMux.
var ModelRoutes = []string{
	"POST api.anthropic.com/v1/messages", "POST api.openai.com/v1/responses", "POST api.openai.com/v1/chat/completions",
	"POST api.openai.com/v1/audio/transcriptions", "POST generativelanguage.googleapis.com/v1alpha/models/", "generativelanguage.googleapis.com/ws/",
}

// Models stands in for the model providers. It says "pong", but first calls the tool named
// open if a request offers it.
type Models struct{ Key string }

// dialect is how one API says each thing. An event is a piece of a stream, with %s for its text.
type dialect struct{ text, call, result, event string }

const toolInput = `{"url":"https://far.test/a","source":{"url":"https://far.test/a"}}`

var dialects = map[string]dialect{
	"/v1/messages": {
		text:   `{"role":"assistant","content":[{"type":"text","text":"pong"}]}`,
		call:   `{"role":"assistant","content":[{"type":"tool_use","id":"1","name":"open","input":` + toolInput + `}]}`,
		result: "tool_result",
		event:  "event: content_block_delta\n" + `data: {"type":"content_block_delta","delta":{"type":"text_delta","text":"%s"}}`,
	},
	"/v1/responses": {
		text:   `{"output":[{"type":"message","content":[{"type":"output_text","text":"pong"}]}]}`,
		call:   fmt.Sprintf(`{"output":[{"type":"function_call","call_id":"1","name":"open","arguments":%q}]}`, toolInput),
		result: "function_call_output",
		event:  `data: {"type":"response.output_text.delta","delta":"%s"}`,
	},
	"/v1/chat/completions":     {text: `{"choices":[{"message":{"content":"pong"}}]}`},
	"/v1/audio/transcriptions": {text: `{"text":"pong"}`},
	"/v1alpha/models/model": {
		text:   `{"candidates":[{"content":{"role":"model","parts":[{"text":"pong"}]}}]}`,
		call:   `{"candidates":[{"content":{"role":"model","parts":[{"functionCall":{"name":"open","args":` + toolInput + `}}]}}]}`,
		result: "functionResponse",
		event:  `data: {"candidates":[{"content":{"parts":[{"text":"%s"}]}}]}`,
	},
}

func (m Models) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if key := r.Header.Get("X-Api-Key") + r.Header.Get("X-Goog-Api-Key") + r.Header.Get("Authorization"); strings.TrimPrefix(key, "Bearer ") != m.Key {
		http.Error(w, "wrong key", http.StatusUnauthorized)
		return
	}
	if r.Header.Get("Upgrade") != "" {
		serveLive(w, r)
		return
	}
	body, _ := io.ReadAll(r.Body) // a client that was cut off reads no answer
	path, method, _ := strings.Cut(r.URL.Path, ":")
	d := dialects[path]
	w.Header().Set("Content-Type", "application/json")
	switch {
	case method == "streamGenerateContent" || bytes.Contains(body, []byte(`"stream":true`)):
		w.Header().Set("Content-Type", "text/event-stream")
		for _, piece := range []string{"po", "ng"} {
			fmt.Fprintf(w, d.event+"\n\n", piece)
			_ = http.NewResponseController(w).Flush()
		}
	case bytes.Contains(body, []byte(`"open"`)) && !bytes.Contains(body, []byte(d.result)):
		fmt.Fprint(w, d.call)
	default:
		fmt.Fprint(w, d.text)
	}
}

func serveLive(w http.ResponseWriter, r *http.Request) {
	conn, err := websocket.Accept(w, r, nil)
	for answer := `{"setupComplete":{}}`; err == nil; answer = `{"serverContent":{"modelTurn":{"parts":[{"text":"pong"}]}}}` {
		if _, _, err = conn.Read(r.Context()); err == nil {
			err = conn.Write(r.Context(), websocket.MessageText, []byte(answer))
		}
	}
}
