//go:build !linux

package gateway

import (
	"fmt"
	"os"
)

// Main fails: its commands run only in a Linux container.
func Main([]string) int {
	fmt.Fprintln(os.Stderr, "postern: this command runs only in the gateway's container")
	return 2
}
