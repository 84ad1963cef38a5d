package config

import (
	"fmt"
	"reflect"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/postern-sandbox/postern/internal/textfile"
)

// These bound what aliases can expand to.
const (
	maxNodes      = 500_000
	maxMergeDepth = 16
)

// decoder fills a Config from YAML nodes. The library's own decoder would not
// keep each key's line, nor say which keys a place takes.
type decoder struct {
	*validator
	nodes int
}

func (d *decoder) decode(node *yaml.Node, key string, into reflect.Value) {
	if !d.spend() {
		return
	}
	if node.Kind == yaml.AliasNode {
		node = node.Alias
	}
	if into.Kind() == reflect.Pointer {
		into.Set(reflect.New(into.Type().Elem()))
		into = into.Elem()
	}
	if proxy, ok := into.Addr().Interface().(*Proxy); ok && node.Kind == yaml.ScalarNode {
		into = reflect.ValueOf(&proxy.URL).Elem()
	}
	switch parse := scalarParser(into.Addr().Interface()); {
	case parse != nil:
		d.scalar(node, key, parse)
	case isNull(node):
	case into.Kind() == reflect.Slice:
		d.list(node, key, into)
	case node.Kind != yaml.MappingNode && into.Kind() == reflect.Struct:
		d.fail(key, "expected keys under it: %s", strings.Join(keysOf(into.Type()), ", "))
	case node.Kind != yaml.MappingNode:
		d.fail(key, "expected `name: value` pairs under it")
	default:
		d.mapping(node, key, into, map[string]bool{}, 0)
	}
}

func (d *decoder) spend() bool {
	if d.nodes++; d.nodes == maxNodes {
		d.fail("", "holds more than %d values once its aliases are expanded: shorten it", maxNodes)
	}
	return d.nodes < maxNodes
}

func (d *decoder) scalar(node *yaml.Node, key string, parse func(string) error) {
	switch {
	case node.Kind != yaml.ScalarNode:
		d.fail(key, "expected a single value; put text that holds { } [ ] or \": \" in quotes")
	case isNull(node) && node.Value == "":
		d.fail(key, "has no value: give one, or remove the key")
	case strings.HasPrefix(node.Tag, "!") && !strings.HasPrefix(node.Tag, "!!"):
		d.fail(key, "starts with !, which YAML reads as a tag: put the value in quotes")
	case textfile.Undecodable(node.Value):
		d.fail(key, "is not valid UTF-8: save the file as UTF-8")
	case strings.ContainsRune(node.Value, 0):
		d.fail(key, "holds a NUL character: remove it")
	default:
		if err := parse(node.Value); err != nil {
			d.fail(key, "%v", err)
		}
	}
}

func (d *decoder) list(node *yaml.Node, key string, into reflect.Value) {
	if node.Kind != yaml.SequenceNode {
		d.fail(key, "expected a list: write [first, second], or start each entry's line with \"- \"")
		return
	}
	into.Set(reflect.MakeSlice(into.Type(), len(node.Content), len(node.Content)))
	for i, item := range node.Content {
		if !d.spend() {
			return
		}
		itemKey := fmt.Sprintf("%s[%d]", key, i)
		d.cfg.lines[itemKey] = item.Line
		d.decode(item, itemKey, into.Index(i))
	}
}

// mapping decodes a node's own pairs, then those that `<<` brings in and that are
// not yet done.
func (d *decoder) mapping(node *yaml.Node, key string, into reflect.Value, done map[string]bool, depth int) {
	var merged []*yaml.Node
	own := map[string]int{}
	for pair := range slices.Chunk(node.Content, 2) {
		name, value := pair[0], pair[1]
		if !d.spend() {
			return
		}
		child := strings.TrimPrefix(key+"."+name.Value, ".")
		switch first, repeated := own[name.Value]; {
		case name.ShortTag() == "!!merge" && value.Kind == yaml.SequenceNode:
			merged = append(merged, value.Content...)
		case name.ShortTag() == "!!merge":
			merged = append(merged, value)
		case repeated:
			d.cfg.lines[child] = name.Line
			d.fail(child, "is already set on line %d: merge the two", first)
		case !done[name.Value]:
			own[name.Value], done[name.Value], d.cfg.lines[child] = name.Line, true, name.Line
			d.member(name.Value, value, child, into)
		}
	}
	for _, source := range merged {
		if source.Kind == yaml.AliasNode {
			source = source.Alias
		}
		if source.Kind != yaml.MappingNode || depth == maxMergeDepth {
			d.fail(key, "`<<` must name a mapping, at most %d merges deep", maxMergeDepth)
			return
		}
		d.mapping(source, key, into, done, depth+1)
	}
}

func (d *decoder) member(name string, value *yaml.Node, key string, into reflect.Value) {
	if into.Kind() == reflect.Map {
		if into.IsNil() {
			into.Set(reflect.MakeMap(into.Type()))
		}
		element := reflect.New(into.Type().Elem()).Elem()
		d.decode(value, key, element)
		into.SetMapIndex(reflect.ValueOf(name), element)
		return
	}
	for field := range into.Type().Fields() {
		if field.Tag.Get("yaml") == name && name != "" && name != "-" {
			d.decode(value, key, into.FieldByIndex(field.Index))
			return
		}
	}
	known := keysOf(into.Type())
	if strings.ContainsFunc(name, func(r rune) bool { return r > 0x7e }) {
		d.fail(key, "unknown key %+q: retype it and its indentation in plain ASCII", name)
	} else if near := nearest(name, known); near != "" {
		d.fail(key, "unknown key: did you mean `%s`?", near)
	} else {
		d.fail(key, "unknown key: this place takes %s", strings.Join(known, ", "))
	}
}

func keysOf(structType reflect.Type) []string {
	var keys []string
	for field := range structType.Fields() {
		if tag := field.Tag.Get("yaml"); tag != "" && tag != "-" {
			keys = append(keys, tag)
		}
	}
	return keys
}

// nearest returns the known key that name is a slip of the hand away from, or "".
func nearest(name string, known []string) string {
	best, bestDistance := "", min(3, len(name)/2+1)
	for _, key := range known {
		if distance := editDistance(strings.ToLower(name), key); distance < bestDistance {
			best, bestDistance = key, distance
		}
	}
	return best
}

func editDistance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0] = i + 1
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
