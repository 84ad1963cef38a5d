package configedit

import (
	"strings"

	"go.yaml.in/yaml/v3"
)

// removeTarget takes one target out of a rule's list at key, or the rule if it has no other.
func (d *document) removeTarget(rule int, key string, target int) []splice {
	_, egress := member(d.root, "egress")
	if egress == nil {
		return nil
	}
	_, rules := member(egress, "rules")
	if rules == nil || rule >= len(rules.Content) {
		return nil
	}
	if _, targets := member(rules.Content[rule], key); targets != nil && len(targets.Content) > 1 {
		return d.removeItem(targets, target)
	}
	return d.removeItem(rules, rule)
}

// removeItem leaves the item's comments in its place.
func (d *document) removeItem(list *yaml.Node, index int) []splice {
	item := list.Content[index]
	if isFlow(list) {
		return d.removeFromFlow(item, index == 0)
	}
	dash := d.dashOf(item)
	lines := splice{start: d.lineStart(dash) - 1, end: d.lineEnd(d.blockEnd(item))}
	for _, comment := range d.comments(lines.start, lines.end) {
		lines.text += "\n" + spaces(d.column(dash)) + comment
	}
	return []splice{lines}
}

func (d *document) removeFromFlow(item *yaml.Node, first bool) []splice {
	start := d.start(item)
	stop := d.flowEnd(start, ",]")
	end, before := d.codeBefore(stop), d.codeBefore(start)
	var kept string
	for _, comment := range d.comments(start, end) {
		kept += comment + "\n" + spaces(d.column(start))
	}
	switch {
	case d.code[stop] == ',':
		after := len(d.text) - len(strings.TrimLeft(d.text[stop+1:], " "))
		if line := d.lineStart(start); kept == "" && before < line && d.lineEnd(after) == after {
			start = line - 1
		}
		return []splice{{start, end, kept}, {start: stop, end: after}}
	case first:
		return []splice{{start, end, kept}}
	case len(d.comments(before, start)) == 0:
		return []splice{{start: before - 1, end: end, text: strings.TrimSuffix(" "+kept, " ")}}
	}
	return []splice{{start, end, kept}}
}
