package demo

import (
	"errors"
	"fmt"
	"net/netip"
	"os"

	"github.com/postern-sandbox/postern/internal/config"
)

// Every name is in dns.hosts and the only name server is the stand-in, so nothing
// is sent anywhere else. The debug level gives a key the most chances to be logged.
const configFormat = `version: 1
name: %[1]s
agent: {workspace: workspace}
secrets:
  %[2]s: {hosts: ["%[3]s:%[7]d"]}
egress:
  default: deny
  rules:
    - allow: ["%[3]s:%[7]d", "%[4]s:%[7]d"]
      private: %[8]t
dns:
  upstreams: ["%[9]s"]
  hosts: {%[3]s: %[6]s, %[4]s: %[6]s, %[5]s: %[6]s}
tls: {extra_roots: [stand-in-ca.pem]}
log: {level: debug}
`

// configure writes the run's postern.yaml, and what it refers to, for a stand-in
// at the given addresses. The network is that of the stand-in, if it has one.
func (r *run) configure(https netip.AddrPort, dns, network string) error {
	text := fmt.Sprintf(configFormat, r.name, keyVariable, apiHost, relayedHost, refusedHost,
		https.Addr(), https.Port(), https.Addr().IsLoopback(), dns)
	if network != "" {
		text += fmt.Sprintf("network: {external: %s}\n", network)
	}
	return errors.Join(
		os.Mkdir(r.path("workspace"), 0o755),
		os.WriteFile(r.path("stand-in-ca.pem"), r.identity.Root, 0o600),
		os.WriteFile(r.path(config.FileName), []byte(text), 0o600),
	)
}
