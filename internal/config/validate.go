package config

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"log/slog"
	"maps"
	"net/netip"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/pattern"
	"github.com/postern-sandbox/postern/internal/plugin"
	"github.com/postern-sandbox/postern/internal/yamlfile"
)

// validator checks a decoded Config, fills in what follows from it, and gathers faults.
type validator struct {
	cfg *Config
	yamlfile.Report
}

func (v *validator) fail(key, format string, args ...any) { v.Fail(key, format, args...) }

// has reports whether the file, or a plugin, sets key.
func (v *validator) has(key string) bool { return v.Has(key) }

func (v *validator) each(key string, items []string, check func(string) error) {
	for i, item := range items {
		if err := check(item); err != nil {
			v.fail(fmt.Sprintf("%s[%d]", key, i), "%v", err)
		}
	}
}

func unless(valid bool, format string, args ...any) error {
	if valid {
		return nil
	}
	return fmt.Errorf(format, args...)
}

func within[T cmp.Ordered](v *validator, key string, value, low, high T) {
	if value < low || value > high {
		v.fail(key, "got %v, expected from %v to %v", value, low, high)
	}
}

// hostPath makes a path absolute, from the folder of the file that has it.
func (v *validator) hostPath(key, path string) string {
	if path == "" {
		v.fail(key, "is empty: name a path, or remove the key")
	}
	base := v.cfg.Dir
	if use, ok := v.cfg.pluginAt(key); ok && v.has(key) { // a default is no plugin's
		base = use.Dir
	}
	path, err := plugin.AbsPath(path, base)
	if err != nil {
		v.fail(key, "%v", err)
	}
	return path
}

var (
	sandboxName = regexp.MustCompile(`^[a-z0-9]+([_-][a-z0-9]+)*$`)
	networkName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_.-]*$`)
	notInName   = regexp.MustCompile(`[^a-z0-9]+`)
)

func (v *validator) validate() {
	cfg := v.cfg
	v.RequireVersion(cfg.Version)
	if !v.has("name") {
		cfg.Name = nameFor(cfg.Dir)
	} else if !sandboxName.MatchString(cfg.Name) || len(cfg.Name) > 40 {
		v.fail("name", "got %q, expected at most 40 lower-case letters and digits, with single - or _ between them", cfg.Name)
	}
	v.peerSecrets()
	v.agent(&cfg.Agent)
	v.services()
	v.docker(cfg.Docker)
	v.secrets()
	if !v.misspeltEgress(&cfg.Egress) {
		v.egress(&cfg.Egress)
	}
	v.dns(&cfg.DNS)
	v.network(cfg.Network)
	for i, root := range cfg.TLS.ExtraRoots {
		cfg.TLS.ExtraRoots[i] = v.hostPath(fmt.Sprintf("tls.extra_roots[%d]", i), root)
	}
	if new(slog.Level).UnmarshalText([]byte(cfg.Log.Level)) != nil {
		v.fail("log.level", "got %q, expected debug, info, warn or error", cfg.Log.Level)
	}
}

// nameFor tells apart folders of one name by a hash of their paths.
func nameFor(dir string) string {
	if resolved, err := filepath.EvalSymlinks(dir); err == nil {
		dir = resolved
	}
	base := notInName.ReplaceAllString(strings.ToLower(filepath.Base(dir)), "-")
	base = strings.Trim(base[:min(len(base), 24)], "-")
	sum := sha256.Sum256([]byte(dir))
	return fmt.Sprintf("%s-%x", cmp.Or(base, "sandbox"), sum[:4])
}

func (v *validator) dns(dns *gatewayconf.DNS) {
	for i, text := range dns.Upstreams {
		host, port, err := pattern.ParseAuthority(text)
		if err != nil || host.Name != "" {
			v.fail(fmt.Sprintf("dns.upstreams[%d]", i), "got %q, expected an address such as 192.0.2.53 or 192.0.2.53:53", text)
		}
		dns.Upstreams[i] = netip.AddrPortFrom(host.Addr, cmp.Or(port, 53)).String()
	}
	hosts := make(map[string]netip.Addr, len(dns.Hosts))
	for _, text := range slices.Sorted(maps.Keys(dns.Hosts)) {
		host, err := pattern.ParseHost(text)
		if err != nil || host.Name == "" {
			v.fail("dns.hosts."+text, "expected one whole name, such as api.example.test")
		} else if _, repeated := hosts[host.Name]; repeated {
			v.fail("dns.hosts."+text, "is another spelling of a name in this list: keep one")
		}
		hosts[host.Name] = dns.Hosts[text].Unmap()
	}
	dns.Hosts = hosts
}

func (v *validator) network(network Network) {
	switch name := network.External; {
	case name == "host" || name == "none" || name == "bridge":
		v.fail("network.external", "Docker's own %q network cannot be the outside: name one made with `docker network create`", name)
	case name != "" && !networkName.MatchString(name):
		v.fail("network.external", "%q is not the name of a Docker network: see `docker network ls`", name)
	}
	if block := network.LinkBlock; !block.Addr().Is4() || block.Bits() != 16 || block != block.Masked() || !block.Addr().IsGlobalUnicast() {
		v.fail("network.link_block", "got %s, expected an IPv4 /16 that you do not use, such as 100.126.0.0/16", block)
	}
	if v.has("network.mtu") {
		within(v, "network.mtu", network.MTU, 576, 65000)
	}
}
