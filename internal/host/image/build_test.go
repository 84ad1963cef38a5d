package image

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"testing/fstest"
)

func program(module string) fstest.MapFS {
	return fstest.MapFS{
		"go.mod":  {Data: []byte("module " + module + "\n")},
		"main.go": {Data: []byte("package main\nfunc main() {}\n")},
	}
}

func TestRunsInContainers(t *testing.T) {
	if testing.Short() {
		t.Skip("compiles programs, and -short is set")
	}
	compiled := func(module string) string {
		binary, err := compile(t.Context(), program(module), "amd64")
		if err != nil {
			t.Fatal(err)
		}
		return filepath.Join(folder(t, map[string]string{"program": string(binary)}), "program")
	}
	dir := t.TempDir()
	if err := os.CopyFS(dir, program(mainPackage)); err != nil {
		t.Fatal(err)
	}
	link := exec.CommandContext(t.Context(), "go", "build", "-C", dir, "-trimpath", "-ldflags=-I /lib/ld.so -linkmode=internal", "-buildmode=pie", "-o", "dynamic")
	link.Env = append(link.Environ(), "CGO_ENABLED=0", "GOOS=linux", "GOARCH=amd64")
	if output, err := link.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	static := compiled(mainPackage)
	for _, test := range []struct {
		name, file, arch string
		want             bool
	}{
		{"static", static, "amd64", true},
		{"another architecture", static, "arm64", false},
		{"dynamic", filepath.Join(dir, "dynamic"), "amd64", false},
		{"another program", compiled("example.test/other"), "amd64", false},
	} {
		if got := runsInContainers(test.file, test.arch); got != test.want {
			t.Errorf("%s: got %v, want %v", test.name, got, test.want)
		}
	}
}
