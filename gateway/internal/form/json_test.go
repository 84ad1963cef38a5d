package form

import (
	"bytes"
	"encoding/json"
	"fmt"
	"slices"
	"testing"
)

func FuzzJSONItems(f *testing.F) {
	for _, seed := range []string{`{}`, ` [ ] `, `"[a,b]"`, `7`, `{"a":1, "a" : {"b":[1,{"c":"},"}]},"\u0061\\":"\":"}`, `[[],{"a":[]} , null,"]"]`} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if !json.Valid(data) {
			return
		}
		var got, want []string
		for name, value := range JSONItems(data) {
			got = append(got, fmt.Sprintf("%q=%s", name, value))
		}
		decoder := json.NewDecoder(bytes.NewReader(data))
		for open, _ := decoder.Token(); (open == json.Delim('{') || open == json.Delim('[')) && decoder.More(); {
			var name json.Token = ""
			if open == json.Delim('{') {
				name, _ = decoder.Token()
			}
			var value json.RawMessage
			_ = decoder.Decode(&value)
			want = append(want, fmt.Sprintf("%q=%s", name, value))
		}
		if !slices.Equal(got, want) {
			t.Errorf("got %q, want %q", got, want)
		}
	})
}
