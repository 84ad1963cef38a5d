// Package config reads postern.yaml into a validated Config. Every error names
// the file, the line, the key and the fix.
package config

import (
	"crypto/x509"
	"net/netip"

	"go.yaml.in/yaml/v3"

	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/plugin"
	"github.com/postern-sandbox/postern/internal/yamlfile"
)

// Config is a validated postern.yaml with its plugins merged in, its defaults
// filled in and its host paths made absolute.
type Config struct {
	Version int    `yaml:"version"`
	Name    string `yaml:"name"`
	Agent   Agent  `yaml:"agent"`
	// PluginEntries is `plugins` as it was written.
	PluginEntries map[string]*yaml.Node `yaml:"plugins"`
	Services      map[string]Service    `yaml:"services"`
	Docker        Docker                `yaml:"docker"`
	Secrets       map[string]Secret     `yaml:"secrets"`
	Egress        Egress                `yaml:"egress"`
	DNS           gatewayconf.DNS       `yaml:"dns"`
	TLS           TLS                   `yaml:"tls"`
	Network       Network               `yaml:"network"`
	Log           gatewayconf.Log       `yaml:"log"`

	// File is the absolute path of the file, or "" when there is none.
	File string `yaml:"-"`
	// Dir is the folder that relative paths start at.
	Dir string `yaml:"-"`

	// Plugins are those in use, in the order of their merging.
	Plugins []plugin.Use `yaml:"-"`

	index yamlfile.Index
	roots [][]*x509.Certificate
	// stored is set by ParseStored.
	stored bool
}

// Agent describes the agent's container.
type Agent struct {
	// Image and Build exclude each other. With neither, Postern's own image is used.
	Image    string   `yaml:"image"`
	Build    string   `yaml:"build"`
	Packages []string `yaml:"packages"`
	// Steps run when the image is built: the plugins' first.
	Steps   []contract.Step `yaml:"steps"`
	Command []string        `yaml:"command"`
	// Interactive says that the command needs a terminal, so only `run` starts it.
	Interactive bool `yaml:"interactive"`
	// Restart runs the command again whenever it ends, as a service needs.
	Restart   bool     `yaml:"restart"`
	Channel   *Channel `yaml:"channel"`
	Workspace string   `yaml:"workspace"`
	Mounts    []Mount  `yaml:"mounts"`
	// Volumes maps the name of a volume to where it is mounted.
	Volumes map[string]string `yaml:"volumes"`
	// Files are by their clean paths, relative to the home folder.
	Files map[string]contract.File `yaml:"files"`
	Git   []contract.GitSetting    `yaml:"git"`
	// Share mounts the workspace folder itself, in place of a private copy.
	Share bool `yaml:"share"`
	// Copy names ignored files to put in the private copy, and Hide names files to
	// keep out of it. Both hold patterns as in .gitignore.
	Copy []string `yaml:"copy"`
	Hide []string `yaml:"hide"`
	// Depth is how many commits of each branch the private copy gets; 0 is all.
	Depth int               `yaml:"depth"`
	Env   map[string]string `yaml:"env"`
	// Secrets are patterns for the names of those that the agent may use.
	Secrets  []string  `yaml:"secrets"`
	Ports    []Port    `yaml:"ports"`
	ReadOnly bool      `yaml:"read_only"`
	Limits   Resources `yaml:"limits"`
}

// Mount is a bind mount, written "SOURCE:TARGET[:FLAGS]" with the flags ro, rw and unsafe.
type Mount struct {
	Source   string
	Target   string
	ReadOnly bool
	// Unsafe lifts the refusal of a source that gives away more than work.
	Unsafe bool
}

// Port leads from the host's loopback to the agent's, written "PORT" or "HOST:AGENT".
type Port struct {
	Host  uint16
	Agent uint16
}

// Resources bounds a container.
type Resources struct {
	Memory Bytes   `yaml:"memory"`
	CPUs   float64 `yaml:"cpus"` // 0: every core
	PIDs   int     `yaml:"pids"`
}

// Bytes is a size, written as a number or with a unit such as 512m or 4g.
type Bytes = gatewayconf.Bytes

// Secret binds a credential to hosts, and says where the host finds its value.
type Secret struct {
	gatewayconf.Binding
	From Source `yaml:"from"`
	// At most one of these three is set.
	OAuth     *OAuth     `yaml:"oauth"`
	GitHubApp *GitHubApp `yaml:"github_app"`
	AWS       *AWS       `yaml:"aws"`
	// Inputs maps a key such as gatewayconf.ClientSecret to the name of its value.
	Inputs map[string]string `yaml:"-"`
}

// Source says where the host finds a secret's value. At most one field is set.
// With none, it is the variable of the secret's name, else secrets.env.
type Source struct {
	Env     string   `yaml:"env"`
	File    string   `yaml:"file"`
	Command []string `yaml:"command"`
}

// TLS names further certificate authorities.
type TLS struct {
	ExtraRoots []string `yaml:"extra_roots"`
}

// Network describes the Docker networks.
type Network struct {
	// External names an existing Docker network to use as the outside.
	External string `yaml:"external"`
	// LinkBlock is the /16 that link addresses and refused names come from.
	LinkBlock netip.Prefix `yaml:"link_block"`
	// MTU is that of the outside network; 0 leaves it to Docker.
	MTU int `yaml:"mtu"`
}
