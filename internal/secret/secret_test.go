package secret

import (
	"strings"
	"testing"
)

func TestClean(t *testing.T) {
	for raw, want := range map[string]string{
		" key\r\n": "key", "\ufeffkey": "key", `"key"`: "key", `'a"b'`: `a"b`, `"a"b"`: `"a"b"`, "\xff\xfek\x00e\x00y\x00": "key",
	} {
		if got, err := Clean("KEY", []byte(raw)); got != want || err != nil {
			t.Errorf("%q gave %q, %v; want %q", raw, got, err, want)
		}
	}
}

func TestAnErrorNamesTheSecretAndNotItsValue(t *testing.T) {
	for _, raw := range []string{"", `""`, "hush\nhush", "hush\u200b", "hush\xe9", "“hush”", strings.Repeat("hush", MaxSize)} {
		if _, err := Clean("KEY", []byte(raw)); err == nil || !strings.HasPrefix(err.Error(), "KEY ") || strings.Contains(err.Error(), "hush") {
			t.Errorf("%.20q gave %v", raw, err)
		}
	}
}
