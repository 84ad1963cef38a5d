package plugin

import (
	"fmt"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/postern-sandbox/postern/internal/yamlfile"
)

// Use is a plugin with a value for each of its options.
type Use struct {
	*Plugin
	Values map[string]Value
}

// With gives the plugin the options that stand at key in a file of the folder
// base, and reports what is wrong with them.
func (p *Plugin) With(report *yamlfile.Report, key, base string, given map[string]*yaml.Node) Use {
	use := Use{Plugin: p, Values: map[string]Value{}}
	for name := range given {
		if _, known := p.Options[name]; !known {
			report.Fail(key+"."+name, "%v", p.unknownOption(name))
		}
	}
	for name, option := range p.Options {
		value := option.Fallback
		if node := given[name]; node != nil {
			value = option.read(report, node, key+"."+name)
		}
		if option.Required && (given[name] == nil || len(value) == 0) {
			report.Fail(key, "needs a value for the option `%s`%s: write `%s: {%[1]s: ...}` under `plugins`", name, inBrackets(option.Description), p.Name)
		} else if given[name] != nil && len(value)+len(option.Fallback) == 0 && p.isSwitch(name) {
			report.Fail(key+"."+name, "is empty, which reads as not given and would limit nothing: list something, or remove the option")
		}
		if option.Type == Path && option.isSet(value) {
			path, err := AbsPath(value[0], base)
			value = Value{path}
			if err != nil {
				report.Fail(key+"."+name, "%v", err)
			}
		}
		use.Values[name] = value
	}
	return use
}

// isSwitch reports whether some part applies only when the option is set.
func (p *Plugin) isSwitch(name string) bool {
	return slices.ContainsFunc(p.Parts(), func(part Part) bool {
		return slices.ContainsFunc(part.If, func(text string) bool { return parseCondition(text) == condition{option: name} })
	})
}

// condition is an entry of a Part's `if`.
type condition struct {
	option, value     string
	negated, compares bool
}

func parseCondition(text string) (c condition) {
	text, c.negated = strings.CutPrefix(strings.TrimSpace(text), "not ")
	c.option, c.value, c.compares = strings.Cut(text, "=")
	c.option, c.value = strings.TrimSpace(c.option), strings.TrimSpace(c.value)
	return c
}

func (p *Plugin) checkCondition(text string) error {
	c := parseCondition(text)
	option, known := p.Options[c.option]
	switch {
	case !optionName.MatchString(c.option) || strings.HasPrefix(c.value, "="):
		return fmt.Errorf("got %q, expected `OPTION`, `not OPTION` or `OPTION = VALUE`", text)
	case !known:
		return p.unknownOption(c.option)
	case c.compares && option.Type == Bool:
		return fmt.Errorf("%s is true or false: write `%[1]s` or `not %[1]s`", c.option)
	case c.compares:
		return option.check(c.value)
	}
	return nil
}

// Applies reports whether all of the part's conditions hold.
func (u Use) Applies(part Part) bool {
	return !slices.ContainsFunc(part.If, func(text string) bool {
		c := parseCondition(text)
		if c.compares {
			return slices.Contains(u.Values[c.option], c.value) == c.negated
		}
		return u.Options[c.option].isSet(u.Values[c.option]) == c.negated
	})
}
