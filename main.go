// Postern runs an AI coding agent in a container that holds no secret and has
// one way out: a gateway that holds the real credentials, decides every
// connection and records it. This one binary is the command line, the gateway
// and the agent's init.
package main

import (
	"os"
	"path/filepath"

	"github.com/postern-sandbox/postern/agent"
	"github.com/postern-sandbox/postern/gateway"
	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/host/cli"
	"github.com/postern-sandbox/postern/internal/standin"
)

func main() {
	args := os.Args[1:]
	// The containers' verbs come first, so that the command line's flags and
	// signal handling never apply to them.
	switch {
	case filepath.Base(os.Args[0]) == "runc": // a link in the Docker sidecar
		os.Exit(agent.Main(append([]string{"dind", "runc"}, args...)))
	case len(args) > 0 && args[0] == "gateway":
		os.Exit(gateway.Main(args[1:]))
	case len(args) > 0 && isAgentVerb(os.Args[0], args[0]):
		os.Exit(agent.Main(args))
	case len(args) > 0 && args[0] == standin.Verb:
		os.Exit(standin.Main(os.Stdin, os.Stdout, os.Stderr))
	default:
		os.Exit(cli.Main(args, source))
	}
}

// isAgentVerb tells the two meanings of `init` apart by how the binary was
// called: it is the agent's PID 1 only at the path that it has in that container.
func isAgentVerb(program, verb string) bool {
	return agent.Handles(verb) && (verb != "init" || program == contract.SharedBinary)
}
