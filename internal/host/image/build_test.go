package image

import (
	"os/exec"
	"path/filepath"
	"testing"
)

func TestRunsInContainers(t *testing.T) {
	if testing.Short() {
		t.Skip("compiles programs, and -short is set")
	}
	compiled := func(module string, flags ...string) string {
		dir := folder(t, map[string]string{"go.mod": "module " + module, "main.go": "package main\nfunc main() {}"})
		cmd := exec.CommandContext(t.Context(), "go", append([]string{"build", "-C", dir, "-o", "program"}, flags...)...)
		cmd.Env = append(cmd.Environ(), "CGO_ENABLED=0", "GOOS=linux", "GOARCH=amd64")
		if output, err := cmd.CombinedOutput(); err != nil {
			t.Fatalf("%v: %s", err, output)
		}
		return filepath.Join(dir, "program")
	}
	static := compiled(module)
	for _, test := range []struct {
		name, file, arch string
		want             bool
	}{
		{"static", static, "amd64", true},
		{"another architecture", static, "arm64", false},
		{"dynamic", compiled(module, "-ldflags=-I /lib/ld.so -linkmode=internal", "-buildmode=pie"), "amd64", false},
		{"another program", compiled("example.test/other"), "amd64", false},
	} {
		if got := runsInContainers(test.file, test.arch); got != test.want {
			t.Errorf("%s: got %v, want %v", test.name, got, test.want)
		}
	}
}
