package plugin

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"go.yaml.in/yaml/v3"

	"github.com/postern-sandbox/postern/internal/pattern"
	"github.com/postern-sandbox/postern/internal/yamlfile"
)

// The types of an option.
const (
	String = "string"
	Bool   = "bool"
	Int    = "int"
	// List is a list of strings.
	List = "list"
	// Host is one name or address, with an optional port.
	Host = "host"
	// Path is a path on the host, and is made absolute from postern.yaml's folder.
	Path = "path"
	// URL is an https URL.
	URL = "url"
)

// Types lists the types of an option.
func Types() []string { return []string{String, Bool, Int, List, Host, Path, URL} }

// Option is a setting of a plugin. Choices and Pattern hold for each entry of a list.
type Option struct {
	Type        string     `yaml:"type"`
	Description string     `yaml:"description"`
	Default     *yaml.Node `yaml:"default"`
	Required    bool       `yaml:"required"`
	Choices     []string   `yaml:"choices"`
	// Pattern is a regular expression that the whole value must match.
	Pattern string `yaml:"pattern"`

	// Fallback is the value of an option that is not given.
	Fallback Value `yaml:"-"`
	whole    *regexp.Regexp
}

// Value is an option's value as text: a list's entries, or exactly one.
type Value []string

var optionName = regexp.MustCompile(`^[a-z][a-z0-9_]*$`)

func (o Option) validated(report *yamlfile.Report, name string) Option {
	key := "options." + name
	if !optionName.MatchString(name) || name == "not" {
		report.Fail(key, "expected a name of lower-case letters, digits and _, such as read_only")
	}
	if !slices.Contains(Types(), o.Type) {
		report.Fail(key+".type", "got %q, expected one of %s", o.Type, strings.Join(Types(), ", "))
		return o
	}
	if strings.ContainsFunc(strings.TrimSpace(o.Description), unicode.IsControl) {
		report.Fail(key+".description", "expected one line")
	}
	if _, err := regexp.Compile(o.Pattern); err != nil {
		report.Fail(key+".pattern", "%v", err)
	} else if o.Pattern != "" {
		o.whole, _ = regexp.Compile(`^(?:` + o.Pattern + `)$`)
		if o.whole == nil {
			report.Fail(key+".pattern", `has a \Q with no \E: add one`)
		}
	}
	switch {
	case o.Default != nil && o.Required:
		report.Fail(key+".default", "would never apply to a required option: remove one of the two")
	case o.Default != nil:
		o.Fallback = o.read(report, o.Default, key+".default")
	case o.Type == Bool:
		o.Fallback = Value{"false"}
	case o.Type == Int:
		o.Fallback = Value{"0"}
	case o.Type != List:
		o.Fallback = Value{""}
	}
	return o
}

// read returns the value that node holds at key, and reports what is wrong with it.
func (o Option) read(report *yamlfile.Report, node *yaml.Node, key string) Value {
	d := &yamlfile.Decoder{Report: yamlfile.Report{Index: report.Index}}
	var value Value
	switch o.Type {
	case List:
		d.Decode(node, key, (*[]string)(&value))
	case Bool:
		value = decodeOne(d, node, key, strconv.FormatBool)
	case Int:
		value = decodeOne(d, node, key, strconv.Itoa)
	default:
		value = decodeOne(d, node, key, func(text string) string { return text })
	}
	if report.Include(&d.Report) {
		return value
	}
	for i, text := range value {
		if err := o.check(text); err != nil && o.Type == List {
			report.Fail(fmt.Sprintf("%s[%d]", key, i), "%v", err)
		} else if err != nil {
			report.Fail(key, "%v", err)
		}
	}
	return value
}

func decodeOne[T any](d *yamlfile.Decoder, node *yaml.Node, key string, format func(T) string) Value {
	var value T
	d.Decode(node, key, &value)
	return Value{format(value)}
}

func (o Option) check(text string) error {
	switch {
	case strings.Contains(text, ".."):
		return fmt.Errorf("%q contains `..`, which is not allowed in an option: write it without going up a folder", text)
	case strings.ContainsFunc(text, func(r rune) bool { return unicode.In(r, unicode.Cc, unicode.Cf, unicode.Zl, unicode.Zp) }):
		return fmt.Errorf("%+q holds a line break, a control character or an invisible one: remove it", text)
	case text == "" && (o.Required || o.Type != String):
		return errors.New("is empty: give a value")
	case len(o.Choices) > 0 && !slices.Contains(o.Choices, text):
		return fmt.Errorf("got %q, expected one of %s", text, strings.Join(o.Choices, ", "))
	case o.whole != nil && !o.whole.MatchString(text):
		return fmt.Errorf("got %q, expected a value that matches %s%s", text, o.Pattern, inBrackets(o.Description))
	case o.Type == URL:
		if _, err := pattern.ParseHTTPS(text); err != nil {
			return err
		}
	case o.Type == Host:
		if _, _, err := pattern.ParseAuthority(text); err != nil {
			return fmt.Errorf("got %q, expected one host such as git.example.com or git.example.com:8443, with no scheme, path or wildcard", text)
		}
	}
	return nil
}

func inBrackets(text string) string {
	text = strings.TrimSpace(text)
	if text == "" {
		return ""
	}
	return " (" + text + ")"
}

// isSet reports whether value is other than false, 0 or empty.
func (o Option) isSet(value Value) bool {
	return len(value) > 0 && value[0] != "" && (o.Type != Bool || value[0] != "false") && (o.Type != Int || value[0] != "0")
}
