package config

import (
	"fmt"
	"slices"

	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/pattern"
)

// everySecret is the default of agent.secrets and docker.secrets.
const everySecret = "*"

// SecretsOf returns the sorted names of the secrets that a peer may use.
func (c *Config) SecretsOf(peer string) []string {
	switch peer {
	case contract.AgentPeer:
		return matching(c.SecretNames(), c.Agent.Secrets)
	case contract.DindPeer:
		if !c.Docker.Enabled {
			return nil
		}
		return matching(c.SecretsOf(contract.AgentPeer), c.Docker.Secrets)
	}
	return matching(c.SecretNames(), c.Services[peer].Secrets)
}

func matching(names, patterns []string) []string {
	return slices.DeleteFunc(names, func(name string) bool { return !pattern.AnyGlob(patterns, name) })
}

// peersBySecret returns who may use each secret. No list is nil, as the gateway reads that as every peer.
func (c *Config) peersBySecret() map[string][]string {
	peers := map[string][]string{}
	for name := range c.Secrets {
		peers[name] = []string{}
	}
	for _, peer := range append([]string{contract.AgentPeer, contract.DindPeer}, c.ServiceNames()...) {
		for _, name := range c.SecretsOf(peer) {
			peers[name] = append(peers[name], peer)
		}
	}
	return peers
}

// peerSecrets checks agent.secrets and docker.secrets, and fills in their default.
func (v *validator) peerSecrets() {
	v.secretPatterns("agent.secrets", &v.cfg.Agent.Secrets, v.cfg.SecretNames())
	v.secretPatterns("docker.secrets", &v.cfg.Docker.Secrets, v.cfg.SecretsOf(contract.AgentPeer))
}

func (v *validator) secretPatterns(key string, patterns *[]string, available []string) {
	if !v.has(key) {
		*patterns = []string{everySecret}
	}
	v.each(key, *patterns, func(text string) error {
		matches := func(name string) bool { return pattern.Glob(text, name) }
		switch {
		case text == everySecret || slices.ContainsFunc(available, matches):
			return nil
		case slices.ContainsFunc(v.cfg.SecretNames(), matches):
			return fmt.Errorf("%q is not in agent.secrets, yet the agent could use it through its containers: add it there, or remove it here", text)
		}
		return fmt.Errorf("%q is not a secret of this sandbox: bind it to its hosts under `secrets`, or correct the name", text)
	})
}
