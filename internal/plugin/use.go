package plugin

import (
	"slices"

	"go.yaml.in/yaml/v3"

	"github.com/postern-sandbox/postern/internal/yamlfile"
)

// Use is a plugin with a value for each of its options.
type Use struct {
	*Plugin
	Values map[string]Value
	// others holds what conditions can read besides Values. Connect fills it.
	others map[string]Use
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
