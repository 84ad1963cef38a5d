package e2e

import (
	"strings"
	"sync"
)

// clientPackages make up the suite's one large image. Any other list makes
// another, which takes minutes: add to this one.
var clientPackages = []string{
	"awscli", "bind9-dnsutils", "cargo-web", "chromium", "default-jre-headless", "gh", "musl-dev", "nodejs", "npm", "openssh-client",
	"python3-pip", "python3-requests", "python3-venv", "redis-server", "redis-tools", "tcc", "tinyproxy", "twine",
}

var (
	clientsName    = unique("e2e-clients")
	clientsSetting = "packages: [" + strings.Join(clientPackages, ", ") + "]"
	// buildClients makes the layers that all agents with clientPackages share. Builds
	// that ran side by side would each make them anew.
	buildClients = sync.OnceValue(func() error { return buildImages(clientsName, clientsSetting) })
)

// withClients returns s for an agent that has clientPackages, besides curl and git.
func withClients(s settings) settings {
	s.Agent = clientsSetting + ", " + s.Agent
	return s
}
