package consent

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"iter"
	"maps"
	"reflect"
	"slices"
	"strings"

	"github.com/postern-sandbox/postern/internal/config"
)

// node is a value in a configuration.
type node struct {
	reflect.Value
	// key is such as "secrets.KEY.hosts", and pattern such as "secrets.*.hosts".
	key, pattern string
	owner        string
	class        class
	// given is set on a value that counts even if it is zero.
	given bool
}

// lister gathers the permissions of one configuration.
type lister struct {
	cfg         *config.Config
	writable    writableFolders
	permissions []permission
	contents    contents
	err         error
}

// listing is what a configuration permits, and what was looked at to find that out.
type listing struct {
	current  permissions
	writable writableFolders
	contents contents
}

// list takes the folders that were writable earlier, and adds those of cfg.
func list(cfg *config.Config, earlier writableFolders) (listing, error) {
	root := node{Value: reflect.ValueOf(cfg).Elem(), class: settingText}
	writable := slices.Concat(earlier, []string{resolve(cfg.Agent.Workspace)}, writableMounts(root))
	slices.Sort(writable)
	l := &lister{cfg: cfg, writable: slices.Compact(writable), contents: contents{}}
	l.walk(root)
	current := permissions{Name: cfg.Name, Values: l.permissions, Default: cfg.Egress.Default, Rules: cfg.Egress.Rules, Gates: cfg.Egress.Gates}
	current.given, current.Withheld = secretScopes(cfg)
	return listing{current, l.writable, l.contents}, l.err
}

func writableMounts(n node) (sources []string) {
	if mount, ok := n.Interface().(config.Mount); ok && !mount.ReadOnly {
		return []string{resolve(mount.Source)}
	}
	for _, child := range n.children() {
		sources = append(sources, writableMounts(child)...)
	}
	return sources
}

func (l *lister) walk(n node) {
	if !n.given && isEmpty(n.Value) && n.Type() != reflect.TypeFor[config.Source]() && n.Kind() != reflect.Struct {
		return
	}
	switch value := n.Interface().(type) {
	case config.Mount:
		l.mount(n, value)
		return
	case config.Source:
		l.source(n, value)
		return
	}
	isSection := n.Kind() == reflect.Struct && !isOneValue(n.Type())
	switch {
	case n.class.list != nil && !isSection:
		n.class.list(l, n)
	case isOneValue(n.Type()) || n.class.kind == sets && n.Kind() == reflect.Slice && isWord(n.Type().Elem()):
		l.add(n, show(n.Value)) // the order of a setting's list counts
	case n.class.kind != sets && isSection && n.inList():
		l.add(n, show(n.Value))
	default:
		before, children := len(l.permissions), n.children()
		for _, child := range children {
			l.walk(child)
		}
		if n.given && isSection && !n.inList() && len(children) > 0 && len(l.permissions) == before {
			l.add(n, "{}") // a section may switch something on just by being there
		}
	}
}

func (n node) inList() bool { return strings.HasSuffix(n.key, "]") && strings.Contains(n.key, "[") }

// children returns the values in n that are not skipped, each with its class.
func (n node) children() (children []node) {
	for _, child := range n.parts() {
		if own, ok := classes[child.pattern]; ok {
			child.class = own
		}
		if !child.class.skip {
			children = append(children, child)
		}
	}
	return children
}

// parts returns the values in n, in a fixed order.
func (n node) parts() (parts []node) {
	part := func(value reflect.Value, key, pattern string, given bool) *node {
		parts = append(parts, node{value, strings.TrimPrefix(n.key+key, "."), strings.TrimPrefix(n.pattern+pattern, "."), n.owner, n.class, given})
		return &parts[len(parts)-1]
	}
	switch {
	case isOneValue(n.Type()):
	case n.Kind() == reflect.Pointer && !n.IsNil():
		part(n.Elem(), "", "", true)
	case n.Kind() == reflect.Struct:
		for name, field := range fields(n.Type()) {
			part(n.FieldByIndex(field.Index), "."+name, "."+name, false)
		}
	case n.Kind() == reflect.Slice:
		for i := range n.Len() {
			part(n.Index(i), fmt.Sprintf("[%d]", i), ".*", true)
		}
	case n.Kind() == reflect.Map:
		members := map[string]reflect.Value{}
		for name, value := range n.Seq2() {
			members[fmt.Sprint(name)] = value
		}
		for _, name := range slices.Sorted(maps.Keys(members)) {
			if member := part(members[name], "."+name, ".*", true); n.owner == "" && !isOneValue(member.Type()) {
				member.owner = member.key
			}
		}
	}
	return parts
}

// fields yields a struct's exported fields, by their keys or else their Go names.
func fields(t reflect.Type) iter.Seq2[string, reflect.StructField] {
	return func(yield func(string, reflect.StructField) bool) {
		for _, field := range reflect.VisibleFields(t) {
			name := cmp.Or(strings.TrimPrefix(field.Tag.Get("yaml"), "-"), field.Name)
			if field.IsExported() && !field.Anonymous && !yield(name, field) {
				return
			}
		}
	}
}

// isOneValue reports whether values of t have no keys of their own.
func isOneValue(t reflect.Type) bool {
	switch t.Kind() {
	case reflect.Pointer, reflect.Slice, reflect.Map:
		return false
	case reflect.Struct:
		for _, field := range fields(t) {
			if field.Tag.Get("yaml") != "" {
				return t == reflect.TypeFor[config.Source]()
			}
		}
		return t.NumField() > 0
	}
	return true
}

// isWord reports whether values of t mean no more than their spelling.
func isWord(t reflect.Type) bool {
	return isOneValue(t) && t != reflect.TypeFor[config.Mount]() && t != reflect.TypeFor[config.Source]()
}

func isEmpty(v reflect.Value) bool {
	return v.IsZero() || (v.Kind() == reflect.Slice || v.Kind() == reflect.Map) && v.Len() == 0
}

// add lists n with value as what tells it apart, and as its text. The caller may
// change the result until the next add.
func (l *lister) add(n node, value string) *permission {
	g := permission{Key: n.key, Kind: n.class.kind, Digest: digest([]byte(value)), Owner: n.owner, Text: value, freeText: n.class.freeText}
	if n.class.kind != sets && n.inList() { // its place in the list does not count
		g.Key = n.key[:strings.LastIndex(n.key, "[")]
	}
	if config.PluginMaySet(n.key) {
		g.Plugin = l.cfg.Origin(n.key)
	}
	l.permissions = append(l.permissions, g)
	return &l.permissions[len(l.permissions)-1]
}

func digest(data []byte) string { return fmt.Sprintf("%x", sha256.Sum256(data)) }
