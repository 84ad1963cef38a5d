package config

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/plugin"
	"github.com/postern-sandbox/postern/internal/yamlfile"
)

// maxPlugins bounds the plugins of a sandbox, those that others require included.
const maxPlugins = 128

// entry is a plugin that postern.yaml lists, or that another requires.
type entry struct {
	*plugin.Plugin
	key     string
	options map[string]*yaml.Node
	off     bool
	visited bool
}

// identity is the same however a plugin's path is spelled.
func identity(p *plugin.Plugin) string {
	if p.Dir != "" {
		return p.Dir
	}
	return p.Name
}

// findPlugins fills cfg.Plugins by name, each after those that it requires, so
// that the order in the file changes nothing.
func (v *validator) findPlugins() {
	var listed []*entry
	known := map[string]*entry{}
	for _, name := range slices.Sorted(maps.Keys(v.cfg.PluginEntries)) {
		e := v.listedPlugin(name)
		if e == nil {
			continue
		}
		if first := known[identity(e.Plugin)]; first != nil {
			v.fail(e.key, "is the same plugin as %s: keep one", first.key)
		}
		known[identity(e.Plugin)], listed = e, append(listed, e)
	}
	for _, e := range listed {
		if !e.off {
			v.usePlugin(e, known)
		}
	}
	plugin.Connect(v.cfg.Plugins, v.cfg.Egress.Default)
}

func (v *validator) listedPlugin(name string) *entry {
	e, node := &entry{key: "plugins." + name}, v.cfg.PluginEntries[name]
	e.Plugin = v.loadPlugin(name, v.cfg.Dir, v.Place(e.key))
	if e.Plugin == nil {
		return nil
	}
	d := &yamlfile.Decoder{Report: yamlfile.Report{Index: v.Index}}
	if node.Kind == yaml.MappingNode {
		d.Decode(node, e.key, &e.options)
		v.Include(&d.Report)
		return e
	}
	on := true
	if !yamlfile.IsNull(node) {
		d.Decode(node, e.key, &on)
	}
	e.off = !on
	if d.Err() != nil {
		v.fail(e.key, "expected true, false, or the plugin's options as `name: value` pairs: see `postern plugins show %s`", name)
	}
	return e
}

// loadPlugin returns nil after a fault. The plugin was named at place.
func (v *validator) loadPlugin(name, base string, place yamlfile.Place) *plugin.Plugin {
	p, err := plugin.Load(name, base)
	if faults, ok := err.(interface{ Unwrap() []error }); ok {
		for _, fault := range faults.Unwrap() {
			v.addError(fault, place)
		}
	} else if err != nil {
		v.addError(err, place)
	}
	return p
}

func (v *validator) addError(err error, place yamlfile.Place) {
	fault := place.Errorf("%v", err)
	errors.As(err, &fault)
	v.Add(fault)
}

func (v *validator) usePlugin(e *entry, known map[string]*entry) {
	if e.visited {
		return
	}
	e.visited = true
	if len(known) > maxPlugins {
		v.fail("plugins", "has more than %d plugins, counting those that others require: use fewer", maxPlugins)
		return
	}
	use := e.With(&v.Report, e.key, v.cfg.Dir, e.options)
	for _, part := range use.Parts() {
		if use.Applies(part) {
			v.useRequired(e, part, known)
		}
	}
	v.cfg.Plugins = append(v.cfg.Plugins, use)
}

func (v *validator) useRequired(e *entry, part plugin.Part, known map[string]*entry) {
	for i, name := range part.Requires {
		place := e.RequiresAt(part, i)
		required := v.loadPlugin(name, e.Dir, place)
		if required == nil {
			continue
		}
		if known[identity(required)] == nil {
			required.Name = v.cfg.pluginName(required)
			known[identity(required)] = &entry{Plugin: required, key: e.key}
		}
		if other := known[identity(required)]; other.off {
			v.fail(other.key, "is switched off, but %s requires it (%s): switch both on or off", e.Name, place)
		} else {
			v.usePlugin(other, known)
		}
	}
}

// pluginName is how postern.yaml would name p.
func (c *Config) pluginName(p *plugin.Plugin) string {
	if relative, inside := strings.CutPrefix(p.Dir, c.Dir+"/"); inside {
		return "./" + relative
	}
	return identity(p)
}

// pluginAt returns the plugin that set key.
func (c *Config) pluginAt(key string) (plugin.Use, bool) {
	file := c.index.Place(key).File
	for _, use := range c.Plugins {
		if use.Index.File == file {
			return use, true
		}
	}
	return plugin.Use{}, false
}

// mergePlugins adds what each plugin contributes. A part that does not apply is
// still checked, so that its faults do not wait for someone to set an option.
func (v *validator) mergePlugins() {
	ownSteps, ownServices := len(v.cfg.Agent.Steps), maps.Clone(v.cfg.Services)
	for _, use := range v.cfg.Plugins {
		for _, part := range use.Parts() {
			f := decodeFragment(use.Plugin, part, use.Templates(part))
			if v.Include(&f.Report) || !use.Applies(part) {
				continue
			}
			v.merge(f)
			v.addGate(use.Name, f)
		}
	}
	v.moveStepsLast("agent.steps", v.cfg.Agent.Steps, ownSteps)
	for name, own := range ownServices {
		v.moveStepsLast("services."+name+".steps", v.cfg.Services[name].Steps, len(own.Steps))
	}
}

// CheckPlugin returns the faults that p has whatever its options are.
func CheckPlugin(p *plugin.Plugin) error {
	var report yamlfile.Report
	for _, part := range p.Parts() {
		report.Include(&decodeFragment(p, part, p.Templates()).Report)
	}
	return report.Err()
}

func (v *validator) addGate(name string, f *fragment) {
	if len(f.limits) == 0 {
		return
	}
	own := &validator{cfg: v.cfg, Report: yamlfile.Report{Index: f.Index}}
	for i := range f.limits {
		key := fmt.Sprintf("%s[%d]", f.limitsKey, i)
		if !own.misspelt(key, &f.limits[i]) {
			own.rule(key, &f.limits[i])
		}
		if f.limits[i].Private {
			own.fail(key+".private", "would allow a private address, but a limit can only restrict: put it on a rule under config.egress.rules")
		}
		if len(f.limits[i].Ask) > 0 {
			own.fail(key+".ask", "would let an answer lift a limit: put it on a rule under config.egress.rules")
		}
		f.limits[i].Plugin = name
	}
	v.Include(&own.Report)
	v.cfg.Egress.Gates = append(v.cfg.Egress.Gates, gatewayconf.Gate{Plugin: name, Rules: f.limits})
}

// pluginRule notes where a rule of egress.rules came from.
func (v *validator) pluginRule(key string, rule *Rule) {
	rule.Plugin = v.cfg.Origin(key)
	if rule.Plugin != "" && rule.Limited() {
		v.fail(key, "restricts what it allows, and any earlier rule for the host would lift that: move it under `limits`")
	}
}
