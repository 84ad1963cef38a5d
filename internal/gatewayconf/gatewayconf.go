// Package gatewayconf holds the configuration that the gateway is sent and stores.
// It has no secret's value, and nothing that only the host understands, such as a
// file's name or a secret's `from`. Its JSON is a stored format.
//
// A type with `yaml` tags is also part of postern.yaml: package config reads it there.
package gatewayconf

import (
	"net/netip"
	"slices"

	"github.com/docker/go-units"
)

// Config is all that the gateway runs on, but for the secrets' values.
type Config struct {
	Secrets map[string]Secret `json:"secrets,omitempty"`
	Egress  Egress            `json:"egress"`
	DNS     DNS               `json:"dns"`
	// ExtraRoots is the PEM text of tls.extra_roots.
	ExtraRoots string       `json:"extra_roots,omitempty"`
	LinkBlock  netip.Prefix `json:"link_block"`
	Log        Log          `json:"log"`
}

// ValueNames returns the sorted names of the secret values that go with c.
func (c Config) ValueNames() (names []string) {
	for name, secret := range c.Secrets {
		if !secret.Minted() {
			names = append(names, name)
		}
		for _, input := range secret.Inputs {
			names = append(names, input)
		}
	}
	if proxy := c.Egress.Proxy; proxy != nil && proxy.Username != "" {
		names = append(names, ProxyPassword)
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// DNS says how the gateway resolves names.
type DNS struct {
	// Upstreams are "ADDRESS:PORT". With none, the gateway's resolv.conf is used.
	Upstreams []string              `yaml:"upstreams" json:"upstreams,omitempty"`
	Hosts     map[string]netip.Addr `yaml:"hosts" json:"hosts,omitempty"`
}

// Log configures the gateway's log.
type Log struct {
	Level string `yaml:"level" json:"level"`
}

// Bytes is a size.
type Bytes int64

func (b Bytes) String() string { return units.BytesSize(float64(b)) }
