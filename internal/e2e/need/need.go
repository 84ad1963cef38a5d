// Package need gives tests the programs that they need. If the machine lacks something,
// it skips the test, or with CI=true fails it, so that a passing run has run everything.
package need

import (
	"flag"
	"os"
	"os/exec"
	"runtime"
	"strconv"
	"testing"
)

// That requires ok. what completes the sentence "the test needs ...".
func That(t testing.TB, ok bool, what string) {
	t.Helper()
	switch {
	case ok:
	case os.Getenv("CI") == "true":
		t.Fatalf("needs %s, and CI=true forbids skipping", what)
	default:
		t.Skipf("needs %s", what)
	}
}

// Program requires a program on the PATH, and returns its path.
func Program(t testing.TB, name string) string {
	t.Helper()
	path, err := exec.LookPath(name)
	That(t, err == nil, name)
	return path
}

// Root requires the test to run as root.
func Root(t testing.TB) {
	t.Helper()
	That(t, os.Geteuid() == 0, "root")
}

// Parallel is for the TestMain of tests that mostly wait, as for an engine. It lets more
// of them run at once than a small machine has cores, unless -parallel is given.
func Parallel() {
	_ = flag.Set("test.parallel", strconv.Itoa(max(6, runtime.GOMAXPROCS(0)))) // the flag exists, and is parsed later
}
