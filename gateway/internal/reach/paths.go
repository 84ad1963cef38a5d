package reach

import (
	"bytes"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/postern-sandbox/postern/internal/pattern"
	"github.com/postern-sandbox/postern/internal/policy"
)

// node is a step in the tree that all the paths of a limit make together.
type node struct {
	named map[string]*node
	// any follows a *, and deep a **.
	any, deep *node
	// isDeep is set on a node that follows a **, which any name leads back to.
	isDeep bool

	// The rest says what ends here.
	skip, holdsJSON bool
	values          []*selector
	scopes          []*scopeKind
}

// selector picks the values of a place at one of its paths.
type selector struct {
	*policy.Place
	byName    bool
	is, isNot []string
}

// scopeKind is a place with `if` or `unless`, which can be judged only at the end of its object.
type scopeKind struct {
	root       *node
	conditions []condition
	// oneIsEnough is set for `unless_any`.
	oneIsEnough bool
	// inQuery is set once the query has had a member that an `unless` names.
	inQuery bool
}

type condition struct {
	path, folded []string
	values       []string
	isIf         bool
}

func compile(limit *policy.ReachLimit, places []*policy.Place) *node {
	root := &node{}
	for _, path := range limit.Skip {
		root.at(path).skip = true
	}
	for _, path := range limit.JSON {
		root.at(path).holdsJSON = true
	}
	for _, place := range places {
		for _, in := range orTop(place.In) {
			start := root.at(in)
			conditions := slices.Concat(conditionsOf(place.If, true), conditionsOf(place.Unless, false), conditionsOf(place.UnlessAny, false))
			if len(conditions) > 0 {
				kind := &scopeKind{root: &node{}, conditions: conditions, oneIsEnough: len(place.UnlessAny) > 0}
				start.scopes, start = append(start.scopes, kind), kind.root
			}
			for _, path := range orTop(place.At) {
				end := start.at(path)
				end.values = append(end.values, &selector{place, strings.HasSuffix("."+path, ".*"), foldAll(place.Is), foldAll(place.IsNot)})
			}
		}
	}
	return root
}

func orTop(paths []string) []string {
	if len(paths) == 0 {
		return []string{""}
	}
	return paths
}

func conditionsOf(members map[string][]string, isIf bool) (conditions []condition) {
	for path, values := range members {
		if isIf {
			values = foldAll(values)
		}
		names := strings.Split(path, ".")
		conditions = append(conditions, condition{names, foldAll(names), values, isIf})
	}
	return conditions
}

// at returns the node at path, which it adds if need be.
func (n *node) at(path string) *node {
	for name := range strings.FieldsFuncSeq(path, func(r rune) bool { return r == '.' }) {
		n = n.child(name)
	}
	return n
}

func (n *node) child(name string) *node {
	switch name {
	case "*":
		if n.any == nil {
			n.any = &node{}
		}
		return n.any
	case "**":
		if n.deep == nil {
			n.deep = &node{isDeep: true}
		}
		return n.deep
	}
	name = string(fold(nil, []byte(name)))
	if n.named == nil {
		n.named = map[string]*node{}
	}
	if n.named[name] == nil {
		n.named[name] = &node{}
	}
	return n.named[name]
}

func (s *selector) tests() bool { return len(s.is)+len(s.isNot) > 0 }

func (s *selector) selects(text []byte) bool {
	if !s.tests() {
		return true
	}
	folded := string(fold(nil, text))
	return (len(s.is) == 0 || pattern.AnyGlob(s.is, folded)) && !pattern.AnyGlob(s.isNot, folded)
}

// fold appends the one spelling of all that some server takes for the same name: in any
// case, in snake_case or camelCase, with spaces around it, or cut at a NUL.
func fold(dst, name []byte) []byte {
	name, _, _ = bytes.Cut(name, []byte{0})
	for _, r := range string(name) {
		switch {
		case 'a' <= r && r <= 'z':
			dst = append(dst, byte(r))
		case r > ' ' && r != '_' && r != '-' && r != utf8.RuneError:
			dst = utf8.AppendRune(dst, unicode.ToLower(unicode.ToUpper(r)))
		}
	}
	return dst
}

func foldAll(names []string) (folded []string) {
	for _, name := range names {
		folded = append(folded, string(fold(nil, []byte(name))))
	}
	return folded
}
