package cli

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/plugin"
)

func (a *app) pluginsCommand() *cobra.Command {
	var asJSON bool
	list := &cobra.Command{
		Use:   "plugins",
		Short: "List the plugins, show what one adds, or start your own",
		Long:  "List the built-in plugins, and those that the configuration uses.",
		Example: `  postern plugins
  postern plugins show github
  postern plugins new acme`,
		Args: cobra.NoArgs,
		RunE: action(func(context.Context, []string) error { return a.listPlugins(asJSON) }),
	}
	show := &cobra.Command{
		Use:   "show NAME|./FOLDER",
		Short: "Print a plugin's options, and all that it can add",
		Example: `  postern plugins show claude-code
  postern plugins show ./acme`,
		Args:              cobra.ExactArgs(1),
		ValidArgsFunction: cobra.FixedCompletions(plugin.BuiltIn(), cobra.ShellCompDirectiveDefault),
		RunE:              action(func(_ context.Context, args []string) error { return a.showPlugin(args[0], asJSON) }),
	}
	jsonFlag(list, &asJSON)
	jsonFlag(show, &asJSON)
	list.AddCommand(show, &cobra.Command{
		Use:     "new NAME",
		Short:   "Write a starting point into NAME/plugin.yaml",
		Example: "  postern plugins new acme",
		Args:    cobra.ExactArgs(1),
		RunE:    action(func(_ context.Context, args []string) error { return a.newPlugin(args[0]) }),
	})
	return list
}

type listedPlugin struct {
	Name        string `json:"name"`
	Description string `json:"description"`
	BuiltIn     bool   `json:"built_in"`
	InUse       bool   `json:"in_use"`
}

type pluginList []listedPlugin

func (l pluginList) String() string {
	var text strings.Builder
	table := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "PLUGIN\tIN USE\tGIVES")
	for _, p := range l {
		fmt.Fprintf(table, "%s\t%s\t%s\n", p.Name, map[bool]string{true: "yes"}[p.InUse], p.Description)
	}
	_ = table.Flush() // a strings.Builder takes all
	return text.String()
}

// listPlugins goes on without a bad configuration, whose errors send people here.
func (a *app) listPlugins(asJSON bool) error {
	var list pluginList
	for _, name := range plugin.BuiltIn() {
		p, err := plugin.Load(name, "")
		if err != nil {
			return err
		}
		list = append(list, listedPlugin{Name: name, Description: p.Description, BuiltIn: true})
	}
	cfg, err := a.loadConfig()
	if err != nil {
		a.say("Warning: %v", err)
		return a.report(list, asJSON)
	}
	for _, use := range cfg.Plugins {
		if i := slices.IndexFunc(list, func(p listedPlugin) bool { return p.Name == use.Name }); i >= 0 {
			list[i].InUse = true
		} else {
			list = append(list, listedPlugin{Name: use.Name, Description: use.Description, InUse: true})
		}
	}
	return a.report(list, asJSON)
}

func (a *app) showPlugin(name string, asJSON bool) error {
	here, err := os.Getwd()
	if err != nil {
		return err
	}
	p, err := plugin.Load(name, here)
	if err != nil {
		return usageError{err}
	}
	description, err := plugin.Describe(p, config.CheckPlugin)
	if err != nil {
		return err
	}
	return a.report(description, asJSON)
}

var newPluginName = regexp.MustCompile(`^[a-z][a-z0-9]*([_-][a-z0-9]+)*$`)

const starterPlugin = `version: 1
description: The {name} API, with a key

options:
  host:
    type: host                    # or string, bool, int, list, path
    description: The API's host
    default: api.example.com
  read_only:
    type: bool
    description: Refuse every request that changes something

# A fragment of postern.yaml. Templates stand inside quoted values.
config:
  agent:
    env:
      {NAME}_URL: "https://{{ host }}"
  secrets:
    {NAME}_TOKEN:
      hosts: ["{{ host }}"]

when:
  - if: [read_only]
    limits:                       # these hold whatever else allows the host
      - allow: ["{{ host }}"]
        methods: [GET, HEAD]
      - deny: ["{{ host }}"]
        reason: the {name} plugin is read-only
`

func (a *app) newPlugin(dir string) error {
	dir = filepath.Clean(dir)
	name := filepath.Base(dir)
	if !newPluginName.MatchString(name) {
		return usageError{fmt.Errorf("%q: expected a name of lower-case letters, digits and -, such as acme", name)}
	}
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	path := filepath.Join(dir, plugin.FileName)
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s exists, and was left as it is: choose another name", path)
	} else if err != nil {
		return err
	}
	variable := strings.ToUpper(strings.ReplaceAll(name, "-", "_"))
	_, err = strings.NewReplacer("{name}", name, "{NAME}", variable).WriteString(file, starterPlugin)
	if err := errors.Join(err, file.Close()); err != nil {
		return err
	}
	if !plugin.IsPath(dir) {
		dir = "./" + dir
	}
	a.say("Wrote %s. To use it, add this to postern.yaml:\n\nplugins:\n  %s: true", path, dir)
	return nil
}
