package configedit

import (
	"errors"
	"regexp"
	"strings"
	"unicode/utf8"

	"go.yaml.in/yaml/v3"
)

// document is YAML text with the places of its nodes. The parser says only where
// a node starts, so where it ends is read from the text.
type document struct {
	text string
	// code is text with its comments blanked, and quoted text replaced by letters.
	code  string
	root  *yaml.Node
	nodes []*yaml.Node // in the order of the text
	lines []int        // where each starts
}

var (
	// The parser counts these three rare breaks as line ends too.
	lineBreak   = regexp.MustCompile("[\n\u0085\u2028\u2029]")
	quoted      = regexp.MustCompile(`(?s)"(?:[^"\\]|\\.)*"|'(?:[^']|'')*'`)
	comment     = regexp.MustCompile(`(?m)(?:^|[ \t]+)#.*`)
	documentEnd = regexp.MustCompile(`(?m)^(?:---|\.\.\.)\s*$`)
)

func parseDocument(text string) (*document, error) {
	var file yaml.Node
	if err := yaml.Unmarshal([]byte(text), &file); err != nil {
		return nil, err
	}
	if len(file.Content) == 0 || file.Content[0].Kind != yaml.MappingNode {
		return nil, errors.New("it starts with an empty document")
	}
	d := &document{text: text, root: file.Content[0], nodes: flatten(file.Content[0]), lines: []int{0}}
	for _, found := range lineBreak.FindAllStringIndex(text, -1) {
		d.lines = append(d.lines, found[1])
	}
	code := []byte(text)
	for _, node := range d.nodes {
		if node.Style&(yaml.SingleQuotedStyle|yaml.DoubleQuotedStyle) != 0 {
			start := d.start(node)
			if found := quoted.FindStringIndex(text[start:]); found != nil {
				copy(code[start+found[0]:], strings.Repeat("q", found[1]-found[0]))
			}
		}
	}
	d.code = comment.ReplaceAllStringFunc(string(code), func(found string) string { return spaces(len(found)) })
	return d, nil
}

func flatten(node *yaml.Node) []*yaml.Node {
	nodes := []*yaml.Node{node}
	for _, child := range node.Content {
		nodes = append(nodes, flatten(child)...)
	}
	return nodes
}

func spaces(n int) string { return strings.Repeat(" ", n) }

func isFlow(node *yaml.Node) bool { return node.Style&yaml.FlowStyle != 0 }

// member returns a mapping's key of this name and its value, or nils.
func member(mapping *yaml.Node, name string) (key, value *yaml.Node) {
	for i := 0; mapping.Kind == yaml.MappingNode && i < len(mapping.Content); i += 2 {
		if mapping.Content[i].Value == name {
			return mapping.Content[i], mapping.Content[i+1]
		}
	}
	return nil, nil
}

func (d *document) start(node *yaml.Node) int {
	if node.Line > len(d.lines) {
		return len(d.text)
	}
	offset := d.lines[node.Line-1]
	for range node.Column - 1 {
		_, size := utf8.DecodeRuneInString(d.text[offset:])
		offset += size
	}
	return offset
}

func (d *document) lineStart(offset int) int { return strings.LastIndexByte(d.text[:offset], '\n') + 1 }

// lineEnd returns the offset of the line's break, or the end of the text.
func (d *document) lineEnd(offset int) int {
	line, _, _ := strings.Cut(d.text[offset:], "\n")
	return offset + len(line)
}

func (d *document) column(offset int) int { return offset - d.lineStart(offset) }

// codeBefore returns the end of the last text before offset that is not a comment or white space.
func (d *document) codeBefore(offset int) int {
	return len(strings.TrimRight(d.code[:offset], " \t\n"))
}

// dashOf returns the offset of the dash before an item of a block list.
func (d *document) dashOf(item *yaml.Node) int { return max(0, d.codeBefore(d.start(item))-1) }

// blockEnd returns where the code of a node inside block collections ends.
func (d *document) blockEnd(node *yaml.Node) int {
	own := flatten(node)
	last := own[len(own)-1]
	for i, other := range d.nodes[:len(d.nodes)-1] {
		if other == last {
			next := d.codeBefore(d.start(d.nodes[i+1]))
			if line := d.lineStart(next); strings.TrimSpace(d.code[line:next]) == "-" { // the next item's
				return d.codeBefore(line)
			}
			return next
		}
	}
	return d.codeBefore(d.end())
}

// end returns where the document ends.
func (d *document) end() int {
	from := d.start(d.root)
	if found := documentEnd.FindStringIndex(d.code[from:]); found != nil {
		return from + found[0]
	}
	return len(d.text)
}

// flowEnd returns the offset of the comma or bracket that ends the entry at from.
func (d *document) flowEnd(from int, stops string) int {
	for depth, i := 0, from; i < len(d.code); i++ {
		switch c := d.code[i]; {
		case depth == 0 && strings.IndexByte(stops, c) >= 0:
			return i
		case c == '[' || c == '{':
			depth++
		case c == ']' || c == '}':
			depth--
		}
	}
	return len(d.code)
}

// brackets returns the offsets of a flow collection's two brackets.
func (d *document) brackets(node *yaml.Node) (opening, closing int) {
	opening = d.start(node) + max(0, strings.IndexAny(d.code[d.start(node):], "[{"))
	return opening, d.flowEnd(opening+1, "]}")
}

// comments returns the comments between two offsets.
func (d *document) comments(from, to int) []string {
	var found []string
	for i := from; i < to; i++ {
		if d.text[i] == '#' && d.code[i] == ' ' {
			found = append(found, d.text[i:d.lineEnd(i)])
			i = d.lineEnd(i)
		}
	}
	return found
}

// indents returns how far the file indents a mapping, and a list, under a key.
func (d *document) indents() (mapping, list int) {
	mapping, list = -1, -1
	for _, node := range d.nodes {
		for i := 0; node.Kind == yaml.MappingNode && i < len(node.Content); i += 2 {
			switch key, value := node.Content[i], node.Content[i+1]; {
			case isFlow(value) || len(value.Content) == 0:
			case value.Kind == yaml.MappingNode && mapping < 0:
				mapping = value.Content[0].Column - key.Column
			case value.Kind == yaml.SequenceNode && list < 0:
				list = d.column(d.dashOf(value.Content[0])) - (key.Column - 1)
			}
		}
	}
	if mapping <= 0 {
		mapping = 2
	}
	if list < 0 {
		list = mapping
	}
	return mapping, list
}
