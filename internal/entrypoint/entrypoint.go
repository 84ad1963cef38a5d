// Package entrypoint finds the commands that the postern binary has in containers.
package entrypoint

import (
	"os"
	"path/filepath"

	"github.com/postern-sandbox/postern/agent"
	"github.com/postern-sandbox/postern/gateway"
	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/standin"
)

// Run runs the command that argv names, and returns its exit status. If argv names
// none of the containers' commands, it does nothing and found is false.
func Run(argv []string) (status int, found bool) {
	program, args := argv[0], argv[1:]
	switch {
	case filepath.Base(program) == "runc": // a symbolic link in the Docker sidecar
		return agent.Main(append([]string{"dind", "runc"}, args...)), true
	case len(args) == 0:
	case args[0] == "gateway":
		return gateway.Main(args[1:]), true
	case isAgentVerb(program, args[0]):
		return agent.Main(args), true
	case args[0] == standin.Verb:
		return standin.Main(os.Stdin, os.Stdout, os.Stderr), true
	}
	return 0, false
}

// isAgentVerb reports whether verb is one of the agent's. The user's command line has an
// `init` too, so that verb counts only when the binary runs from its path in the container.
func isAgentVerb(program, verb string) bool {
	return agent.Handles(verb) && (verb != "init" || program == contract.SharedBinary)
}
