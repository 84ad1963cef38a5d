// Postern runs an AI coding agent in a container that holds no secret and has
// one way out: a gateway that holds the real credentials, decides every
// connection and records it. This one binary is the command line, the gateway
// and the agent's init.
package main

import (
	"os"

	"github.com/postern-sandbox/postern/internal/entrypoint"
	"github.com/postern-sandbox/postern/internal/host/cli"
)

func main() {
	// The containers' commands come first, so that the command line's flags and
	// signal handling never apply to them.
	status, found := entrypoint.Run(os.Args)
	if !found {
		status = cli.Main(os.Args[1:], source)
	}
	os.Exit(status)
}
