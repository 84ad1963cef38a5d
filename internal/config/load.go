package config

import (
	"cmp"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/textfile"
	"github.com/postern-sandbox/postern/internal/yamlfile"
)

// FileName is the configuration that commands look for in the current folder and above it.
const FileName = "postern.yaml"

// Path is that of c's file, or of where it would be.
func (c *Config) Path() string { return cmp.Or(c.File, filepath.Join(c.Dir, FileName)) }

func defaults() *Config {
	return &Config{
		Agent:  Agent{Workspace: ".", ReadOnly: true, Limits: Resources{Memory: 4 << 30, PIDs: 4096}},
		Docker: Docker{Limits: Resources{Memory: 8 << 30, PIDs: 8192}},
		Egress: Egress{
			Default: gatewayconf.DefaultAllow,
			Limits:  gatewayconf.Limits{Connections: 4096, DNSPerSecond: 2000, HeaderSize: 256 << 10, Handshake: 30 * time.Second, Ask: gatewayconf.DefaultAskTimeout},
		},
		Network: Network{LinkBlock: netip.MustParsePrefix("100.127.0.0/16")},
		Log:     gatewayconf.Log{Level: "info"},
	}
}

// Load reads the file at path. With "" it reads the one that Find returns, and gives
// the defaults if there is none.
func Load(path string) (*Config, error) {
	if path == "" {
		found, err := Find()
		if err != nil {
			return nil, err
		}
		if found == "" {
			return withoutFile()
		}
		path = found
	}
	// Opening a FIFO would wait for a writer. One under /dev is the shell's, as in -c <(command).
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() && !info.IsDir() && !strings.HasPrefix(path, "/dev/") {
		return nil, &Error{File: path, Message: "is not a regular file: replace it with one, or name another with -c"}
	}
	raw, err := textfile.Read(path)
	if err != nil {
		return nil, &Error{Message: fmt.Sprintf("cannot read the configuration: %v; name a file with -c, or write one with `postern init`", err)}
	}
	return Parse(raw, path)
}

func withoutFile() (*Config, error) {
	cfg, err := Parse([]byte("version: 1"), FileName)
	if err != nil {
		return nil, err
	}
	cfg.File, cfg.index = "", yamlfile.Index{}
	return cfg, nil
}

// Parse reads raw as the content of file. It reports every fault that it finds.
func Parse(raw []byte, file string) (*Config, error) { return parse(raw, file, false) }

// ParseStored is Parse for rules that some release has accepted. It does not check their spelling.
func ParseStored(raw []byte, file string) (*Config, error) { return parse(raw, file, true) }

func parse(raw []byte, file string, stored bool) (*Config, error) {
	cfg := defaults()
	cfg.stored = stored
	var err error
	if cfg.File, err = filepath.Abs(file); err != nil {
		return nil, err
	}
	cfg.Dir = filepath.Dir(cfg.File)

	root, err := yamlfile.Parse(raw, file)
	if err != nil {
		return nil, err
	}
	d := newDecoder(file)
	d.Decode(root, "", cfg)
	cfg.index = d.Index
	v := &validator{cfg: cfg, Report: d.Report}
	for _, step := range []func(){v.findPlugins, v.mergePlugins, v.validate} {
		if v.Err() == nil {
			step()
		}
	}
	if err := v.Err(); err != nil {
		return nil, err
	}
	return cfg, nil
}

func newDecoder(file string) *yamlfile.Decoder {
	d := yamlfile.NewDecoder(file)
	d.Scalars = scalarParser
	return d
}

// StateDir returns the host's folder for the sandbox of this name.
func StateDir(name string) (string, error) {
	base, err := xdgDir("XDG_STATE_HOME", ".local/state")
	return filepath.Join(base, "postern", name), err
}

// UserDir returns the folder of the user's own files, such as secrets.env.
func UserDir() (string, error) {
	base, err := xdgDir("XDG_CONFIG_HOME", ".config")
	return filepath.Join(base, "postern"), err
}

func xdgDir(variable, inHome string) (string, error) {
	if dir := os.Getenv(variable); filepath.IsAbs(dir) {
		return dir, nil
	}
	home, err := os.UserHomeDir()
	if err != nil {
		return "", fmt.Errorf("%w: set HOME or %s", err, variable)
	}
	return filepath.Join(home, inHome), nil
}
