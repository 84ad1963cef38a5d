package consent

import (
	"cmp"
	"fmt"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// Change is one way in which a configuration goes beyond what was accepted.
type Change struct {
	Key string
	// Text is the value, and Was the one that it replaces, if any.
	Text, Was string
	// Plugin names the plugin behind the value, if any.
	Plugin  string
	Removed bool

	// before and after surround Text. Similar changes share one line, and one pair of them.
	before, after string
}

func (c Change) text() string { return c.before + c.Text + c.after }

// String is one line of printable ASCII.
func (c Change) String() string {
	sign, text := "+", c.text()
	if c.Removed {
		sign = "-"
	} else if c.Was != "" {
		sign, text = "~", text+" (was "+c.Was+")"
	}
	if c.Plugin != "" {
		text += " [plugin " + quote(c.Plugin) + "]"
	}
	return sign + " " + quote(c.Key) + ": " + text
}

// weight is higher for what can do more harm.
func (c Change) weight() int {
	return slices.IndexFunc([]string{"services.", "agent.mounts", "agent.workspace", "dns.", "tls.", "egress.proxy", "secrets."},
		func(prefix string) bool { return strings.HasPrefix(c.Key, prefix) })
}

// lines puts neighbours that differ only in their text on one line.
func lines(changes []Change) (joined []string) {
	for len(changes) > 0 {
		first, texts := changes[0], []string{changes[0].Text}
		for changes = changes[1:]; len(changes) > 0 && first.Was == "" && isBare(first.Text) && isBare(changes[0].Text); changes = changes[1:] {
			next := changes[0]
			next.Text = first.Text
			if next != first {
				break
			}
			texts = append(texts, changes[0].Text)
		}
		first.Text = strings.Join(texts, ", ")
		joined = append(joined, first.String())
	}
	return joined
}

// wrap breaks a line before the terminal does, so that no text can place itself at
// the start of a row. With a width of 0 it only indents.
func wrap(line string, width int) string {
	const indent, more = "  ", "    | "
	var rows strings.Builder
	for prefix := indent; line != ""; prefix = more {
		end := len(line)
		if room := max(width-len(prefix)-1, 10); width > 0 && end > room {
			end = cmp.Or(strings.LastIndexByte(line[:room], ' ')+1, room)
		}
		rows.WriteString(prefix + line[:end] + "\n")
		line = line[end:]
	}
	return rows.String()
}

var bare = regexp.MustCompile(`^[A-Za-z0-9_./*:@=+~-]+(\[[0-9]+\][a-z_.]*)?$`)

func isBare(text string) bool { return bare.MatchString(text) }

// quote leaves a plain word as it is. Anything else stays between quotes and in
// ASCII, where it can neither steer a terminal nor pass for other text.
func quote(text string) string {
	if isBare(text) {
		return text
	}
	return strconv.QuoteToASCII(text)
}

// show spells a value much as YAML's flow style does. Digests are taken of the
// result, so a change here makes every user accept again.
func show(v reflect.Value) string {
	n := node{Value: v}
	var items []string
	for _, part := range n.parts() {
		switch {
		case v.Kind() == reflect.Pointer:
			return show(part.Value)
		case v.Kind() == reflect.Slice:
			items = append(items, show(part.Value))
		case part.given || !isEmpty(part.Value):
			items = append(items, quote(part.key)+": "+show(part.Value))
		}
	}
	switch {
	case isOneValue(v.Type()):
		return showOne(v)
	case v.Kind() == reflect.Slice:
		return "[" + strings.Join(items, ", ") + "]"
	}
	return "{" + strings.Join(items, ", ") + "}"
}

func showOne(v reflect.Value) string {
	if _, spellsItself := v.Interface().(fmt.Stringer); v.Kind() != reflect.Struct || spellsItself {
		return quote(fmt.Sprint(v.Interface()))
	}
	var items []string
	for name, field := range fields(v.Type()) {
		items = append(items, strings.ToLower(name)+": "+show(v.FieldByIndex(field.Index)))
	}
	return "{" + strings.Join(items, ", ") + "}"
}
