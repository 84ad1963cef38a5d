package consent

import (
	"slices"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/contract"
)

// scopedPeers get every secret unless their key says otherwise. So the acceptance stores
// what they do not get, and one from before those keys still means all.
var scopedPeers = []struct{ peer, key string }{{contract.AgentPeer, "agent.secrets"}, {contract.DindPeer, "docker.secrets"}}

// secretScopes returns, by the keys of scopedPeers, the secrets that each gets and those that it does not.
func secretScopes(cfg *config.Config) (given, withheld map[string][]string) {
	given, withheld = map[string][]string{}, map[string][]string{}
	for _, scoped := range scopedPeers {
		if scoped.peer == contract.DindPeer && !cfg.Docker.Enabled {
			continue // turning it on asks
		}
		given[scoped.key] = cfg.SecretsOf(scoped.peer)
		for _, name := range cfg.SecretNames() {
			if !slices.Contains(given[scoped.key], name) {
				withheld[scoped.key] = append(withheld[scoped.key], name)
			}
		}
	}
	return given, withheld
}

func (s permissions) scopesBeyond(accepted permissions) (changes []Change) {
	for _, scoped := range scopedPeers {
		for _, name := range accepted.Withheld[scoped.key] {
			if slices.Contains(s.given[scoped.key], name) {
				changes = append(changes, Change{Key: scoped.key, Text: quote(name)})
			}
		}
	}
	return changes
}
