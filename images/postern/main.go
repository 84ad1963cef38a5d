// Postern, with only the commands that run in containers. The images hold this
// program when the user's own binary cannot run in them, as on macOS.
package main

import (
	"fmt"
	"os"

	"github.com/postern-sandbox/postern/internal/entrypoint"
)

func main() {
	status, found := entrypoint.Run(os.Args)
	if !found {
		fmt.Fprintln(os.Stderr, "postern: that command is not available in a container: run it on your own machine")
		status = 2
	}
	os.Exit(status)
}
