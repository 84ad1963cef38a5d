package reach

import (
	"bytes"
	"encoding/json"
	"net/url"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/pattern"
	"github.com/postern-sandbox/postern/internal/policy"
)

// FuzzJSON checks that each URL that Go's decoder finds is found, however the text is split.
func FuzzJSON(f *testing.F) {
	f.Add([]byte(`{"a":"\\\"\\","b":[{"url":"x"},{"\u0075rl":["y\\",1]}],"url":{"url":"z\ud83d\ude00"}}`), uint8(1))
	f.Add([]byte(`[{"a":"\\\\\\\"url\":\"no","url":"yes","c":-1.5e3}]`), uint8(3))
	root := compile(&policy.ReachLimit{}, []*policy.Place{{Place: gatewayconf.Place{As: gatewayconf.AsURL, At: []string{"**.url"}}}})
	f.Fuzz(func(t *testing.T, data []byte, size uint8) {
		var found []string
		reader := newJSONReader(newWalker(root, func(f finding) error {
			found = append(found, f.value)
			return nil
		}, func(int) error { return nil }))
		var err error
		for piece := range slices.Chunk(data, int(size)+1) {
			if err == nil {
				_, err = reader.Write(piece)
			}
		}
		var document any
		if len(data) > maxDepth || !utf8.Valid(data) || json.Unmarshal(data, &document) != nil || !bytes.ContainsAny(bytes.TrimSpace(data)[:1], "{[") {
			return
		}
		if err != nil || reader.Close() != nil {
			t.Fatalf("valid JSON is not read: %v", err)
		}
		for _, want := range urlsIn(document, "") {
			if !slices.Contains(found, want) {
				t.Errorf("found %q, without %q", found, want)
			}
		}
	})
}

func urlsIn(value any, name string) (urls []string) {
	switch value := value.(type) {
	case map[string]any:
		for name, member := range value {
			urls = append(urls, urlsIn(member, name)...)
		}
	case []any:
		for _, entry := range value {
			urls = append(urls, urlsIn(entry, name)...)
		}
	case string:
		if value != "" && strings.EqualFold(name, "url") {
			urls = []string{value}
		}
	}
	return urls
}

// FuzzURL checks that a URL which can be judged names the host that Go's client would dial.
func FuzzURL(f *testing.F) {
	f.Add("https://user:pw@Example.com.:8443/a?b#c")
	f.Add(`http://a.test\@b.test/ and_x.com_(y) ⓐ.co`)
	f.Fuzz(func(t *testing.T, text string) {
		_, _ = parseLinks(text, false, func(int) error { return nil })
		_, _ = parseHosts(text, true)
		remotes, err := parseURL(text, false)
		parsed, parseErr := url.Parse(text)
		if err != nil || parseErr != nil || parsed.Hostname() == "" {
			return
		}
		want, err := pattern.ParseHost(parsed.Hostname())
		if err == nil && parsed.Scheme != "data" && (len(remotes) != 1 || remotes[0].Target.Sample() != want) {
			t.Errorf("got %v, want %v", remotes, want)
		}
	})
}
