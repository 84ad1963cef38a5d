package yamlfile

import (
	"fmt"
	"iter"
	"reflect"
	"regexp"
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

// Shorthand is a struct that may also be written as a single value.
type Shorthand interface {
	// Shorthand returns a pointer to the field that the single value stands for.
	Shorthand() any
}

// Explainer is a struct that gives its own error message for some unknown keys.
type Explainer interface {
	// Explain returns the error's message for key, or "".
	Explain(key string) string
}

// Templates fills in the text of single values. It acts after parsing, so what it
// returns is never read as YAML.
type Templates interface {
	// Value returns what text stands for at key. Unless ok, the value is left out.
	Value(key, text string) (value string, ok bool, err error)
	// Entries returns the entries that text stands for, after earlier ones, in the list at key.
	Entries(key string, earlier []string, text string) ([]string, error)
}

// Decoder fills structs from YAML nodes, by their `yaml` tags. The library's own
// decoder would not keep each key's line, nor say which keys are valid.
// A field of type *yaml.Node receives its node as it is.
type Decoder struct {
	Report
	// Scalars returns the parser of a type of the caller's own, or nil. It may be nil.
	Scalars func(target any) func(string) error
	// Templates may be nil.
	Templates Templates
	nodes     int
}

// NewDecoder returns a Decoder whose errors name file.
func NewDecoder(file string) *Decoder { return &Decoder{Report: Report{Index: NewIndex(file)}} }

// Decode fills what into points to. Keys start with key, which may be "".
func (d *Decoder) Decode(node *yaml.Node, key string, into any) {
	d.decode(node, key, reflect.ValueOf(into).Elem())
}

func resolved(node *yaml.Node) *yaml.Node {
	if node.Kind == yaml.AliasNode {
		return node.Alias
	}
	return node
}

func (d *Decoder) decode(node *yaml.Node, key string, into reflect.Value) {
	if !d.spend() {
		return
	}
	node = resolved(node)
	if raw, ok := into.Addr().Interface().(**yaml.Node); ok {
		*raw = node
		return
	}
	if into.Kind() == reflect.Pointer {
		into.Set(reflect.New(into.Type().Elem()))
		into = into.Elem()
	}
	if node.Kind == yaml.ScalarNode {
		into = longhand(into)
	}
	switch parse := d.parser(into); {
	case parse != nil:
		d.scalar(node, key, parse)
	case IsNull(node):
	case into.Kind() == reflect.Slice:
		d.list(node, key, into)
	case node.Kind != yaml.MappingNode && into.Kind() == reflect.Struct:
		d.Fail(key, "expected keys under it: %s", strings.Join(keysOf(into.Type()), ", "))
	case node.Kind != yaml.MappingNode:
		d.Fail(key, "expected `name: value` pairs under it")
	default:
		d.mapping(node, key, into, map[string]bool{}, 0)
	}
}

func longhand(into reflect.Value) reflect.Value {
	if short, ok := into.Addr().Interface().(Shorthand); ok {
		return reflect.ValueOf(short.Shorthand()).Elem()
	}
	return into
}

// parser returns nil for a type that is not written as a single value.
func (d *Decoder) parser(into reflect.Value) func(string) error {
	target := into.Addr().Interface()
	if parse := basicParser(target); parse != nil || d.Scalars == nil {
		return parse
	}
	return d.Scalars(target)
}

// spend counts one node, and reports whether the limit allows it.
func (d *Decoder) spend() bool {
	d.nodes++
	if d.nodes == maxNodes {
		d.Fail("", "holds more than %d values once its aliases are expanded: shorten it", maxNodes)
	}
	return d.nodes < maxNodes
}

var inCurlyQuotes = regexp.MustCompile(`^[“”„‘’«][^“”]*[“”‘’»]$`)

func (d *Decoder) isText(node *yaml.Node, key string) bool {
	switch {
	case node.Kind != yaml.ScalarNode:
		d.Fail(key, "expected a single value; put text that holds { } [ ] or \": \" in quotes")
	case IsNull(node) && node.Value == "":
		d.Fail(key, "has no value: give one, or remove the key")
	case strings.HasPrefix(node.Tag, "!") && !strings.HasPrefix(node.Tag, "!!"):
		d.Fail(key, "starts with !, which YAML reads as a tag: put the value in quotes")
	case node.Style == 0 && inCurlyQuotes.MatchString(node.Value):
		d.Fail(key, "is in curly quotes, which YAML keeps as part of the value: use straight quotes")
	case textfile.Undecodable(node.Value):
		d.Fail(key, "is not valid UTF-8: save the file as UTF-8")
	case strings.ContainsRune(node.Value, 0):
		d.Fail(key, "holds a NUL character: remove it")
	default:
		return true
	}
	return false
}

func (d *Decoder) scalar(node *yaml.Node, key string, parse func(string) error) {
	var err error
	text, ok := node.Value, d.isText(node, key)
	if ok && d.Templates != nil {
		text, ok, err = d.Templates.Value(key, text)
	}
	if ok && err == nil {
		err = parse(text)
	}
	if err != nil {
		d.Fail(key, "%v", err)
	}
}

func (d *Decoder) list(node *yaml.Node, key string, into reflect.Value) {
	if node.Kind != yaml.SequenceNode {
		d.Fail(key, "expected a list: write [first, second], or start each entry's line with \"- \"")
		return
	}
	into.Set(reflect.MakeSlice(into.Type(), 0, len(node.Content)))
	var earlier []string
	for i, item := range node.Content {
		if !d.spend() {
			return
		}
		// A template can make any number of entries, so the two indexes may differ.
		next := func() string {
			entryKey := fmt.Sprintf("%s[%d]", key, into.Len())
			d.Places[entryKey] = Place{File: d.File, Line: item.Line, Key: fmt.Sprintf("%s[%d]", key, i)}
			return entryKey
		}
		add := func() reflect.Value {
			into.Set(reflect.Append(into, reflect.Zero(into.Type().Elem())))
			return into.Index(into.Len() - 1)
		}
		if d.Templates == nil || d.parser(reflect.New(into.Type().Elem()).Elem()) == nil {
			d.decode(item, next(), add())
			continue
		}
		entryKey := next()
		if !d.isText(resolved(item), entryKey) {
			continue
		}
		texts, err := d.Templates.Entries(key, earlier, resolved(item).Value)
		for _, text := range texts {
			entryKey = next()
			if err == nil && d.spend() {
				err = d.parser(add())(text)
			}
		}
		earlier = append(earlier, texts...)
		if err != nil {
			d.Fail(entryKey, "%v", err)
		}
	}
}

// mapping decodes a node's own pairs, then those that `<<` brings in and that are
// not yet done.
func (d *Decoder) mapping(node *yaml.Node, key string, into reflect.Value, done map[string]bool, depth int) {
	var merged []*yaml.Node
	own := map[string]int{}
	for pair := range slices.Chunk(node.Content, 2) {
		name, value := pair[0], pair[1]
		if !d.spend() {
			return
		}
		child := Join(key, name.Value)
		place := Place{File: d.File, Line: name.Line, Key: child}
		switch first, repeated := own[name.Value]; {
		case name.ShortTag() == "!!merge" && value.Kind == yaml.SequenceNode:
			merged = append(merged, value.Content...)
		case name.ShortTag() == "!!merge":
			merged = append(merged, value)
		case name.Kind != yaml.ScalarNode:
			d.Fail(key, "has a key that is not plain text, on line %d; put text that starts with { or [ in quotes", name.Line)
		case repeated:
			d.Add(place.Errorf("is already set on line %d: merge the two", first))
		case !done[name.Value]:
			own[name.Value], done[name.Value], d.Places[child] = name.Line, true, place
			d.member(name.Value, value, child, into)
		}
	}
	for _, source := range merged {
		source = resolved(source)
		if source.Kind != yaml.MappingNode || depth == maxMergeDepth {
			d.Fail(key, "`<<` must name a mapping, at most %d merges deep", maxMergeDepth)
			return
		}
		d.mapping(source, key, into, done, depth+1)
	}
}

// Join returns the key of name under parent, which may be "".
func Join(parent, name string) string {
	if parent == "" {
		return name
	}
	return parent + "." + name
}

func (d *Decoder) member(name string, value *yaml.Node, key string, into reflect.Value) {
	if into.Kind() == reflect.Map {
		if into.IsNil() {
			into.Set(reflect.MakeMap(into.Type()))
		}
		element := reflect.New(into.Type().Elem()).Elem()
		d.decode(value, key, element)
		into.SetMapIndex(reflect.ValueOf(name), element)
		return
	}
	for tag, field := range Keys(into.Type()) {
		if tag == name {
			d.decode(value, key, into.FieldByIndex(field.Index))
			return
		}
	}
	known := keysOf(into.Type())
	if explainer, ok := into.Interface().(Explainer); ok && explainer.Explain(name) != "" {
		d.Fail(key, "%s", explainer.Explain(name))
	} else if strings.ContainsFunc(name, func(r rune) bool { return r > 0x7e }) {
		d.Fail(key, "unknown key %+q: retype it and its indentation in plain ASCII", name)
	} else if near := Nearest(name, known); near != "" {
		d.Fail(key, "unknown key: did you mean `%s`?", near)
	} else {
		d.Fail(key, "unknown key: the keys here are %s", strings.Join(known, ", "))
	}
}

// Keys yields the keys that a struct takes, those of embedded structs included.
func Keys(structType reflect.Type) iter.Seq2[string, reflect.StructField] {
	return func(yield func(string, reflect.StructField) bool) {
		for _, field := range reflect.VisibleFields(structType) {
			if tag := field.Tag.Get("yaml"); tag != "" && tag != "-" && !yield(tag, field) {
				return
			}
		}
	}
}

func keysOf(structType reflect.Type) (keys []string) {
	for key := range Keys(structType) {
		keys = append(keys, key)
	}
	return keys
}
