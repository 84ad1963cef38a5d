package scan

import (
	"bytes"
	"encoding/base64"
	"net/url"
	"slices"
	"strings"
	"testing"
)

func TestEverySpellingIsFoundAcrossChunks(t *testing.T) {
	const value = "sk-real/0123456789+abcdef"
	m := New(map[string]string{"KEY": value, "OTHER": "another-value", "SHORT": "xxx"})
	for _, text := range []string{
		value, url.QueryEscape(value), strings.Join(strings.Split(value, ""), "\x00") + "\x00",
		base64.StdEncoding.EncodeToString([]byte("user:" + value)), base64.StdEncoding.EncodeToString([]byte("u" + value + "!")),
	} {
		for _, at := range []int{0, 7, chunkSize - len(text), chunkSize - 9, chunkSize - 1, chunkSize, 2*chunkSize - 3} {
			content := slices.Concat(bytes.Repeat([]byte("x"), at), []byte(text), []byte("xxxx"))
			if found, err := m.FindIn(bytes.NewReader(content), int64(len(content))); err != nil || !slices.Equal(found, []string{"KEY"}) {
				t.Errorf("%q at %d: found %q, %v", text, at, found, err)
			}
		}
	}
	if found := m.Find([]byte(value[1:] + " xxx")); len(found) > 0 {
		t.Errorf("found %q in a part of the value", found)
	}
	if _, err := m.FindIn(strings.NewReader(""), 1); err == nil {
		t.Error("content that ends early counts as scanned")
	}
}
