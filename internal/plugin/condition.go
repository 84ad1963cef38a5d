package plugin

import (
	"fmt"
	"slices"
	"strings"

	"github.com/postern-sandbox/postern/internal/gatewayconf"
)

// condition is an entry of a Part's `if`. Its owner is "" for one of the plugin's own options.
type condition struct {
	owner, option, value string
	negated, compares    bool
}

func parseCondition(text string) (c condition) {
	text, c.negated = strings.CutPrefix(strings.TrimSpace(text), "not ")
	c.option, c.value, c.compares = strings.Cut(text, "=")
	c.option, c.value = strings.TrimSpace(c.option), strings.TrimSpace(c.value)
	if owner, option, found := strings.Cut(c.option, "."); found {
		c.owner, c.option = owner, option
	}
	return c
}

// egress lets a condition read egress.default as it reads a plugin's option.
var egress = &Plugin{Name: "egress", Options: map[string]Option{"default": {
	Type: String, Choices: []string{gatewayconf.DefaultAllow, gatewayconf.DefaultDeny, gatewayconf.DefaultAsk, gatewayconf.DefaultNone},
}}}

// ownerOf returns the plugin whose option c names.
func (p *Plugin) ownerOf(c condition) (*Plugin, error) {
	switch {
	case c.owner == "":
		return p, nil
	case c.owner == egress.Name:
		return egress, nil
	case !slices.Contains(p.allRequired(), c.owner):
		return nil, fmt.Errorf("%s is not among the built-in plugins that this one requires: add it to `requires`", c.owner)
	}
	return Load(c.owner, "")
}

func (p *Plugin) checkCondition(part Part, text string) error {
	c := parseCondition(text)
	if !optionName.MatchString(c.option) || strings.HasPrefix(c.value, "=") {
		return fmt.Errorf("got %q, expected `OPTION`, `not OPTION` or `OPTION = VALUE`", text)
	}
	owner, err := p.ownerOf(c)
	if err != nil {
		return err
	}
	option, known := owner.Options[c.option]
	switch {
	case !known:
		return owner.unknownOption(c.option)
	// `postern allow` sends a new default without the plugins' rules, so none may depend on it.
	case c.owner != "" && !part.setsOnlyAgent():
		return fmt.Errorf("%s.%s is not this plugin's option, so the part can hold only config.agent: move the rest to another part", c.owner, c.option)
	case c.compares && option.Type == Bool:
		return fmt.Errorf("%s is true or false: write `%[1]s` or `not %[1]s`", c.option)
	case c.compares:
		return option.check(c.value)
	}
	return nil
}

func (part Part) setsOnlyAgent() bool {
	return part.Limits == nil && len(part.Requires) == 0 && part.Config != nil &&
		len(part.Config.Content) == 2 && part.Config.Content[0].Value == "agent"
}

// Connect lets the conditions of each of uses read the others' options, and egress.default.
func Connect(uses []Use, egressDefault string) {
	all := map[string]Use{egress.Name: {Plugin: egress, Values: map[string]Value{"default": {egressDefault}}}}
	for i, use := range uses {
		all[use.Name], uses[i].others = use, all
	}
}

// Applies reports whether all of the part's conditions hold.
func (u Use) Applies(part Part) bool {
	return !slices.ContainsFunc(part.If, func(text string) bool {
		c := parseCondition(text)
		return u.meets(c) == c.negated
	})
}

// meets ignores c's `not`. The options of a plugin that is off are not set.
func (u Use) meets(c condition) bool {
	if c.owner != "" {
		u = u.others[c.owner]
	}
	if c.compares {
		return slices.Contains(u.Values[c.option], c.value)
	}
	return u.Plugin != nil && u.Options[c.option].isSet(u.Values[c.option])
}
