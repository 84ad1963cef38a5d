package render

import (
	"bytes"
	"context"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/compose-spec/compose-go/v2/loader"
	"github.com/compose-spec/compose-go/v2/types"
	"go.yaml.in/yaml/v3"
)

const header = "Written by Postern from postern.yaml. Change that file, and render again."

// YAML returns the Compose file, in the dialect that docker-compose 1.29 and
// today's Compose both read, after Compose's own loader has accepted it.
func (p *Project) YAML(ctx context.Context) ([]byte, error) {
	var root yaml.Node
	if err := root.Encode(p.Project); err != nil {
		return nil, fmt.Errorf("encoding the Compose project: %w", err)
	}
	p.useCommonDialect(&root)
	if err := makeLiteral(&root); err != nil {
		return nil, err
	}
	for _, variable := range p.imports {
		*lookup(&root, "services", variable.service, "environment", variable.name) = *scalar("${" + variable.from + ":-}")
	}
	root.HeadComment = header

	var text bytes.Buffer
	encoder := yaml.NewEncoder(&text)
	encoder.SetIndent(2)
	if err := encoder.Encode(&root); err != nil {
		return nil, fmt.Errorf("encoding the Compose project: %w", err)
	}
	if _, err := load(ctx, p.Name, text.Bytes(), nil); err != nil {
		return nil, fmt.Errorf("the rendered Compose project is invalid: %w", err)
	}
	return text.Bytes(), nil
}

// Wrote reports whether text is a Compose file that YAML returned.
func Wrote(text []byte) bool { return bytes.HasPrefix(text, []byte("# "+header+"\n")) }

// load reads a Compose file as Compose would with the environment env.
func load(ctx context.Context, name string, text []byte, env types.Mapping) (*types.Project, error) {
	details := types.ConfigDetails{
		ConfigFiles: []types.ConfigFile{{Filename: "compose.yaml", Content: text}},
		Environment: env,
	}
	return loader.LoadWithContext(ctx, details, func(o *loader.Options) {
		o.SetProjectName(name, true)
		o.ResolvePaths = false
	})
}

// useCommonDialect respells what compose-go writes and docker-compose 1.29 rejects.
func (p *Project) useCommonDialect(root *yaml.Node) {
	remove(root, "name")
	for name, service := range p.Services {
		node := lookup(root, "services", name)
		for i, port := range service.Ports {
			lookup(node, "ports").Content[i] = scalar(fmt.Sprintf("%s:%s:%d", port.HostIP, port.Published, port.Target))
		}
		for i, host := range slices.Sorted(slices.Values(service.ExtraHosts.AsList(":"))) {
			lookup(node, "extra_hosts").Content[i] = scalar(host)
		}
		for dependency := range service.DependsOn {
			remove(lookup(node, "depends_on", dependency), "required")
		}
	}
}

// unambiguous matches text that needs no more quoting than the encoder gives it.
// The YAML 1.1 of docker-compose 1.29 has meanings for others, such as "=".
var unambiguous = regexp.MustCompile(`^[A-Za-z/][\w./:,=@-]*$`)

// makeLiteral makes every value under node reach the engine as it stands.
func makeLiteral(node *yaml.Node) error {
	for i, child := range node.Content {
		if isKey := node.Kind == yaml.MappingNode && i%2 == 0; isKey {
			continue // Compose does not interpolate keys
		}
		if err := makeLiteral(child); err != nil {
			return err
		}
	}
	switch node.Tag {
	case "!!binary":
		return fmt.Errorf("a path or value is not valid UTF-8, which Compose needs (in base64: %s)", node.Value)
	case "!!str", "!!merge":
		node.Tag = "!!str"
		node.Value = strings.ReplaceAll(node.Value, "$", "$$")
		if strings.ContainsFunc(node.Value, func(r rune) bool { return !unicode.IsPrint(r) }) {
			node.Style = yaml.DoubleQuotedStyle
		} else if node.Style == 0 && !unambiguous.MatchString(node.Value) {
			node.Style = yaml.SingleQuotedStyle
		}
	}
	return nil
}

func scalar(value string) *yaml.Node {
	return &yaml.Node{Kind: yaml.ScalarNode, Tag: "!!str", Value: value}
}

// lookup follows keys, which must exist, through nested mappings.
func lookup(node *yaml.Node, keys ...string) *yaml.Node {
	for _, key := range keys {
		node = node.Content[keyIndex(node, key)+1]
	}
	return node
}

// remove deletes a key, which must exist, from a mapping.
func remove(mapping *yaml.Node, key string) {
	i := keyIndex(mapping, key)
	mapping.Content = slices.Delete(mapping.Content, i, i+2)
}

func keyIndex(mapping *yaml.Node, key string) int {
	for i := 0; i < len(mapping.Content); i += 2 {
		if mapping.Content[i].Value == key {
			return i
		}
	}
	panic("render: compose-go wrote no key " + key)
}
