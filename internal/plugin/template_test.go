package plugin

import (
	"errors"
	"slices"
	"testing"
)

// Package config tests whole plugins. These are the places where an option's value must stay text.
func templatesWith(text string) Templates {
	p := &Plugin{Options: map[string]Option{"s": {Type: String}, "l": {Type: List}}}
	return Use{Plugin: p, Values: map[string]Value{"s": {text}, "l": {"a b", "c"}}}.Templates(Part{})
}

func TestAValueIsFilledInOnce(t *testing.T) {
	for text, want := range map[string]string{
		"{{ s }}":             "{{ l }} $x",
		"{{ s | json }}":      `"{{ l }} \u0024x"`,
		"{{ s | urlencode }}": "%7B%7B%20l%20%7D%7D%20%24x",
		"{{ l | join }}":      "a b,c",
		`{{ "{{" }} s }}`:     "{{ s }}",
	} {
		if got, _, err := templatesWith("{{ l }} $x").Value("config.agent.env.A", text); got != want {
			t.Errorf("%s gave %q, %v; want %q", text, got, err, want)
		}
	}
	if got, err := templatesWith("").Entries("", nil, "--x={{ l }}"); !slices.Equal(got, []string{"--x=a b", "--x=c"}) {
		t.Errorf("a list gave %q, %v", got, err)
	}
}

func TestAnEntryCanHaveACondition(t *testing.T) {
	for text, want := range map[string][]string{
		"{{ if s }}a":               {"a"},
		"{{ if not s }}{{ if l }}a": nil,
		"{{ if not s }}a":           nil,
		"{{ if s = y }}a":           nil,
		"{{if s = x}} -{{ l }}":     {"-a b", "-c"},
		"{{ if .Name }}a":           {"{{ if .Name }}a"}, // another program's template
	} {
		if got, err := templatesWith("x").Entries("", nil, text); !slices.Equal(got, want) {
			t.Errorf("%s gave %q, %v; want %q", text, got, err, want)
		}
	}
	for _, text := range []string{"{{ if typo }}a", "{{ if egress.default = deny }}a"} {
		if got, err := templatesWith("x").Entries("", nil, text); err == nil {
			t.Errorf("%s gave %q", text, got)
		}
	}
}

func TestAnOptionNeverBecomesAScript(t *testing.T) {
	for _, test := range []struct {
		earlier  []string
		isScript bool
	}{
		{[]string{"sh", "-c"}, true},
		{[]string{"/bin/bash", "-o", "pipefail", "-euc"}, true},
		{[]string{"timeout", "5", "python3.11", "-c"}, true},
		{[]string{"su", "app", "-c"}, true},
		{[]string{"sh", "-c", `echo "$1"`, "sh"}, false},
		{[]string{"python3", "tool.py", "-c"}, false},
		{[]string{"grep", "-e"}, false},
	} {
		if _, err := templatesWith("x").Entries("", test.earlier, "{{ s }}"); errors.Is(err, errInScript) != test.isScript {
			t.Errorf("after %q: got %v", test.earlier, err)
		}
	}
}
