package termtext

import (
	"encoding/json"
	"testing"
)

func TestEscape(t *testing.T) {
	const text = "é 🙂\x1b[2J\r\n\t\u009b\u202e\U000e0041\x9b"
	if got, want := Escape(text), `é 🙂\u001b[2J\u000d\u000a\u0009\u009b\u202e\udb40\udc41`+"\ufffd"; got != want {
		t.Errorf("Escape gave %q, want %q", got, want)
	}
	if got, want := EscapeLines("a\r\n\tb\x07"), "a\\u000d\n\tb\\u0007"; got != want {
		t.Errorf("EscapeLines gave %q, want %q", got, want)
	}
}

func TestJSONKeepsItsMeaning(t *testing.T) {
	const text = "\u009b\u202e\U000e0041\\"
	encoded, _ := json.Marshal(text)
	var decoded string
	if err := json.Unmarshal([]byte(Escape(string(encoded))), &decoded); err != nil || decoded != text {
		t.Errorf("got %q, %v", decoded, err)
	}
}
