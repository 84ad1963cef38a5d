package config

import (
	"strings"
	"testing"
)

func TestAReachThatWouldFindNothingIsAnError(t *testing.T) {
	for reach, want := range map[string]string{
		`{}`:                                "limits nothing",
		`{places: [{at: [url]}]}`:           "needs `as`",
		`{places: [{as: link, at: [url]}]}`: "needs `as`",
		`{places: [{as: url}]}`:             "needs `at`",
		`{places: [{as: url, at: ["tools[].url"]}]}`:                "leave out the indexes",
		`{places: [{as: url, at: [tools.0.url]}]}`:                  "leave out the indexes",
		`{places: [{as: url, at: [$.url]}]}`:                        "is not a path",
		`{places: [{as: url, at: [a..url]}]}`:                       "is not a path",
		`{places: [{as: url, at: ["*_url"]}]}`:                      "is not a path",
		`{places: [{as: url, at: [url], is: []}]}`:                  "is empty",
		`{places: [{as: url, at: [url], unless: {"a.*": [b]}}]}`:    "without stars",
		`{places: [{as: url, at: [url], methods: [PSOT]}]}`:         "POST",
		`{places: [{as: url, at: [url], paths: ["/agents/{id}"]}]}`: "{id}",
	} {
		_, err := Parse([]byte("version: 1\negress: {rules: [{allow: [a.test], reach: "+reach+"}]}"), FileName)
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", reach, err, want)
		}
	}
}
