package compose

import (
	"bytes"
	"fmt"
	"strings"
	"unicode"

	"go.yaml.in/yaml/v3"

	"github.com/postern-sandbox/postern/internal/host/plan"
)

// file is the part of the Compose format that Postern writes.
type file struct {
	Services map[string]service  `yaml:"services"`
	Networks map[string]resource `yaml:"networks"`
	Volumes  map[string]resource `yaml:"volumes"`
}

type service struct {
	Image       string                `yaml:"image"`
	Build       *plan.Build           `yaml:"build,omitempty"`
	PullPolicy  string                `yaml:"pull_policy"`
	Entrypoint  []string              `yaml:"entrypoint"`
	WorkingDir  string                `yaml:"working_dir,omitempty"`
	Environment map[string]variable   `yaml:"environment"`
	Labels      map[string]string     `yaml:"labels,omitempty"`
	Restart     string                `yaml:"restart"`
	DependsOn   map[string]dependency `yaml:"depends_on,omitempty"`
	HealthCheck healthCheck           `yaml:"healthcheck"`

	User        string            `yaml:"user"`
	CapDrop     []string          `yaml:"cap_drop"`
	CapAdd      []string          `yaml:"cap_add"`
	SecurityOpt []string          `yaml:"security_opt"`
	Sysctls     map[string]string `yaml:"sysctls,omitempty"`
	ReadOnly    bool              `yaml:"read_only,omitempty"`
	Tmpfs       []string          `yaml:"tmpfs"`
	Volumes     []mount           `yaml:"volumes"`

	Networks   map[string]endpoint `yaml:"networks"`
	DNS        []string            `yaml:"dns,omitempty"`
	ExtraHosts []string            `yaml:"extra_hosts,omitempty"`
	Ports      []string            `yaml:"ports,omitempty"`

	MemLimit  string         `yaml:"mem_limit"`
	PidsLimit int            `yaml:"pids_limit"`
	CPUs      float64        `yaml:"cpus,omitempty"`
	Ulimits   map[string]int `yaml:"ulimits"`
	Logging   logging        `yaml:"logging"`
}

type dependency struct {
	Condition string `yaml:"condition"`
}

type healthCheck struct {
	Disable     bool     `yaml:"disable,omitempty"`
	Test        []string `yaml:"test,omitempty"`
	Interval    string   `yaml:"interval,omitempty"`
	Timeout     string   `yaml:"timeout,omitempty"`
	StartPeriod string   `yaml:"start_period,omitempty"`
}

type mount struct {
	Type     string         `yaml:"type"`
	Source   string         `yaml:"source"`
	Target   string         `yaml:"target"`
	ReadOnly bool           `yaml:"read_only,omitempty"`
	Volume   *volumeOptions `yaml:"volume,omitempty"`
	Bind     *bindOptions   `yaml:"bind,omitempty"`
}

type volumeOptions struct {
	NoCopy bool `yaml:"nocopy"`
}

type bindOptions struct {
	CreateHostPath bool `yaml:"create_host_path"`
}

type endpoint struct {
	Aliases []string `yaml:"aliases,omitempty"`
}

type logging struct {
	Driver  string            `yaml:"driver"`
	Options map[string]string `yaml:"options"`
}

// resource is a network or a volume.
type resource struct {
	Name       string            `yaml:"name,omitempty"`
	External   bool              `yaml:"external,omitempty"`
	Driver     string            `yaml:"driver,omitempty"`
	DriverOpts map[string]string `yaml:"driver_opts,omitempty"`
	Internal   bool              `yaml:"internal,omitempty"`
	EnableIPv6 *bool             `yaml:"enable_ipv6,omitempty"`
	Labels     map[string]string `yaml:"labels,omitempty"`
}

// variable is a literal text, or, if from is set, the value of that variable of Compose's own environment.
type variable struct{ text, from string }

// importTag marks the only values that Compose is to interpolate.
const importTag = "!import"

func (v variable) MarshalYAML() (any, error) {
	if v.from != "" {
		return &yaml.Node{Kind: yaml.ScalarNode, Tag: importTag, Value: v.from}, nil
	}
	return v.text, nil
}

const header = "Written by Postern from postern.yaml. Change that file, and render again."

// Wrote reports whether text is a Compose file of this package's.
func Wrote(text []byte) bool { return bytes.HasPrefix(text, []byte("# "+header+"\n")) }

func (f file) encode() ([]byte, error) {
	var root yaml.Node
	if err := root.Encode(f); err != nil {
		return nil, fmt.Errorf("encoding the Compose file: %w", err)
	}
	if err := makeLiteral(&root); err != nil {
		return nil, err
	}
	root.HeadComment = header
	var text bytes.Buffer
	encoder := yaml.NewEncoder(&text)
	encoder.SetIndent(2)
	err := encoder.Encode(&root)
	return text.Bytes(), err
}

// makeLiteral makes every value under node reach the engine as it stands, apart from the imports.
func makeLiteral(node *yaml.Node) error {
	for i, child := range node.Content {
		if isKey := node.Kind == yaml.MappingNode && i%2 == 0; isKey {
			continue // Compose does not interpolate keys
		}
		if err := makeLiteral(child); err != nil {
			return err
		}
	}
	switch node.Tag {
	case importTag:
		*node = yaml.Node{Kind: yaml.ScalarNode, Tag: "!!str", Value: "${" + node.Value + ":-}"}
	case "!!binary":
		return fmt.Errorf("a path or value is not valid UTF-8, which Compose needs (in base64: %s)", node.Value)
	case "!!str", "!!merge":
		node.Tag = "!!str"
		node.Value = strings.ReplaceAll(node.Value, "$", "$$")
		if strings.ContainsFunc(node.Value, func(r rune) bool { return !unicode.IsPrint(r) }) {
			node.Style = yaml.DoubleQuotedStyle
		} else if node.Style == 0 && !unambiguous.MatchString(node.Value) {
			node.Style = yaml.SingleQuotedStyle
		}
	}
	return nil
}
