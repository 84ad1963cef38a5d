package yamlfile

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
)

type sample struct {
	Name    string            `yaml:"name"`
	Timeout time.Duration     `yaml:"timeout"`
	Hosts   []string          `yaml:"hosts"`
	Nested  map[string]sample `yaml:"nested"`
}

func decode(text string) (got sample, _ Index, _ error) {
	root, err := Parse([]byte(text), "f.yaml")
	if err != nil {
		return got, Index{}, err
	}
	d := NewDecoder("f.yaml")
	d.Decode(root, "", &got)
	return got, d.Index, d.Err()
}

func TestDecodeKeepsEachKeysLine(t *testing.T) {
	got, index, err := decode("nested:\n  a: &a {name: no, timeout: 2s}\n  b:\n    <<: *a\n    name: 007\nhosts:\n  - x\n  - y\n")
	want := sample{Hosts: []string{"x", "y"}, Nested: map[string]sample{"a": {Name: "no", Timeout: 2 * time.Second}, "b": {Name: "007", Timeout: 2 * time.Second}}}
	if diff := cmp.Diff(want, got); diff != "" || err != nil {
		t.Errorf("%v (-want +got):\n%s", err, diff)
	}
	for key, line := range map[string]int{"hosts[1]": 8, "nested.b.name": 5, "nested.b.timeout": 2, "nested.b.hosts": 3} {
		if got := index.Place(key).Line; got != line {
			t.Errorf("%s is on line %d, want %d", key, got, line)
		}
	}
}

func TestErrorsNameThePlaceAndTheFix(t *testing.T) {
	for text, want := range map[string]string{
		"name: a\nhots: [x]":        "f.yaml:2: hots: unknown key: did you mean `hosts`?",
		"name: a\nname: b":          "f.yaml:2: name: is already set on line 1",
		"timeout: soon":             `got "soon", expected a time such as 30s`,
		"hosts: x":                  "expected a list",
		"hosts: [*.example.com]":    "put a value that starts with * in quotes",
		"nested:\n\ta: {}":          "indent with spaces",
		"name:\u00a0a\ntimeout: 1s": "f.yaml:1: not valid YAML: mapping values are not allowed in this context; replace the no-break space",
		"name: a\n---\nname: b":     "a second document",
		`"\e[2J": 1`:                `\u001b[2J`,
	} {
		if _, _, err := decode(text); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%q gave %v, want %q", text, err, want)
		}
	}
}
