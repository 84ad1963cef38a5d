package schemas

import (
	"reflect"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/plugin"
	"github.com/postern-sandbox/postern/internal/yamlfile"
)

type schema struct {
	Schema               string             `json:"$schema,omitempty"`
	Ref                  string             `json:"$ref,omitempty"`
	Title                string             `json:"title,omitempty"`
	Description          string             `json:"description,omitempty"`
	Type                 any                `json:"type,omitempty"`
	Enum                 any                `json:"enum,omitempty"`
	Required             []string           `json:"required,omitempty"`
	Items                *schema            `json:"items,omitempty"`
	Properties           map[string]*schema `json:"properties,omitempty"`
	PatternProperties    map[string]*schema `json:"patternProperties,omitempty"`
	AdditionalProperties any                `json:"additionalProperties,omitempty"`
	Definitions          map[string]*schema `json:"definitions,omitempty"`
}

var (
	// Any single value is read as text.
	text    = []string{"string", "number", "boolean"}
	choices = map[string]any{
		"version":                      []int{1},
		"egress.default":               gatewayconf.Defaults(),
		"log.level":                    []string{"debug", "info", "warn", "error"},
		"egress.rules.reach.places.as": gatewayconf.PlaceKinds(),
		"options.type":                 plugin.Types(),
	}
	// pages says where the keys under a top-level key are explained.
	pages = map[string]string{"secrets": "credentials", "egress": "policy", "dns": "policy", "services": "sidecars", "docker": "docker"}

	// source matches the keys that take what `from` does.
	source = regexp.MustCompile(`^(egress\.proxy\.password|secrets\.(oauth|github_app|aws)\.\w+)\.`)
	link   = regexp.MustCompile(`\[([^]]*)\]\([^)]*\)`)
)

// generator describes types. Keys leave out indexes and the names in maps.
type generator struct {
	t    *testing.T
	page string
	// fragment is set inside a plugin, where any single value may be a template.
	fragment bool
}

func (g generator) of(kind reflect.Type, key string) *schema {
	for kind.Kind() == reflect.Pointer {
		kind = kind.Elem()
	}
	single := func(name string) *schema {
		if g.fragment {
			return &schema{Type: []string{name, "string"}}
		}
		return &schema{Type: name}
	}
	switch {
	case choices[key] != nil:
		return &schema{Enum: choices[key]}
	case kind == reflect.TypeFor[yaml.Node]():
		return &schema{}
	case kind.Kind() == reflect.String, kind == reflect.TypeFor[time.Duration](), config.IsSingleValue(kind):
		return &schema{Type: text}
	case kind.Kind() == reflect.Bool:
		return single("boolean")
	case kind.Kind() == reflect.Int:
		return single("integer")
	case kind.Kind() == reflect.Float64:
		return single("number")
	case kind.Kind() == reflect.Slice:
		return &schema{Type: []string{"array", "null"}, Items: g.of(kind.Elem(), key)}
	case kind.Kind() == reflect.Map:
		return &schema{Type: []string{"object", "null"}, AdditionalProperties: g.of(kind.Elem(), key)}
	}
	s := &schema{Type: []string{"object", "null"}, Properties: map[string]*schema{}, AdditionalProperties: false}
	if reflect.PointerTo(kind).Implements(reflect.TypeFor[yamlfile.Shorthand]()) {
		s.Type = append([]string{"object"}, text...)
	}
	for name, field := range yamlfile.Keys(kind) {
		child := yamlfile.Join(key, name)
		if g.fragment && !config.PluginMaySet(child) {
			continue
		}
		s.Properties[name] = g.of(field.Type, child)
		s.Properties[name].Description = g.describe(child)
	}
	return s
}

// describe returns the last cell of the manual's row for key, which a table may name
// by its end alone. It fails for a key that the manual never mentions.
func (g generator) describe(key string) string {
	key = source.ReplaceAllString(key, "secrets.from.")
	segments, page := strings.Split(key, "."), g.page
	if own := pages[segments[0]]; own != "" && len(segments) > 1 {
		page = own
	}
	manual := read(g.t, "../docs/"+page+".md")
	if page == "credentials" {
		manual += read(g.t, "../docs/tokens.md")
	}
	if shared := read(g.t, "../docs/configuration.md"); segments[0] == "services" { // most keys are as the agent's
		manual += strings.ReplaceAll(shared, "`agent.", "`")
	} else if text := lastCell(shared, key); text != "" {
		return text
	}
	for i := range segments {
		if text := lastCell(manual, strings.Join(segments[i:], ".")); text != "" {
			return text
		}
	}
	if !regexp.MustCompile(`[\x60.{ ]` + segments[len(segments)-1] + `[\x60.:]`).MatchString(manual) {
		g.t.Errorf("docs/%s.md does not explain the key %s", page, key)
	}
	return ""
}

// lastCell returns the end of the first row, below a table's head, that starts with key.
func lastCell(manual, key string) string {
	inBody := false
	for line := range strings.Lines(manual) {
		cells := strings.Split(strings.ReplaceAll(line, `\|`, "or"), "|")
		if inBody = strings.HasPrefix(line, "|---") || inBody && line[0] == '|'; inBody && strings.Contains(cells[1], "`"+key+"`") {
			return link.ReplaceAllString(strings.TrimSpace(cells[len(cells)-2]), "$1")
		}
	}
	return ""
}

func posternSchema(t *testing.T) *schema {
	root := generator{t: t, page: "configuration"}.of(reflect.TypeFor[config.Config](), "")
	root.Type, root.Required = "object", []string{"version"}
	entry := []string{"boolean", "object", "null"}
	plugins := root.Properties["plugins"]
	plugins.AdditionalProperties, plugins.Properties = false, map[string]*schema{}
	plugins.PatternProperties = map[string]*schema{`^(\.\.?|~)?/`: {Type: entry}}
	for _, name := range plugin.BuiltIn() {
		p, err := plugin.Load(name, "")
		if err != nil {
			t.Fatal(err)
		}
		s := &schema{Description: p.Description, Type: entry, Properties: map[string]*schema{}, AdditionalProperties: false}
		for _, name := range p.OptionNames() {
			if s.Properties[name] = optionSchema(p.Options[name]); p.Options[name].Required {
				s.Required = append(s.Required, name)
			}
		}
		plugins.Properties[name] = s
	}
	return root
}

func optionSchema(option plugin.Option) *schema {
	s := &schema{Type: text}
	if len(option.Choices) > 0 {
		var values []any
		for _, choice := range option.Choices {
			if number, err := strconv.Atoi(choice); err == nil {
				values = append(values, number)
			}
			values = append(values, choice)
		}
		s.Enum = values
	}
	switch option.Type {
	case plugin.Bool:
		s.Type = "boolean"
	case plugin.Int:
		s.Type = "integer"
	case plugin.List:
		s = &schema{Type: "array", Items: s}
	}
	s.Description = strings.TrimSpace(option.Description)
	return s
}

func pluginSchema(t *testing.T) *schema {
	root := generator{t: t, page: "plugins"}.of(reflect.TypeFor[plugin.Plugin](), "")
	root.Type, root.Required = "object", []string{"version", "description"}
	inside := generator{t: t, page: "configuration", fragment: true}
	root.Definitions = map[string]*schema{
		"config": inside.of(reflect.TypeFor[config.Config](), ""),
		"limits": inside.of(reflect.TypeFor[[]config.Rule](), "egress.rules"),
	}
	for name := range root.Definitions {
		root.Properties[name].Ref = "#/definitions/" + name
		root.Properties["when"].Items.Properties[name].Ref = "#/definitions/" + name
	}
	return root
}
