package configedit

import (
	"encoding/json"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/postern-sandbox/postern/internal/config"
)

// splice replaces a stretch of a document's text.
type splice struct {
	start, end int
	text       string
}

func insertAt(offset int, text string) splice { return splice{offset, offset, text} }

var plainName = regexp.MustCompile(`^[a-z][a-z0-9-]*(\.[a-z0-9-]+)+$`)

// Quote writes a target as YAML, in quotes unless it is a plain name.
func Quote(target string) string {
	if plainName.MatchString(target) {
		return target
	}
	return strconv.Quote(target)
}

// ruleLines writes a rule that has only targets, methods, paths and `private`. With a negative
// listIndent the targets stand on the key's line.
func ruleLines(rule config.Rule, listIndent int) []string {
	key := "allow:"
	if len(rule.Deny) > 0 {
		key = "deny:"
	}
	targets := slices.Concat(rule.Allow, rule.Deny)
	for i, target := range targets {
		targets[i] = Quote(target)
	}
	lines := []string{key + " [" + strings.Join(targets, ", ") + "]"}
	if listIndent >= 0 {
		lines = []string{key}
		for _, target := range targets {
			lines = append(lines, spaces(listIndent)+"- "+target)
		}
	}
	for _, list := range []struct {
		key   string
		items []string
	}{{"methods", rule.Methods}, {"paths", rule.Paths}} {
		if text, _ := json.Marshal(list.items); len(list.items) > 0 { // strings always encode
			lines = append(lines, list.key+": "+string(text))
		}
	}
	if rule.Private {
		lines = append(lines, "private: true")
	}
	return lines
}

func flowRule(rule config.Rule) string { return "{" + strings.Join(ruleLines(rule, -1), ", ") + "}" }

// blockItem returns an item's lines, each after a line break.
func blockItem(lines []string, dashColumn, keyColumn int) string {
	return "\n" + spaces(dashColumn) + "-" + spaces(keyColumn-dashColumn-1) + strings.Join(lines, "\n"+spaces(keyColumn))
}

// addRule puts rule at an index of egress.rules, and adds the keys that are missing.
func (d *document) addRule(rule config.Rule, at int) []splice {
	parent := d.root
	for keys := []string{"egress", "rules"}; len(keys) > 0; keys = keys[1:] {
		key, value := member(parent, keys[0])
		switch {
		case key == nil && isFlow(parent):
			return d.addToFlow(parent, keys[0]+": "+flowValue(keys[1:], rule), len(parent.Content))
		case key == nil:
			column := parent.Content[0].Column - 1
			return []splice{insertAt(d.afterBlock(parent, column), "\n"+spaces(column)+keys[0]+":"+d.blockValue(keys[1:], rule, column))}
		case value.Kind == yaml.ScalarNode: // it is null, as the file is valid
			afterColon := d.start(key) + strings.IndexByte(d.code[d.start(key):], ':') + 1
			null := splice{start: afterColon, end: afterColon}
			if value.Value != "" {
				null.end = d.start(value) + len(value.Value)
			}
			if isFlow(parent) {
				null.text = " " + flowValue(keys[1:], rule)
				return []splice{null}
			}
			return []splice{null, insertAt(d.lineEnd(null.end), d.blockValue(keys[1:], rule, key.Column-1))}
		}
		parent = value
	}
	if isFlow(parent) {
		return d.addToFlow(parent, flowRule(rule), at)
	}
	return d.addToBlockList(parent, rule, at)
}

// flowValue returns a list that holds rule, under the given keys.
func flowValue(keys []string, rule config.Rule) string {
	if len(keys) == 0 {
		return "[" + flowRule(rule) + "]"
	}
	return "{" + keys[0] + ": " + flowValue(keys[1:], rule) + "}"
}

// blockValue is flowValue for the lines under a key at column.
func (d *document) blockValue(keys []string, rule config.Rule, column int) string {
	mapping, list := d.indents()
	if len(keys) == 0 {
		return blockItem(ruleLines(rule, -1), column+list, column+list+2)
	}
	return "\n" + spaces(column+mapping) + keys[0] + ":" + d.blockValue(keys[1:], rule, column+mapping)
}

// addToBlockList writes the rule in the style of its neighbour.
func (d *document) addToBlockList(list *yaml.Node, rule config.Rule, at int) []splice {
	if len(list.Content) == 0 { // an alias
		return nil
	}
	neighbour := list.Content[min(at, len(list.Content)-1)]
	dash := d.dashOf(neighbour)
	lines := ruleLines(rule, -1)
	for _, name := range []string{"allow", "deny", "ask"} {
		if key, targets := member(neighbour, name); isFlow(neighbour) {
			lines = []string{flowRule(rule)}
		} else if key != nil && !isFlow(targets) && len(targets.Content) > 0 {
			lines = ruleLines(rule, d.column(d.dashOf(targets.Content[0]))-(key.Column-1))
		}
	}
	text := blockItem(lines, d.column(dash), max(neighbour.Column-1, d.column(dash)+2))
	if at < len(list.Content) { // above the comments on the rule that was there
		return []splice{insertAt(d.lineEnd(d.codeBefore(dash)), text)}
	}
	return []splice{insertAt(d.afterBlock(list, d.column(dash)+1), text)}
}

// afterBlock returns the end of a block collection's last line, counting the
// comments right below it that start at column or further in.
func (d *document) afterBlock(node *yaml.Node, column int) int {
	if node == d.root {
		return len(strings.TrimSuffix(d.text[:d.end()], "\n"))
	}
	end := d.lineEnd(d.blockEnd(node))
	for end < len(d.text) {
		line := d.text[end+1 : d.lineEnd(end+1)]
		if !strings.HasPrefix(line, spaces(column)) || !strings.HasPrefix(strings.TrimSpace(line), "#") {
			break
		}
		end += 1 + len(line)
	}
	return end
}

// addToFlow gives the entry a line of its own if the first one has.
func (d *document) addToFlow(collection *yaml.Node, entry string, index int) []splice {
	opening, closing := d.brackets(collection)
	if len(collection.Content) == 0 {
		return []splice{insertAt(opening+1, entry)}
	}
	firstEntry, last := d.start(collection.Content[0]), d.codeBefore(closing)
	ownLines, gap := d.lineEnd(opening) < firstEntry, " "
	if ownLines {
		gap = "\n" + spaces(d.column(firstEntry))
	}
	if index < len(collection.Content) {
		next := d.start(collection.Content[index])
		if above := d.lineEnd(d.codeBefore(next)); ownLines && above < next {
			return []splice{insertAt(above, gap+entry+",")}
		}
		return []splice{insertAt(next, entry+", ")}
	}
	at := last
	if ownLines && d.lineEnd(last) < closing { // a comment stays with its entry
		at = d.lineEnd(last)
	}
	if d.code[last-1] == ',' {
		return []splice{insertAt(at, gap+entry+",")}
	}
	return []splice{insertAt(last, ","), insertAt(at, gap+entry)}
}
