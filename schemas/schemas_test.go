package schemas

import (
	"bytes"
	"encoding/json"
	"flag"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/santhosh-tekuri/jsonschema/v6"
	"go.yaml.in/yaml/v3"
)

var update = flag.Bool("update", false, "rewrite the schemas")

func read(t *testing.T, name string) string {
	t.Helper()
	text, err := os.ReadFile(name)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func TestSchemasAreInStep(t *testing.T) {
	for name, root := range map[string]*schema{"postern": posternSchema(t), "plugin": pluginSchema(t)} {
		root.Schema, root.Title = "http://json-schema.org/draft-07/schema#", name+".yaml"
		var want bytes.Buffer
		encoder := json.NewEncoder(&want)
		encoder.SetIndent("", " ")
		encoder.SetEscapeHTML(false)
		if err := encoder.Encode(root); err != nil {
			t.Fatal(err)
		}
		file := name + ".schema.json"
		if *update {
			if err := os.WriteFile(file, want.Bytes(), 0o644); err != nil {
				t.Fatal(err)
			}
		}
		if read(t, file) != want.String() {
			t.Errorf("%s is out of step: run go test ./schemas -update", file)
		}
	}
}

func TestDescriptionsComeFromTheirOwnRows(t *testing.T) {
	keys := posternSchema(t).Properties
	for want, got := range map[string]*schema{
		"The folder that the agent gets": keys["agent"].Properties["workspace"],
		"Where the secret may go":        keys["secrets"].AdditionalProperties.(*schema).Properties["hosts"],
		"Branches":                       keys["egress"].Properties["rules"].Items.Properties["push"].Properties["refs"],
	} {
		if !strings.HasPrefix(got.Description, want) {
			t.Errorf("got %q, want %q at its start", got.Description, want)
		}
	}
}

// validator returns a function that checks YAML against a published schema.
func validator(t *testing.T, name string) func(text string) error {
	t.Helper()
	compiled, err := jsonschema.NewCompiler().Compile(name + ".schema.json")
	if err != nil {
		t.Fatal(err)
	}
	return func(text string) error {
		var value any
		if err := yaml.Unmarshal([]byte(text), &value); err != nil {
			t.Fatal(err)
		}
		return compiled.Validate(value)
	}
}

var yamlBlock = regexp.MustCompile("(?ms)^```yaml\n(.*?)^```")

func TestSchemasAcceptThePluginsAndTheManual(t *testing.T) {
	postern, plugin := validator(t, "postern"), validator(t, "plugin")
	for _, pattern := range []string{"../plugins/*/plugin.yaml", "../plugins/*/README.md", "../docs/*.md"} {
		files, _ := filepath.Glob(pattern)
		if len(files) == 0 {
			t.Errorf("nothing matches %s", pattern)
		}
		for _, file := range files {
			blocks := yamlBlock.FindAllStringSubmatch(read(t, file), -1)
			if filepath.Ext(file) == ".yaml" {
				blocks = [][]string{{"", read(t, file)}}
			}
			for _, block := range blocks {
				text, validate := block[1], postern
				if strings.Contains(text, "\ndescription:") {
					validate = plugin
				} else if !strings.Contains("\n"+text, "\nversion:") {
					text = "version: 1\n" + text
				}
				if err := validate(text); err != nil {
					t.Errorf("%s: %v", file, err)
				}
			}
		}
	}
}

func TestSchemasRefuseMistakes(t *testing.T) {
	for name, texts := range map[string][]string{
		"postern": {
			"name: a", "{version: 1, agnet: {}}", "{version: 1, agent: {packages: jq}}", "{version: 1, egress: {default: maybe}}",
			"{version: 1, plugins: {gitub: true}}", "{version: 1, plugins: {github: {pusj: []}}}", "{version: 1, plugins: {github: {push: true}}}",
		},
		"plugin": {
			"version: 1", "{version: 1, description: a, options: {a: {type: text}}}",
			"{version: 1, description: a, config: {egress: {default: allow}}}", "{version: 1, description: a, when: [{limits: [{alow: []}]}]}",
		},
	} {
		validate := validator(t, name)
		for _, text := range texts {
			if validate(text) == nil {
				t.Errorf("the schema of %s.yaml accepts %s", name, text)
			}
		}
	}
}
