// Package plugin reads plugin.yaml: a plugin's options, and the fragments of
// configuration that they select and fill in. Package config merges the fragments.
package plugin

import (
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"unicode"

	"go.yaml.in/yaml/v3"

	"github.com/postern-sandbox/postern/internal/yamlfile"
)

// FileName is the file that makes a folder a plugin.
const FileName = "plugin.yaml"

// Plugin is a valid plugin.yaml.
type Plugin struct {
	Version     int               `yaml:"version"`
	Description string            `yaml:"description"`
	Options     map[string]Option `yaml:"options"`
	Detect      Detect            `yaml:"detect"`
	Fragment
	When []Part `yaml:"when"`

	// Name is a built-in's name, or the path of the folder as postern.yaml has it.
	Name string `yaml:"-"`
	// Dir is the plugin's folder, or "" for a built-in.
	Dir string `yaml:"-"`
	// Index says where each key of the file is.
	Index yamlfile.Index `yaml:"-"`
}

// Detect says when `postern init` proposes the plugin: when any of these is found.
type Detect struct {
	// Files are patterns in the project's folder.
	Files []string `yaml:"files"`
	Env   []string `yaml:"env"`
	// Remotes are the hosts of the project's git remotes.
	Remotes []string `yaml:"remotes"`
}

// Fragment is what a plugin contributes. Its templates are not yet filled in.
type Fragment struct {
	// Requires names the plugins that this one switches on.
	Requires []string `yaml:"requires"`
	// Config has the shape of postern.yaml.
	Config *yaml.Node `yaml:"config"`
	// Limits is a list of rules that traffic must pass, whatever else allows it.
	Limits *yaml.Node `yaml:"limits"`
}

// Part is a Fragment that applies when all of its conditions hold.
type Part struct {
	// If holds conditions of the forms "OPTION", "not OPTION" and "OPTION = VALUE".
	If []string `yaml:"if"`
	Fragment
	// Key is where the part stands in the file: "" or "when[N]".
	Key string `yaml:"-"`
}

// Parts returns the unconditional fragment, then those under `when`.
func (p *Plugin) Parts() []Part { return append([]Part{{Fragment: p.Fragment}}, p.When...) }

// allRequired returns the plugins that any part requires.
func (p *Plugin) allRequired() (names []string) {
	for _, part := range p.Parts() {
		names = append(names, part.Requires...)
	}
	return names
}

// RequiresAt returns the place of the part's i-th requirement.
func (p *Plugin) RequiresAt(part Part, i int) yamlfile.Place {
	return p.Index.Place(yamlfile.Join(part.Key, fmt.Sprintf("requires[%d]", i)))
}

// OptionNames returns the options' names, sorted.
func (p *Plugin) OptionNames() []string { return slices.Sorted(maps.Keys(p.Options)) }

// NeedsOptions reports whether an option is required.
func (p *Plugin) NeedsOptions() bool {
	return slices.ContainsFunc(p.OptionNames(), func(name string) bool { return p.Options[name].Required })
}

// parse reads the plugin.yaml of dir, which errors name as file.
func parse(raw []byte, file, name, dir string) (*Plugin, error) {
	root, err := yamlfile.Parse(raw, file)
	if err != nil {
		return nil, err
	}
	d := yamlfile.NewDecoder(file)
	p := &Plugin{Name: name, Dir: dir, Index: d.Index}
	d.Decode(root, "", p)
	if d.Err() == nil {
		p.validate(&d.Report)
	}
	if err := d.Err(); err != nil {
		return nil, err
	}
	return p, nil
}

func (p *Plugin) validate(report *yamlfile.Report) {
	report.RequireVersion(p.Version)
	p.Description = strings.TrimSpace(p.Description)
	if p.Description == "" || strings.ContainsFunc(p.Description, unicode.IsControl) {
		report.Fail("description", "expected one line that says what the plugin gives the agent")
	}
	for _, name := range p.OptionNames() {
		p.Options[name] = p.Options[name].validated(report, name)
	}
	for i, pattern := range p.Detect.Files {
		if _, err := filepath.Match(pattern, ""); err != nil || !filepath.IsLocal(pattern) {
			report.Fail(fmt.Sprintf("detect.files[%d]", i), "%q is not a path or pattern inside the project, such as package.json", pattern)
		}
	}
	for i := range p.When {
		part := &p.When[i]
		part.Key = fmt.Sprintf("when[%d]", i)
		if len(part.If) == 0 {
			report.Fail(part.Key, "needs a condition, as in `if: [read_only]`")
		}
		for j, text := range part.If {
			if err := p.checkCondition(*part, text); err != nil {
				report.Fail(fmt.Sprintf("%s.if[%d]", part.Key, j), "%v", err)
			}
		}
	}
}

func (p *Plugin) unknownOption(name string) error {
	if near := yamlfile.Nearest(name, p.OptionNames()); near != "" {
		return fmt.Errorf("%s has no option %q: did you mean `%s`?", p.Name, name, near)
	}
	if len(p.Options) == 0 {
		return fmt.Errorf("%s has no option %q: it takes no options", p.Name, name)
	}
	return fmt.Errorf("%s has no option %q: it takes %s", p.Name, name, strings.Join(p.OptionNames(), ", "))
}
