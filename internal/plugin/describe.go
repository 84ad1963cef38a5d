package plugin

import (
	"fmt"
	"strings"
	"text/tabwriter"

	"go.yaml.in/yaml/v3"
)

// Description is a plugin as `postern plugins show` prints it.
type Description struct {
	Name        string              `json:"name"`
	Description string              `json:"description"`
	Options     []OptionDescription `json:"options"`
	Requires    []string            `json:"requires,omitempty"`
	// Parts holds every part, including those of the plugins that it requires.
	Parts []PartDescription `json:"grants"`
}

// OptionDescription is an Option for a reader.
type OptionDescription struct {
	Name        string   `json:"name"`
	Type        string   `json:"type"`
	Description string   `json:"description,omitempty"`
	Required    bool     `json:"required,omitempty"`
	Default     Value    `json:"default,omitempty"`
	Choices     []string `json:"choices,omitempty"`
	Pattern     string   `json:"pattern,omitempty"`
}

// PartDescription is one part of a plugin, as YAML with its templates in place.
type PartDescription struct {
	Plugin string   `json:"plugin"`
	If     []string `json:"if,omitempty"`
	Config string   `json:"config,omitempty"`
	Limits string   `json:"limits,omitempty"`
}

// Describe returns all that p can add to a configuration. It calls check on p and on each plugin
// that p requires, before it expands their aliases.
func Describe(p *Plugin, check func(*Plugin) error) (Description, error) {
	d := Description{Name: p.Name, Description: p.Description, Requires: p.allRequired(), Options: []OptionDescription{}, Parts: []PartDescription{}}
	for _, name := range p.OptionNames() {
		option := p.Options[name]
		described := OptionDescription{
			Name: name, Type: option.Type, Description: strings.TrimSpace(option.Description),
			Required: option.Required, Choices: option.Choices, Pattern: option.Pattern,
		}
		if option.Default != nil {
			described.Default = option.Fallback
		}
		d.Options = append(d.Options, described)
	}
	seen := map[string]bool{p.Index.File: true}
	for queue := []*Plugin{p}; len(queue) > 0; queue = queue[1:] {
		next := queue[0]
		if err := check(next); err != nil {
			return d, err
		}
		for _, part := range next.Parts() {
			if described := (PartDescription{next.Name, part.If, asYAML(part.Config), asYAML(part.Limits)}); described.Config+described.Limits != "" {
				d.Parts = append(d.Parts, described)
			}
			for i, name := range part.Requires {
				required, err := Load(name, next.Dir)
				if err != nil {
					return d, next.RequiresAt(part, i).Errorf("%v", err)
				}
				if !seen[required.Index.File] {
					seen[required.Index.File], queue = true, append(queue, required)
				}
			}
		}
	}
	return d, nil
}

func asYAML(node *yaml.Node) string {
	if node == nil || len(node.Content) == 0 {
		return ""
	}
	var text strings.Builder
	encoder := yaml.NewEncoder(&text)
	encoder.SetIndent(2)
	if err := encoder.Encode(spelledOut(node)); err != nil {
		return fmt.Sprintf("cannot be shown: %v", err)
	}
	return text.String()
}

// spelledOut copies node without comments and aliases, behind which a setting could hide.
func spelledOut(node *yaml.Node) *yaml.Node {
	if node.Kind == yaml.AliasNode {
		node = node.Alias
	}
	plain := &yaml.Node{Kind: node.Kind, Style: node.Style, Tag: node.Tag, Value: node.Value}
	for _, child := range node.Content {
		plain.Content = append(plain.Content, spelledOut(child))
	}
	return plain
}

func (d Description) String() string {
	var text strings.Builder
	fmt.Fprintf(&text, "%s: %s\n", d.Name, d.Description)
	if len(d.Options) > 0 {
		text.WriteString("\nOptions:\n")
		table := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
		for _, option := range d.Options {
			fmt.Fprintf(table, "  %s\t%s\t%s\n", option.Name, option.Type, strings.TrimSpace(option.Description+option.terms()))
		}
		_ = table.Flush() // a strings.Builder takes all
	}
	for _, part := range d.Parts {
		when := "always"
		if len(part.If) > 0 {
			when = "if " + strings.Join(part.If, " and ")
		}
		if part.Plugin != d.Name {
			when = "through " + part.Plugin + ", " + when
		}
		for _, section := range [][2]string{{"Adds", part.Config}, {"Limits", part.Limits}} {
			if section[1] != "" {
				fmt.Fprintf(&text, "\n%s, %s:\n  %s\n", section[0], when, strings.ReplaceAll(strings.TrimSpace(section[1]), "\n", "\n  "))
			}
		}
	}
	return text.String()
}

func (o OptionDescription) terms() string {
	var terms []string
	if o.Required {
		terms = append(terms, "required")
	}
	if len(o.Default) > 0 {
		terms = append(terms, "default: "+strings.Join(o.Default, ", "))
	}
	if len(o.Choices) > 0 {
		terms = append(terms, fmt.Sprintf("one of %q", o.Choices))
	}
	if o.Pattern != "" {
		terms = append(terms, fmt.Sprintf("matches %#q", o.Pattern))
	}
	return inBrackets(strings.Join(terms, "; "))
}
