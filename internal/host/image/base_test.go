package image

import (
	"strings"
	"testing"

	"github.com/postern-sandbox/postern/internal/host/engine"
)

// The engine here is a script, as a real one has or lacks a registry for good.
// Nothing else is on the PATH, so the host has no apt.
func TestBaseChoosesBetweenRegistryAndHost(t *testing.T) {
	tests := []struct {
		name, images, pull, noRegistry string
		want                           []string
	}{
		{name: "on the engine", images: DefaultBase + " sha256:1", pull: "exit 1", want: []string{"base: " + DefaultBase}},
		{name: "registry", pull: "true", want: []string{"Pulling", "base: " + DefaultBase}},
		{name: "no registry", pull: "echo no such host >&2; exit 1",
			want: []string{"No registry supplies", "no such host", "docker load", "lacks apt-get"}},
		{name: "told not to pull", pull: "true", noRegistry: "1", want: []string{NoRegistryVar, "lacks apt-get"}},
	}
	for _, test := range tests {
		t.Run(test.name, func(t *testing.T) {
			t.Setenv("PATH", folder(t, map[string]string{"docker": `#!/bin/sh
case "$1 $2" in
"image ls") echo ` + test.images + ` ;;
"image inspect") echo '{"Id":"sha256:1"}' ;;
pull*) ` + test.pull + ` ;;
esac`}))
			t.Setenv(NoRegistryVar, test.noRegistry)
			t.Setenv("HOME", t.TempDir())
			t.Setenv("XDG_CACHE_HOME", t.TempDir())
			docker, err := engine.New()
			if err != nil {
				t.Fatal(err)
			}
			var said string
			builder := Builder{Engine: docker, Progress: func(message string) { said += message + "\n" }}
			if base, err := builder.Base(t.Context()); err != nil {
				said += err.Error()
			} else {
				said += "base: " + base
			}
			requireContains(t, said, test.want...)
		})
	}
}

func requireContains(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Fatalf("%q is missing from:\n%.4000s", part, text)
		}
	}
}
